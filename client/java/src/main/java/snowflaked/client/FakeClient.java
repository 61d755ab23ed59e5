package snowflaked.client;

import static java.util.stream.Collectors.toList;

import java.nio.ByteBuffer;
import java.time.Instant;
import java.util.List;
import java.util.Map;
import java.util.Objects;
import java.util.TreeMap;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.atomic.AtomicLong;
import java.util.function.Consumer;
import java.util.function.Supplier;
import java.util.stream.LongStream;
import java.util.stream.Stream;
import snowflaked.client.internal.api.Calls;
import snowflaked.client.internal.api.Errors;
import snowflaked.client.internal.placement.KeyHash;
import snowflaked.client.internal.placement.Table;
import snowflaked.client.internal.thrift.RingNode;
import snowflaked.client.internal.thrift.RingPoints;

/**
 * A {@link Client} for your own tests, which answers from memory. It is thread-safe, and its futures are
 * already complete.
 *
 * <p>IDs have the {@linkplain IdLayout#DEFAULT default layout}, and rise across all the fakes of a JVM. A
 * key's owner is stable, but is not the one that a server would choose.
 */
public final class FakeClient implements Client {

  private static final int POINTS_PER_NODE = 100;
  private static final AtomicLong LAST_ID = new AtomicLong();

  private final Map<String, Table> rings = new ConcurrentHashMap<>();
  private final Map<FollowedRing, String> followed = new ConcurrentHashMap<>();
  private final Map<String, Long> lastNumbers = new ConcurrentHashMap<>();
  private volatile SnowflakedException failure;
  private volatile boolean closed;

  /** Creates a fake with no rings and no counters. */
  public FakeClient() {}

  /**
   * Creates or replaces a ring. The listeners of those who follow it run before this returns.
   *
   * @param ring the ring's name
   * @param nodes the names of its nodes, at least one
   * @return this fake
   */
  public FakeClient putRing(String ring, String... nodes) {
    if (nodes.length == 0) {
      throw new InvalidRequestException("A ring needs at least one node.");
    }
    replaceRing(ring, nodes);
    return this;
  }

  /**
   * Creates a counter, or moves one.
   *
   * @param counter the counter's name
   * @param next the next number that it gives, 1 or more
   * @return this fake
   */
  public FakeClient putCounter(String counter, long next) {
    if (next < 1) {
      throw new InvalidRequestException("next must be 1 or more, not " + next + ".");
    }
    lastNumbers.put(counter, next - 1);
    return this;
  }

  /**
   * Makes every call fail, or work again.
   *
   * @param error what calls throw from now on, or null for nothing
   * @return this fake
   */
  public FakeClient failWith(SnowflakedException error) {
    failure = error;
    return this;
  }

  @Override
  public long getId() {
    return getIds(1)[0];
  }

  @Override
  public long[] getIds(int count) {
    Calls.checkBatchSize(count);
    checkWorking();
    Instant now = Instant.now();
    long floor = IdLayout.DEFAULT.bounds(now, now).min();
    long last = LAST_ID.updateAndGet(previous -> Math.max(previous, floor) + count);
    return LongStream.rangeClosed(last - count + 1, last).toArray();
  }

  @Override
  public long getCounterId(String counter) {
    return getCounterIds(counter, 1)[0];
  }

  @Override
  public long[] getCounterIds(String counter, int count) {
    Calls.checkName("counter", counter);
    Calls.checkBatchSize(count);
    checkWorking();
    long last = lastNumbers.compute(counter, (name, previous) -> {
      if (previous == null) {
        throw new NotFoundException(
          "There is no counter " + Errors.quote(name) + ". Add it with putCounter."
        );
      }
      long left = Long.MAX_VALUE - previous;
      if (left < count) {
        throw new InvalidRequestException("The counter has only " + left + " numbers left.", (int) left);
      }
      return previous + count;
    });
    return LongStream.rangeClosed(last - count + 1, last).toArray();
  }

  @Override
  public String lookup(String ring, String key) {
    return lookupReplicas(ring, key, 1).get(0);
  }

  @Override
  public List<String> lookupMany(String ring, List<String> keys) {
    Calls.lookupMany(ring, keys); // checks the arguments
    return keys.stream().map(tableOf(ring)::owner).collect(toList());
  }

