package snowflaked.client.internal.failover;

import java.time.Duration;
import java.util.ArrayDeque;
import java.util.ArrayList;
import java.util.Deque;
import java.util.List;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.Executor;
import snowflaked.client.InvalidRequestException;
import snowflaked.client.RateLimitedException;
import snowflaked.client.UnavailableException;
import snowflaked.client.UnsupportedCallException;
import snowflaked.client.internal.api.Calls;
import snowflaked.client.internal.api.Errors;

/**
 * Serves callers that each want one ID from one {@link Source}, with few requests.
 *
 * <p>A blocking caller that finds room for another request makes it on its own thread. All others wait in
 * a queue. When there is room, a background thread takes the whole queue and makes one request for it. So
 * nobody joins a request that was already sent, and no caller's thread works for another caller.
 *
 * <p>Waiters need no timer. All have the same timeout and are served oldest first, and a request ends by
 * the deadline of its oldest waiter. Those with time left then go back to the front of the queue.
 */
public final class Merger {

  /** Where the IDs come from. */
  public interface Source {
    /** Returns exactly that many, in rising order, or throws by the deadline. */
    long[] fetch(int count, long deadline);
  }

  private static final int MAX_REQUESTS = 4;
  private static final int MAX_WAITERS = 100_000;
  private static final long TOO_LITTLE_TIME = 10 * Clock.MILLISECOND;
  private static final long REMEMBER_MAX_COUNT = 60 * Clock.SECOND; // a quota can be raised
  private static final long[] NO_IDS = {};

  private final Source source;
  private final Stock stock;
  private final Order order;
  private final Executor executor;
  private final int maxRequests;
  private volatile int maxCount;
  private volatile long forgetMaxCountAt;

  // Guarded by this. No future is completed under the lock, because that runs the user's code.
  private final Deque<Waiter> queue = new ArrayDeque<>();
  private int requests;
  private boolean starting; // a request is about to take the queue
  private int abandoned; // requests that were interrupted, and have not yet marked their server
  private boolean closed;

  public Merger(Source source, Stock stock, Order order, Executor executor) {
    this.source = source;
    this.stock = stock;
    this.order = order;
    this.executor = executor;
    this.maxRequests = stock.batchSize() > 1 ? 1 : MAX_REQUESTS; // a second refill would waste the first
  }

  /** Returns an ID. {@code beforeWaiting} may throw, to keep the caller out of the queue. */
  public long take(long deadline, Runnable beforeWaiting) {
    if (Thread.currentThread().isInterrupted()) {
      throw Errors.interrupted();
    }
    Waiter waiter = null;
    synchronized (this) {
      long id = takeFromStock();
      if (id != Stock.EMPTY) {
        return id;
      }
      if (hasRoom() && queue.isEmpty()) {
        requests++;
      } else {
        waiter = enqueue(deadline, beforeWaiting);
      }
    }
    return waiter == null ? fetchAlone(deadline) : await(waiter.future);
  }

  /** As {@link #take}, without blocking. */
  public synchronized CompletableFuture<Long> takeAsync(long deadline, Runnable beforeWaiting) {
    long id = takeFromStock();
    return id != Stock.EMPTY
      ? CompletableFuture.completedFuture(id)
      : enqueue(deadline, beforeWaiting).future;
  }

  /** Fails the queue, and all later callers. */
  public void close() {
    List<Waiter> waiters;
    synchronized (this) {
      closed = true;
      waiters = new ArrayList<>(queue);
      queue.clear();
    }
    waiters.forEach(waiter -> waiter.future.completeExceptionally(Errors.closed()));
  }

  private long takeFromStock() {
    if (closed) {
      throw Errors.closed();
    }
    return stock.take();
  }

  private Waiter enqueue(long deadline, Runnable beforeWaiting) {
    beforeWaiting.run();
    if (queue.size() >= MAX_WAITERS) {
      throw new UnavailableException(
        "100,000 calls are already waiting for an ID. Make fewer at once, or use getIds.",
        Duration.ZERO
      );
    }
    var waiter = new Waiter(deadline);
    waiter.future.whenComplete((id, error) -> {
      if (id == null || waiter.id != id) {
        abandon(waiter);
      }
    });
    queue.add(waiter);
    startRequest();
    return waiter;
  }

  private static long await(CompletableFuture<Long> future) {
    try {
      return future.get();
    } catch (InterruptedException e) {
      future.cancel(false);
      throw Errors.interrupted();
    } catch (ExecutionException e) {
      if (e.getCause() instanceof Error) {
        throw (Error) e.getCause();
      }
      throw (RuntimeException) e.getCause();
    }
  }

  /** Interrupts a request that nobody waits for any more. */
  private synchronized void abandon(Waiter waiter) {
    Request request = waiter.request;
    if (request != null && --request.stillWaiting == 0) {
      abandoned++;
      request.thread.interrupt();
    }
  }

