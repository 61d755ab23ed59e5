package snowflaked.client.internal.io;

import static java.util.concurrent.TimeUnit.NANOSECONDS;

import java.util.Set;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.Executor;
import snowflaked.client.internal.api.Errors;
import snowflaked.client.internal.failover.Clock;

/**
 * Closes a connection whose time is up, which wakes the thread that is blocked on it.
 *
 * <p>A socket's own timeout covers neither a write nor a reply that trickles in, and costs system calls on
 * every read. The watchdog sleeps until the earliest deadline that it has been told of. Later deadlines do
 * not wake it, so a stream of quick calls wakes it about once for each attempt timeout.
 */
final class Watchdog {

  private final Executor executor;
  private final Set<Connection> connections = ConcurrentHashMap.newKeySet();
  private volatile long wakeAt = Clock.NEVER;
  private boolean running;
  private boolean closed;

  Watchdog(Executor executor) {
    this.executor = executor;
  }

  /** Returns false if the client is closed. */
  synchronized boolean add(Connection connection) {
    return !closed && connections.add(connection);
  }

  void remove(Connection connection) {
    connections.remove(connection);
  }

  /** Must be called after a connection has set its deadline. */
  void wakeBy(long deadline) {
    if (deadline < wakeAt) {
      wakeSooner(deadline);
    }
  }

  /** Closes every connection, and ends the thread. */
  synchronized void close() {
    closed = true;
    connections.forEach(Connection::close);
    notifyAll();
  }

  private synchronized void wakeSooner(long deadline) {
    if (closed) {
      throw Errors.closed();
    }
    if (!running) {
      executor.execute(this::run);
      running = true;
    }
    wakeAt = Math.min(wakeAt, deadline);
    notifyAll();
  }

  private synchronized void run() {
    while (!closed && wakeAt != Clock.NEVER) {
      long now = Clock.now();
      if (now < wakeAt) {
        try {
          NANOSECONDS.timedWait(this, wakeAt - now);
        } catch (InterruptedException e) {
          continue; // calls in progress still depend on it; only close() ends it
        }
      } else {
        wakeAt = Clock.NEVER; // first, so that a deadline which the scan misses goes to wakeSooner
        long next = Clock.NEVER;
        for (Connection connection : connections) {
          next = Math.min(next, connection.closeIfLate(now));
        }
        wakeAt = next;
      }
    }
    running = false;
  }
}
