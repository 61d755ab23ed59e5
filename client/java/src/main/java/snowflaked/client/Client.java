package snowflaked.client;

import java.util.List;
import java.util.concurrent.CompletableFuture;
import java.util.function.Consumer;

/**
 * Gets IDs, counters' numbers and ring lookups from snowflaked servers, and fails over between them.
 *
 * <pre>{@code
 * try (var client = Client.builder().servers("a:7609", "b:7609").useragent("orders").build()) {
 *   long id = client.getId();
 * }
 * }</pre>
 *
 * <p>A client is thread-safe. Make one for the application and share it. In tests, use {@link
 * FakeClient}. Do not implement this interface yourself: later versions add methods.
 *
 * <p><b>Errors.</b> Every call ends within the {@linkplain ClientBuilder#timeout timeout}, and fails
 * with a {@link SnowflakedException}. An asynchronous call reports it through its future.
 *
 * <p><b>Cancellation.</b> If its thread is interrupted, a blocking call throws {@link
 * java.util.concurrent.CancellationException} and leaves the interrupt status set. To cancel an
 * asynchronous call, cancel its future or let it {@linkplain CompletableFuture#orTimeout time out}.
 *
 * <p><b>Threads.</b> Futures complete on the client's threads. Give a dependent action that blocks an
 * executor of its own, or it delays other callers.
 */
public interface Client extends AutoCloseable {
  /**
   * Starts to configure a client.
   *
   * @return a builder with the default options
   */
  static ClientBuilder builder() {
    return new ClientBuilder();
  }

  /**
   * Gets one new ID. Callers that wait at the same time share one request.
   *
   * @return the ID
   * @throws RateLimitedException if the useragent is over its quota
   * @throws DeadlineExceededException if no server answered in time
   * @throws UnavailableException if every server refused, or is down with {@code failFast}
   * @throws ServerMismatchException if two of the servers could issue the same ID
   */
  long getId();

  /**
   * Gets a batch of new IDs from one server. It fails as {@link #getId} does.
   *
   * @param count from 1 to 10,000
   * @return the IDs, in rising order
   * @throws InvalidRequestException if the count is out of range, or more than a quota ever allows
   */
  long[] getIds(int count);

  /**
   * Gets one new number of a counter. Callers that wait for the same counter share one request. The options
   * {@code prefetch} and {@code ordered} do not apply. It also fails as {@link #getId} does.
   *
   * @param counter the counter's name
   * @return the number
   * @throws NotFoundException if there is no such counter
   * @throws InvalidRequestException if the counter has reached its end
   * @throws ServerMismatchException if two of the servers are not in one cluster
   */
  long getCounterId(String counter);

  /**
   * Gets a batch of new numbers of a counter. It fails as {@link #getCounterId} does.
   *
   * @param counter the counter's name
   * @param count from 1 to 10,000
   * @return the numbers, in rising order but not always consecutive
   * @throws InvalidRequestException if the count is out of range, or more than the counter has left
   */
  long[] getCounterIds(String counter, int count);

  /**
   * Finds the node that owns a key.
   *
   * @param ring the ring's name
   * @param key the key
   * @return the node's name
   * @throws NotFoundException if there is no such ring
   */
  String lookup(String ring, String key);

  /**
   * Finds the owners of several keys, all in one version of the ring.
   *
   * @param ring the ring's name
   * @param keys up to 10,000 keys
   * @return the nodes' names, in the order of the keys
   * @throws NotFoundException if there is no such ring
   */
  List<String> lookupMany(String ring, List<String> keys);

  /**
   * Finds distinct nodes for the replicas of a key.
   *
   * @param ring the ring's name
   * @param key the key
   * @param count how many nodes are wanted
   * @return the nodes' names, the owner first; all of them if the ring has fewer
   * @throws NotFoundException if there is no such ring
   */
  List<String> lookupReplicas(String ring, String key, int count);

  /**
   * Fetches a ring for lookups in memory. A thread asks for changes twice a second, until the ring or this
   * client is closed. So follow a ring once, and share it.
   *
   * @param ring the ring's name
   * @return the ring
   * @throws NotFoundException if there is no such ring
   * @throws UnsupportedCallException if the servers are too old for this, or the ring too new for the library
   */
  default FollowedRing followRing(String ring) {
    return followRing(ring, changed -> {});
  }

  /**
   * Does {@link #followRing(String)}, and reports changes.
   *
   * @param ring the ring's name
   * @param listener called after a change, on a thread of its own. Changes that come while it runs lead to
   *     one more call. What it throws is logged.
   * @return the ring
   */
  FollowedRing followRing(String ring, Consumer<? super FollowedRing> listener);

  /**
   * Does {@link #getId} without blocking.
   *
   * @return the future ID
   */
  CompletableFuture<Long> getIdAsync();

  /**
   * Does {@link #getIds} without blocking.
   *
   * @param count from 1 to 10,000
   * @return the future IDs
   */
  CompletableFuture<long[]> getIdsAsync(int count);

  /**
   * Does {@link #getCounterId} without blocking.
   *
   * @param counter the counter's name
   * @return the future number
   */
  CompletableFuture<Long> getCounterIdAsync(String counter);

  /**
   * Does {@link #getCounterIds} without blocking.
   *
   * @param counter the counter's name
   * @param count from 1 to 10,000
   * @return the future numbers
   */
  CompletableFuture<long[]> getCounterIdsAsync(String counter, int count);

  /**
   * Does {@link #lookup} without blocking.
   *
   * @param ring the ring's name
   * @param key the key
   * @return the future node
   */
  CompletableFuture<String> lookupAsync(String ring, String key);

  /**
   * Does {@link #lookupMany} without blocking.
   *
   * @param ring the ring's name
   * @param keys up to 10,000 keys
   * @return the future nodes
   */
  CompletableFuture<List<String>> lookupManyAsync(String ring, List<String> keys);

  /**
   * Does {@link #lookupReplicas} without blocking.
   *
   * @param ring the ring's name
   * @param key the key
   * @param count how many nodes are wanted
   * @return the future nodes
   */
  CompletableFuture<List<String>> lookupReplicasAsync(String ring, String key, int count);

  /**
   * Does {@link #followRing(String)} without blocking.
   *
   * @param ring the ring's name
   * @return the future ring
   */
  default CompletableFuture<FollowedRing> followRingAsync(String ring) {
    return followRingAsync(ring, changed -> {});
  }

  /**
   * Does {@link #followRing(String, Consumer)} without blocking.
   *
   * @param ring the ring's name
   * @param listener called after a change
   * @return the future ring
   */
  CompletableFuture<FollowedRing> followRingAsync(String ring, Consumer<? super FollowedRing> listener);

  /**
   * Closes the connections and the followed rings, and ends the client's threads. Calls in progress and later
   * calls fail with {@link ClientClosedException}. Closing twice does no harm.
   */
  @Override
  void close();
}