  private long fetchAlone(long deadline) {
    long askedAt = Clock.now();
    long[] ids = NO_IDS;
    try {
      ids = fetch(1, deadline);
      order.returning(ids[0]);
      return ids[0];
    } finally {
      endRequest(ids, 1, askedAt);
    }
  }

  /** Fetches at least one ID, and as many of those wanted as a server gives in one batch. */
  private long[] fetch(int waiters, long deadline) {
    int count = Math.max(waiters, stock.batchSize());
    if (count > 1 && Clock.now() < forgetMaxCountAt) {
      count = Math.min(count, maxCount);
    }
    while (count > 1) {
      try {
        return source.fetch(count, deadline);
      } catch (InvalidRequestException e) {
        if (e.maxCount().orElse(count) >= count) {
          throw e;
        }
        count = rememberMaxCount(e.maxCount().getAsInt());
      } catch (UnsupportedCallException e) {
        count = rememberMaxCount(1); // a 2010 server has no batches
      } catch (RateLimitedException e) {
        count /= 10; // the batch was our idea, and the quota may still allow a smaller one
      }
    }
    return source.fetch(1, deadline);
  }

  private int rememberMaxCount(int count) {
    maxCount = count;
    forgetMaxCountAt = Clock.now() + REMEMBER_MAX_COUNT;
    return count;
  }

  /** A caller that gives up and calls again at once must not be sent to the same frozen server. */
  private boolean hasRoom() {
    return requests < maxRequests && abandoned == 0;
  }

  private void startRequest() {
    if (!starting && hasRoom() && !queue.isEmpty()) {
      executor.execute(new Request());
      starting = true;
      requests++;
    }
  }

  private synchronized void endRequest(long[] ids, int used, long askedAt) {
    stock.refill(ids, used, askedAt);
    requests--;
    startRequest();
  }

  private static final class Waiter {

    final CompletableFuture<Long> future = new CompletableFuture<>();
    final long deadline;
    Request request; // while one is being made for it
    long id = Stock.EMPTY;
    Throwable error;

    Waiter(long deadline) {
      this.deadline = deadline;
    }

    void complete() {
      if (error != null) {
        future.completeExceptionally(error);
      } else {
        future.complete(id);
      }
    }
  }

  /** One turn of a background thread: it serves waiters from the stock if it can, and else from a server. */
  private final class Request implements Runnable {

    private final List<Waiter> waiters = new ArrayList<>();
    private final List<Waiter> answered = new ArrayList<>();
    private Thread thread;
    private int stillWaiting;

    @Override
    public void run() {
      takeWaiters();
      long askedAt = Clock.now();
      long[] ids = NO_IDS;
      Throwable error = null;
      try {
        if (!waiters.isEmpty()) {
          ids = fetch(waiters.size(), waiters.get(0).deadline);
        }
      } catch (RuntimeException | Error e) {
        error = e;
      }
      synchronized (Merger.this) {
        if (!waiters.isEmpty() && stillWaiting == 0) {
          abandoned--;
        }
        share(ids, error);
        endRequest(ids, waiters.size(), askedAt);
      }
      Thread.interrupted(); // it was meant for the request, not for the user's code
      answered.forEach(Waiter::complete);
    }

    private void takeWaiters() {
      synchronized (Merger.this) {
        while (!queue.isEmpty() && (queue.peek().id = stock.take()) != Stock.EMPTY) {
          answered.add(queue.remove());
        }
        while (answered.isEmpty() && !queue.isEmpty() && waiters.size() < Calls.MAX_BATCH) {
          Waiter waiter = queue.remove();
          if (!waiter.future.isDone()) {
            waiter.request = this;
            waiters.add(waiter);
          }
        }
        thread = Thread.currentThread();
        stillWaiting = waiters.size();
        starting = false;
        startRequest();
      }
    }

    /** Gives each waiter an ID, the error, or its place in the queue again. */
    private void share(long[] ids, Throwable error) {
      long now = Clock.now();
      boolean ranOutOfTime = error != null && now >= waiters.get(0).deadline;
      List<Waiter> unserved = new ArrayList<>();
      for (int i = 0; i < waiters.size(); i++) {
        Waiter waiter = waiters.get(i);
        waiter.request = null;
        if (i < ids.length) {
          waiter.id = ids[i];
          order.returning(waiter.id);
        } else if (closed) {
          waiter.error = Errors.closed();
        } else if (error != null && (!ranOutOfTime || waiter.deadline - now < TOO_LITTLE_TIME)) {
          waiter.error = error;
        } else {
          unserved.add(waiter);
          continue;
        }
        answered.add(waiter);
      }
      requeue(unserved);
    }

    /** Keeps the queue in order of deadline, though another request may have put older waiters back. */
    private void requeue(List<Waiter> unserved) {
      if (unserved.isEmpty()) {
        return;
      }
      long newest = unserved.get(unserved.size() - 1).deadline;
      while (!queue.isEmpty() && queue.peek().deadline < newest) {
        unserved.add(queue.remove());
      }
      unserved.sort((a, b) -> Long.compare(b.deadline, a.deadline));
      unserved.forEach(queue::addFirst);
    }
  }
}
