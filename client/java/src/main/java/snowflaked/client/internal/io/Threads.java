package snowflaked.client.internal.io;

import static java.util.concurrent.TimeUnit.NANOSECONDS;
import static java.util.concurrent.TimeUnit.SECONDS;

import java.time.Duration;
import java.util.Set;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.Executor;
import java.util.concurrent.LinkedBlockingQueue;
import java.util.concurrent.SynchronousQueue;
import java.util.concurrent.ThreadPoolExecutor;
import java.util.concurrent.atomic.AtomicInteger;
import java.util.function.Supplier;
import snowflaked.client.UnavailableException;
import snowflaked.client.internal.api.Errors;
import snowflaked.client.internal.failover.Clock;

/** A client's threads. All are daemons, start when needed, and end when idle. */
public final class Threads {

  private static final int POOL_THREADS = 64;
  private static final int MAX_ASYNC_QUEUE = 100_000;
  private static final int IDLE_SECONDS = 10;
  private static final AtomicInteger NUMBERS = new AtomicInteger();

  private final Set<Thread> threads = ConcurrentHashMap.newKeySet();
  private final ThreadPoolExecutor background = new ThreadPoolExecutor(
    0,
    Integer.MAX_VALUE,
    IDLE_SECONDS,
    SECONDS,
    new SynchronousQueue<>(),
    this::newThread,
    Threads::reject
  );
  private final ThreadPoolExecutor async = newPool(MAX_ASYNC_QUEUE);
  // A merger cannot be refused a turn. The limit on its callers bounds this queue.
  private final ThreadPoolExecutor counters = newPool(Integer.MAX_VALUE);

  /**
   * Runs a task at once. Its users bound it: four merged requests for IDs, one lookup for each host name, two
   * tasks for each followed ring, two checks of a clash, one discovery and one watchdog.
   */
  public Executor background() {
    return background;
  }

  /** Runs the merged requests of all counters, on a bounded number of threads. */
  public Executor counters() {
    return counters;
  }

  /** Runs a blocking call. If the future is completed from outside, it interrupts it or closes its result. */
  public <T> CompletableFuture<T> submit(Supplier<T> call) {
    var task = new Task<>(call);
    task.future.whenComplete((value, error) -> task.interrupt());
    async.execute(task);
    return task.future;
  }

  /** Waits up to a second for the threads, whose work must already have been told to end. */
  public void close() {
    background.shutdown();
    async.shutdown();
    counters.shutdown();
    long until = Clock.now() + Clock.SECOND; // nothing can end a thread that is stuck in a DNS lookup
    try {
      for (Thread thread : threads) {
        if (thread != Thread.currentThread()) {
          NANOSECONDS.timedJoin(thread, until - Clock.now());
        }
      }
    } catch (InterruptedException e) {
      Thread.currentThread().interrupt();
    }
  }

  private ThreadPoolExecutor newPool(int maxQueue) {
    var pool = new ThreadPoolExecutor(
      POOL_THREADS,
      POOL_THREADS,
      IDLE_SECONDS,
      SECONDS,
      new LinkedBlockingQueue<>(maxQueue),
      this::newThread,
      Threads::reject
    );
    pool.allowCoreThreadTimeOut(true);
    return pool;
  }

  private Thread newThread(Runnable work) {
    threads.removeIf(thread -> thread.getState() == Thread.State.TERMINATED);
    var thread = new Thread(null, work, "snowflaked-" + NUMBERS.incrementAndGet(), 0, false);
    thread.setDaemon(true);
    threads.add(thread);
    return thread;
  }

  private static void reject(Runnable task, ThreadPoolExecutor executor) {
    if (executor.isShutdown()) {
      throw Errors.closed();
    }
    throw new UnavailableException(
      "100,000 asynchronous calls are already waiting. Make fewer at once.",
      Duration.ZERO
    );
  }

  private static final class Task<T> implements Runnable {

    final CompletableFuture<T> future = new CompletableFuture<>();
    private final Supplier<T> call;
    private Thread thread; // while the call runs; guarded by this

    Task(Supplier<T> call) {
      this.call = call;
    }

    @Override
    public void run() {
      try {
        T result = callInterruptibly();
        if (!future.complete(result) && result instanceof AutoCloseable) {
          ((AutoCloseable) result).close();
        }
      } catch (Exception | Error e) {
        future.completeExceptionally(e);
      }
    }

    private T callInterruptibly() {
      setThread(Thread.currentThread());
      try {
        return future.isDone() ? null : call.get();
      } finally {
        setThread(null);
      }
    }

    private synchronized void setThread(Thread running) {
      thread = running;
    }

    synchronized void interrupt() {
      if (thread != null) {
        thread.interrupt();
      }
    }
  }
}
