package snowflaked.client.internal.io;

import static java.util.concurrent.TimeUnit.NANOSECONDS;

import java.io.EOFException;
import java.io.IOException;
import java.net.SocketTimeoutException;
import java.util.ArrayDeque;
import java.util.Deque;
import java.util.concurrent.Semaphore;
import snowflaked.client.SnowflakedException;
import snowflaked.client.internal.api.Errors;
import snowflaked.client.internal.failover.Clock;
import snowflaked.client.internal.failover.Transport;

/** The connections to one address. */
final class Pool {

  interface Dialer {
    Connection dial(long until) throws IOException;
  }

  private final Dialer dialer;
  private final Semaphore permits;
  private final long maxAgeNanos;

  // Guarded by this.
  private final Deque<Connection> idle = new ArrayDeque<>();
  private int generation; // connections of an earlier one are not used again
  private boolean retired;

  Pool(Dialer dialer, int maxConnections, long maxAgeNanos) {
    this.dialer = dialer;
    this.permits = new Semaphore(maxConnections, true);
    this.maxAgeNanos = maxAgeNanos;
  }

  <T> T exchange(long until, Transport.Exchange<T> exchange) throws IOException {
    try {
      if (!permits.tryAcquire(until - Clock.now(), NANOSECONDS)) {
        throw new SocketTimeoutException("timed out waiting for a free connection");
      }
    } catch (InterruptedException e) {
      throw Errors.interrupted();
    }
    try {
      Connection reused = takeIdle();
      if (reused != null) {
        try {
          return run(exchange, reused, true);
        } catch (EOFException e) {
          if (reused.replyBegun()) {
            throw e;
          }
          // It was closed while idle, which says nothing of the server now.
        }
      }
      return run(exchange, adopt(dialer.dial(until)), false);
    } finally {
      permits.release();
    }
  }

  /** Closes the idle connections now, and the others as their calls end. */
  synchronized void retire() {
    retired = true;
    dropAll();
  }

  private <T> T run(Transport.Exchange<T> exchange, Connection connection, boolean reused)
    throws IOException {
    try {
      return exchange.over(connection);
    } catch (IOException | SnowflakedException e) {
      if (e instanceof IOException || Errors.isRefusal(e)) {
        drop(connection, reused);
      }
      throw e;
    } catch (Error e) {
      connection.close(); // it may be in the middle of a reply
      throw e;
    } finally {
      giveBack(connection);
    }
  }

  /**
   * Behind a balancer, only a new connection can reach another server. If this one worked before, the
   * others may lead to the same server, and go too. If it is new, they stay: dropping those that work would
   * keep a busy client from ever settling.
   */
  private synchronized void drop(Connection connection, boolean withOthers) {
    connection.close();
    if (withOthers && connection.generation == generation) {
      dropAll();
    }
  }

  private void dropAll() {
    generation++;
    idle.forEach(Connection::close);
    idle.clear();
  }

  private synchronized Connection adopt(Connection connection) {
    connection.generation = generation;
    connection.expiresAt = Clock.now() + Clock.jitter(maxAgeNanos, 0.75);
    return connection;
  }

  /** The connection that was used last, or null. */
  private synchronized Connection takeIdle() {
    long now = Clock.now();
    while (!idle.isEmpty() && now >= idle.peekLast().expiresAt) {
      idle.removeLast().close(); // left from a burst, and never reached from the front
    }
    while (!idle.isEmpty() && now >= idle.peek().expiresAt) {
      idle.pop().close();
    }
    return idle.poll();
  }

  private synchronized void giveBack(Connection connection) {
    if (connection.isOpen() && connection.generation == generation && !retired) {
      idle.push(connection);
    } else {
      connection.close();
    }
  }
}