  @Override
  public List<String> lookupReplicas(String ring, String key, int count) {
    Calls.lookupReplicas(ring, key, count); // checks the arguments
    return tableOf(ring).replicas(key, count);
  }

  @Override
  public FollowedRing followRing(String ring, Consumer<? super FollowedRing> listener) {
    Objects.requireNonNull(listener, "listener");
    Calls.checkName("ring", ring);
    return addFollower(ring, listener);
  }

  @Override
  public CompletableFuture<Long> getIdAsync() {
    return completed(this::getId);
  }

  @Override
  public CompletableFuture<long[]> getIdsAsync(int count) {
    return completed(() -> getIds(count));
  }

  @Override
  public CompletableFuture<Long> getCounterIdAsync(String counter) {
    return completed(() -> getCounterId(counter));
  }

  @Override
  public CompletableFuture<long[]> getCounterIdsAsync(String counter, int count) {
    return completed(() -> getCounterIds(counter, count));
  }

  @Override
  public CompletableFuture<String> lookupAsync(String ring, String key) {
    return completed(() -> lookup(ring, key));
  }

  @Override
  public CompletableFuture<List<String>> lookupManyAsync(String ring, List<String> keys) {
    return completed(() -> lookupMany(ring, keys));
  }

  @Override
  public CompletableFuture<List<String>> lookupReplicasAsync(String ring, String key, int count) {
    return completed(() -> lookupReplicas(ring, key, count));
  }

  @Override
  public CompletableFuture<FollowedRing> followRingAsync(
    String ring,
    Consumer<? super FollowedRing> listener
  ) {
    return completed(() -> followRing(ring, listener));
  }

  @Override
  public void close() {
    closed = true;
    followed.keySet().forEach(FollowedRing::close);
  }

  private void checkWorking() {
    if (closed) {
      throw Errors.closed();
    }
    SnowflakedException error = failure;
    if (error != null) {
      throw error;
    }
  }

  private synchronized void replaceRing(String ring, String[] nodes) {
    rings.compute(ring, (name, old) -> newTable(old == null ? 1 : old.version() + 1, nodes));
    followed.keySet().removeIf(follower -> !follower.isOpen());
    followed.forEach((follower, name) -> {
      if (name.equals(ring)) {
        follower.swap(rings.get(ring));
      }
    });
  }

  private synchronized FollowedRing addFollower(String ring, Consumer<? super FollowedRing> listener) {
    var follower = new FollowedRing(ring, tableOf(ring), listener, Runnable::run);
    followed.put(follower, ring);
    return follower;
  }

  private Table tableOf(String ring) {
    checkWorking();
    Table table = rings.get(ring);
    if (table == null) {
      throw new NotFoundException("There is no ring " + Errors.quote(ring) + ". Add it with putRing.");
    }
    return table;
  }

  /** As on a real ring, a new node takes keys only for itself. */
  private static Table newTable(long version, String[] names) {
    List<RingNode> nodes = Stream.of(names).distinct().sorted().map(RingNode::new).collect(toList());
    var circle = new TreeMap<Integer, Character>(Integer::compareUnsigned);
    for (int node = 0; node < nodes.size(); node++) {
      for (int i = 0; i < POINTS_PER_NODE; i++) {
        circle.put(KeyHash.MD5.of(nodes.get(node).name + "-" + i), (char) node);
      }
    }
    circle.put(0xFFFFFFFF, circle.firstEntry().getValue());
    var points = ByteBuffer.allocate(Integer.BYTES * circle.size());
    var owners = ByteBuffer.allocate(Character.BYTES * circle.size());
    circle.keySet().forEach(points::putInt);
    circle.values().forEach(owners::putChar);
    var ring = new RingPoints("fake", 0).setVersion(version).setNodes(nodes);
    return new Table(ring.setPoints(points.array()).setOwners(owners.array()), KeyHash.MD5);
  }

  private static <T> CompletableFuture<T> completed(Supplier<T> call) {
    try {
      return CompletableFuture.completedFuture(call.get());
    } catch (SnowflakedException e) {
      return CompletableFuture.failedFuture(e);
    }
  }
}
