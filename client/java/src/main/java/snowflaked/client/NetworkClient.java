package snowflaked.client;

import java.util.List;
import java.util.Objects;
import java.util.concurrent.CompletableFuture;
import java.util.function.Consumer;
import java.util.function.Supplier;
import snowflaked.client.internal.api.Call;
import snowflaked.client.internal.api.Calls;
import snowflaked.client.internal.api.RingCopy;
import snowflaked.client.internal.failover.Caller;
import snowflaked.client.internal.failover.Counters;
import snowflaked.client.internal.failover.Follower;
import snowflaked.client.internal.failover.Merger;
import snowflaked.client.internal.failover.Order;
import snowflaked.client.internal.failover.Timeouts;
import snowflaked.client.internal.io.Threads;

/** The client that calls real servers. An asynchronous call is the blocking one on another thread. */
final class NetworkClient implements Client {

  private final Calls calls;
  private final Timeouts timeouts;
  private final Order order;
  private final Caller caller;
  private final Merger merger;
  private final Counters counters;
  private final Threads threads;

  NetworkClient(Calls calls, Timeouts timeouts, Order order, Caller caller, Merger merger, Threads threads) {
    this.calls = calls;
    this.timeouts = timeouts;
    this.order = order;
    this.caller = caller;
    this.merger = merger;
    this.counters = new Counters(
      name -> (count, deadline) -> caller.call(calls.getCounterIds(name, count), deadline),
      threads.counters()
    );
    this.threads = threads;
  }

  @Override
  public long getId() {
    try {
      return merger.take(timeouts.newDeadline(), caller::checkAvailable);
    } catch (SnowflakedException e) {
      throw e.copyForThisThread();
    }
  }

  @Override
  public long[] getIds(int count) {
    return getIds(calls.getIds(count), timeouts.newDeadline());
  }

  private long[] getIds(Call<long[]> call, long deadline) {
    long[] ids = caller.call(call, deadline);
    order.returning(ids[ids.length - 1]);
    return ids;
  }

  @Override
  public long getCounterId(String counter) {
    Calls.checkName("counter", counter);
    try {
      return counters.take(counter, timeouts.newDeadline(), caller::checkAvailable);
    } catch (SnowflakedException e) {
      throw e.copyForThisThread();
    }
  }

  @Override
  public long[] getCounterIds(String counter, int count) {
    return caller.call(calls.getCounterIds(counter, count), timeouts.newDeadline());
  }

  @Override
  public String lookup(String ring, String key) {
    return caller.call(Calls.lookup(ring, key), timeouts.newDeadline());
  }

  @Override
  public List<String> lookupMany(String ring, List<String> keys) {
    return caller.call(Calls.lookupMany(ring, keys), timeouts.newDeadline());
  }

  @Override
  public List<String> lookupReplicas(String ring, String key, int count) {
    return caller.call(Calls.lookupReplicas(ring, key, count), timeouts.newDeadline());
  }

  @Override
  public FollowedRing followRing(String ring, Consumer<? super FollowedRing> listener) {
    Objects.requireNonNull(listener, "listener");
    return follow(ring, caller.call(Calls.getRingPoints(ring, null), timeouts.newDeadline()), listener);
  }

  private FollowedRing follow(String ring, RingCopy first, Consumer<? super FollowedRing> listener) {
    var followed = new FollowedRing(ring, first.table, listener, threads.background());
    threads.background().execute(() -> {
      try (followed) {
        new Follower(ring, first).run(caller, timeouts, followed::isOpen, followed::swap);
      }
    });
    return followed;
  }

  @Override
  public CompletableFuture<Long> getIdAsync() {
    try {
      return merger.takeAsync(timeouts.newDeadline(), caller::checkAvailable);
    } catch (SnowflakedException e) {
      return CompletableFuture.failedFuture(e);
    }
  }

  @Override
  public CompletableFuture<long[]> getIdsAsync(int count) {
    return async(() -> calls.getIds(count), this::getIds);
  }

  @Override
  public CompletableFuture<Long> getCounterIdAsync(String counter) {
    try {
      Calls.checkName("counter", counter);
      return counters.takeAsync(counter, timeouts.newDeadline(), caller::checkAvailable);
    } catch (SnowflakedException e) {
      return CompletableFuture.failedFuture(e);
    }
  }

  @Override
  public CompletableFuture<long[]> getCounterIdsAsync(String counter, int count) {
    return async(() -> calls.getCounterIds(counter, count), caller::call);
  }

  @Override
  public CompletableFuture<String> lookupAsync(String ring, String key) {
    return async(() -> Calls.lookup(ring, key), caller::call);
  }

  @Override
  public CompletableFuture<List<String>> lookupManyAsync(String ring, List<String> keys) {
    return async(() -> Calls.lookupMany(ring, keys), caller::call);
  }

  @Override
  public CompletableFuture<List<String>> lookupReplicasAsync(String ring, String key, int count) {
    return async(() -> Calls.lookupReplicas(ring, key, count), caller::call);
  }

  @Override
  public CompletableFuture<FollowedRing> followRingAsync(
    String ring,
    Consumer<? super FollowedRing> listener
  ) {
    Objects.requireNonNull(listener, "listener");
    return async(
      () -> Calls.getRingPoints(ring, null),
      (call, deadline) -> follow(ring, caller.call(call, deadline), listener)
    );
  }

  /** Checks and copies the arguments, and starts the deadline, before it leaves the caller's thread. */
  private <T, R> CompletableFuture<R> async(Supplier<Call<T>> prepare, Sender<T, R> sender) {
    try {
      Call<T> call = prepare.get();
      long deadline = timeouts.newDeadline();
      return threads.submit(() -> sender.send(call, deadline));
    } catch (SnowflakedException e) {
      return CompletableFuture.failedFuture(e);
    }
  }

  @Override
  public void close() {
    merger.close();
    counters.close();
    caller.close();
    threads.close();
  }

  private interface Sender<T, R> {
    R send(Call<T> call, long deadline);
  }
}
