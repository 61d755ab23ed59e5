package snowflaked.client;

import static java.nio.charset.StandardCharsets.UTF_8;
import static java.util.stream.Collectors.toList;

import java.time.Instant;
import java.util.Comparator;
import java.util.List;
import java.util.Map;
import java.util.UUID;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.atomic.AtomicLong;
import java.util.function.Supplier;
import java.util.stream.LongStream;
import snowflaked.client.internal.api.Calls;
import snowflaked.client.internal.api.Errors;

/**
 * A {@link Client} for your own tests, which answers from memory. It is thread-safe, and its futures are
 * already complete.
 *
 * <p>IDs have the {@linkplain IdLayout#DEFAULT default layout}, and rise across all the fakes of a JVM. A
 * key's owner is stable, but is not the one that a server would choose.
 */
public final class FakeClient implements Client {

  private static final AtomicLong LAST_ID = new AtomicLong();

  private final Map<String, List<String>> rings = new ConcurrentHashMap<>();
  private volatile SnowflakedException failure;
  private volatile boolean closed;

  /** Creates a fake with no rings. */
  public FakeClient() {}

  /**
   * Creates or replaces a ring.
   *
   * @param ring the ring's name
   * @param nodes the names of its nodes, at least one
   * @return this fake
   */
  public FakeClient putRing(String ring, String... nodes) {
    if (nodes.length == 0) {
      throw new InvalidRequestException("A ring needs at least one node.");
    }
    rings.put(ring, List.of(nodes));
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
  public String lookup(String ring, String key) {
    return lookupReplicas(ring, key, 1).get(0);
  }

  @Override
  public List<String> lookupMany(String ring, List<String> keys) {
    Calls.lookupMany(ring, keys); // checks the arguments
    List<String> nodes = nodesOf(ring);
    return keys
      .stream()
      .map(key -> rank(nodes, key, 1).get(0))
      .collect(toList());
  }

  @Override
  public List<String> lookupReplicas(String ring, String key, int count) {
    Calls.lookupReplicas(ring, key, count); // checks the arguments
    return rank(nodesOf(ring), key, count);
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
  public void close() {
    closed = true;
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

  private List<String> nodesOf(String ring) {
    checkWorking();
    List<String> nodes = rings.get(ring);
    if (nodes == null) {
      throw new NotFoundException("There is no ring " + Errors.quote(ring) + ". Add it with putRing.");
    }
    return nodes;
  }

  /** Rendezvous hashing: as on a real ring, a new node takes keys only for itself. */
  private static List<String> rank(List<String> nodes, String key, int count) {
    Comparator<String> byHash = Comparator.comparing(node ->
      UUID.nameUUIDFromBytes((node + '\0' + key).getBytes(UTF_8))
    );
    return nodes.stream().distinct().sorted(byHash).limit(count).collect(toList());
  }

  private static <T> CompletableFuture<T> completed(Supplier<T> call) {
    try {
      return CompletableFuture.completedFuture(call.get());
    } catch (SnowflakedException e) {
      return CompletableFuture.failedFuture(e);
    }
  }
}
