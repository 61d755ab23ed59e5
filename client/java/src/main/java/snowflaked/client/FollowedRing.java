package snowflaked.client;

import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.Executor;
import java.util.concurrent.atomic.AtomicInteger;
import java.util.function.Consumer;
import org.slf4j.LoggerFactory;
import snowflaked.client.internal.api.Calls;
import snowflaked.client.internal.api.Errors;
import snowflaked.client.internal.placement.Table;

/**
 * A ring in memory, which {@link Client#followRing(String)} keeps up to date. Lookups make no call and take
 * no lock, and give the nodes that a server would. It is thread-safe.
 *
 * <p>While no server answers, or if the ring is deleted, it keeps the last copy and logs a warning.
 */
public final class FollowedRing implements AutoCloseable {

  private final String name;
  private final Consumer<? super FollowedRing> listener;
  private final Executor executor;
  private final AtomicInteger untoldChanges = new AtomicInteger();
  private volatile Table table;
  private volatile boolean closed;

  FollowedRing(String name, Table table, Consumer<? super FollowedRing> listener, Executor executor) {
    this.name = name;
    this.table = table;
    this.listener = listener;
    this.executor = executor;
  }

  /**
   * Finds the node that owns a key.
   *
   * @param key the key
   * @return the node's name
   * @throws InvalidRequestException if the key is not valid Unicode
   */
  public String lookup(String key) {
    return current().owner(Calls.checkUnicode("key", key));
  }

  /**
   * Finds the owners of several keys, all in one version of the ring.
   *
   * @param keys any number of keys
   * @return the nodes' names, in the order of the keys
   * @throws InvalidRequestException if a key is not valid Unicode
   */
  public List<String> lookupMany(List<String> keys) {
    Table current = current();
    List<String> owners = new ArrayList<>(keys.size());
    for (String key : keys) {
      owners.add(current.owner(Calls.checkUnicode("Each key", key)));
    }
    return owners;
  }

  /**
   * Finds distinct nodes for the replicas of a key, in as many zones as it can.
   *
   * @param key the key
   * @param count how many nodes are wanted
   * @return the nodes' names, the owner first; all of them if the ring has fewer
   * @throws InvalidRequestException if the count is below 1, or the key is not valid Unicode
   */
  public List<String> lookupReplicas(String key, int count) {
    Calls.checkReplicas(count);
    return current().replicas(Calls.checkUnicode("key", key), count);
  }

  /**
   * Returns the nodes that are up.
   *
   * @return their names, sorted, in a list that never changes
   */
  public List<String> nodes() {
    return current().nodes();
  }

  /**
   * Returns the version of the copy in use.
   *
   * @return the version, which starts again from 1 if the ring is deleted and made again
   */
  public long version() {
    return current().version();
  }

  /** Stops following, as closing the client does. Later lookups throw {@link ClientClosedException}. */
  @Override
  public void close() {
    closed = true;
  }

  boolean isOpen() {
    return !closed;
  }

  void swap(Table changed) {
    if (!closed) {
      table = changed;
      if (untoldChanges.getAndIncrement() == 0) {
        executor.execute(this::tellListener);
      }
    }
  }

  private Table current() {
    if (closed) {
      throw new ClientClosedException(
        "The ring " + Errors.quote(name) + " or its client is closed. Follow it again."
      );
    }
    return table;
  }

  /** One call at a time. It stands for all the changes that came during the one before. */
  private void tellListener() {
    for (int changes = untoldChanges.get(); changes > 0 && !closed; ) {
      try {
        listener.accept(this);
      } catch (Exception | Error e) {
        LoggerFactory.getLogger(Client.class).warn("The listener of ring {} failed.", Errors.quote(name), e);
      }
      changes = untoldChanges.addAndGet(-changes);
    }
  }
}
