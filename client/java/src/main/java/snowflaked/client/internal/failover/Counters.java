package snowflaked.client.internal.failover;

import java.time.Duration;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.Executor;
import java.util.function.Function;
import snowflaked.client.UnavailableException;
import snowflaked.client.internal.api.Errors;

/** Has a {@link Merger} for each counter with a call in progress, and keeps nothing about any other. */
public final class Counters {

  private static final int MAX_CALLERS = 100_000;
  private static final Order NO_ORDER = new Order(false);

  private final Function<String, Merger.Source> sources;
  private final Executor executor;

  // Guarded by this.
  private final Map<String, Counter> byName = new HashMap<>();
  private int callers;
  private boolean closed;

  public Counters(Function<String, Merger.Source> sources, Executor executor) {
    this.sources = sources;
    this.executor = executor;
  }

  /** As {@link Merger#take}. */
  public long take(String name, long deadline, Runnable beforeWaiting) {
    Counter counter = join(name);
    try {
      return counter.merger.take(deadline, beforeWaiting);
    } finally {
      leave(counter);
    }
  }

  /** As {@link Merger#takeAsync}. */
  public CompletableFuture<Long> takeAsync(String name, long deadline, Runnable beforeWaiting) {
    Counter counter = join(name);
    try {
      CompletableFuture<Long> number = counter.merger.takeAsync(deadline, beforeWaiting);
      number.whenComplete((value, error) -> leave(counter));
      return number;
    } catch (RuntimeException e) {
      leave(counter);
      throw e;
    }
  }

  /** Fails the callers that wait, and all later ones. */
  public void close() {
    List<Counter> counters;
    synchronized (this) {
      closed = true;
      counters = List.copyOf(byName.values());
    }
    counters.forEach(counter -> counter.merger.close());
  }

  private synchronized Counter join(String name) {
    if (closed) {
      throw Errors.closed();
    }
    if (callers == MAX_CALLERS) {
      throw new UnavailableException(
        "100,000 calls are already waiting for a number. Make fewer at once, or use getCounterIds.",
        Duration.ZERO
      );
    }
    Counter counter = byName.computeIfAbsent(name, Counter::new);
    counter.callers++;
    callers++;
    return counter;
  }

  private void leave(Counter counter) {
    synchronized (this) {
      callers--;
      if (--counter.callers > 0) {
        return;
      }
      byName.remove(counter.name);
    }
    counter.merger.close(); // its queue may still hold callers that gave up
  }

  private final class Counter {

    final String name;
    final Merger merger;
    int callers;

    Counter(String name) {
      this.name = name;
      merger = new Merger(sources.apply(name), new Stock(0, Duration.ZERO, NO_ORDER), NO_ORDER, executor);
    }
  }
}
