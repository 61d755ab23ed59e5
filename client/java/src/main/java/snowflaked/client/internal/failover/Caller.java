package snowflaked.client.internal.failover;

import static java.util.concurrent.TimeUnit.NANOSECONDS;

import java.io.IOException;
import java.net.SocketTimeoutException;
import java.util.List;
import java.util.Map;
import java.util.Set;
import java.util.concurrent.CancellationException;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.Executor;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;
import snowflaked.client.Client;
import snowflaked.client.InvalidSystemClockException;
import snowflaked.client.SnowflakedException;
import snowflaked.client.UnsupportedCallException;
import snowflaked.client.internal.api.Address;
import snowflaked.client.internal.api.Call;
import snowflaked.client.internal.api.Call.Takes;
import snowflaked.client.internal.api.Errors;

/** Runs a call to completion on the calling thread: attempts, failover and the deadline. */
public final class Caller {

  /** Told of each attempt. The error is null if it succeeded. */
  public interface Hook {
    void attempted(String call, Address server, long nanos, Exception error);
  }

  static final Logger LOG = LoggerFactory.getLogger(Client.class);

  private static final long CANCELLED_IS_FAILURE = 10 * Clock.MILLISECOND;
  private static final long CANCELLED_IS_TIMEOUT = 100 * Clock.MILLISECOND;
  private static final long LONGEST_CATCH_UP_WAIT = 8 * Clock.MILLISECOND; // 15 ms in all

  private final Servers servers;
  private final Transport transport;
  private final Timeouts timeouts;
  private final Order order;
  private final Hook hook;
  private final Executor executor;
  private final Map<Takes, Identities> identities;
  private final CountDownLatch closed = new CountDownLatch(1);
  private volatile Discovery discovery; // null if the list of servers is fixed
  private volatile long quietUntil;

  public Caller(
    Servers servers,
    Transport transport,
    Timeouts timeouts,
    Order order,
    Hook hook,
    Executor executor
  ) {
    this.servers = servers;
    this.transport = transport;
    this.timeouts = timeouts;
    this.order = order;
    this.hook = hook;
    this.executor = executor;
    this.identities = Map.of(
      Takes.IDS,
      new Identities(Takes.IDS, transport, timeouts, executor),
      Takes.NUMBERS,
      new Identities(Takes.NUMBERS, transport, timeouts, executor)
    );
  }

  /** Makes later calls keep the list of servers up to date. */
  public void discover() {
    discovery = new Discovery(call -> call(call, timeouts.newDeadline()), this::useServers, executor);
  }

  /** Returns the first answer from any server, or throws by the deadline. */
  public <T> T call(Call<T> call, long deadline) {
    boolean takes = call.takes() != Takes.NOTHING;
    boolean ordered = order.isEnabled() && call.takes() == Takes.IDS;
    long floor = ordered ? order.floor() : Long.MIN_VALUE;
    Failures failures = null;
    while (true) {
      checkWanted();
      if (takes) {
        identities.get(call.takes()).check(deadline);
      }
      long now = Clock.now();
      if (discovery != null) {
        discovery.refreshIfDue(now, failures != null);
      }
      List<Server> all = servers.all();
      if (now >= deadline) {
        throw withKnown(failures).error(timeouts);
      }
      long allowed = timeouts.forAttempt(all.size(), deadline - now);
      long until = Math.min(now + allowed, deadline);
      Server server;
      if (servers.areDown()) {
        server = failures == null ? servers.chooseProbe(now, until) : null;
        if (server == null) {
          throw withKnown(failures).allDown();
        }
      } else {
        List<Server> due = failures == null ? all : failures.due(all, now);
        if (due.isEmpty()) {
          backOff(failures, all, deadline);
          continue;
        }
        server = servers.choose(due, ordered, now);
      }
      try {
        T answer = attempt(server, call, floor, now, until);
        if (answer != null) {
          if (failures != null && mayLog()) {
            // A call that fails is not logged: its caller gets the error.
            LOG.warn("{} failed over to {}. {}", call.name(), server.address, failures.report());
          }
          return answer;
        }
      } catch (IOException | SnowflakedException e) {
        checkOpen();
        if (!Failures.isFault(e)) {
          servers.answered(server); // if only to say no
          throw (SnowflakedException) e;
        }
        failures = failures != null ? failures : new Failures(deadline, takes);
        failures.add(server, blame(server, e, now, until - now < allowed / 2), Clock.now());
      }
    }
  }

  /** Throws if a call that began now would fail fast. */
  public void checkAvailable() {
    if (servers.areDown() && !servers.isProbeDue(Clock.now())) {
      throw withKnown(null).allDown();
    }
  }

  /** Ends the calls in progress, and refuses later ones. */
  public void close() {
    closed.countDown();
    transport.close();
  }

  private void useServers(List<Address> listed) {
    Set<Address> addresses = servers.replace(listed);
    transport.retain(addresses);
    identities.values().forEach(each -> each.retain(addresses));
  }

  /** Returns null if the server clashes with another, which must be settled first. */
  private <T> T attempt(Server server, Call<T> call, long floor, long startedAt, long until)
    throws IOException {
    try {
      T answer = transport.exchange(server.address, until, channel -> {
        if (call.takes() == Takes.NOTHING) {
          return channel.send(call, until);
        }
        return identities
          .get(call.takes())
          .guard(server.address, channel, until, same -> idsAbove(floor, same, call, until));
      });
      servers.answered(server);
      report(answer == null ? "describe" : call.name(), server, startedAt, null);
      return answer;
    } catch (IOException | SnowflakedException e) {
      report(call.name(), server, startedAt, e);
      throw e;
    } catch (CancellationException e) {
      learnFromCancelled(server, startedAt);
      report(call.name(), server, startedAt, e);
      throw e;
    } finally {
      servers.finished(server);
    }
  }

  /** Discards IDs that are too low. Another server's are, within one millisecond or its clock's lag. */
  private <T> T idsAbove(long floor, Transport.Channel channel, Call<T> call, long until) throws IOException {
    for (long wait = Clock.MILLISECOND; ; wait *= 2) {
      T answer = channel.send(call, until);
      long first = ((long[]) answer)[0];
      if (first > floor) {
        return answer;
      }
      if (wait > LONGEST_CATCH_UP_WAIT || Clock.now() + wait >= until) {
        throw new InvalidSystemClockException(
          "The server's ID " +
            first +
            " is not above " +
            floor +
            ", which this client already has, and the option ordered forbids that." +
            " Check that the servers' clocks agree."
        );
      }
      sleep(wait);
    }
  }

  /** Updates the server's health, and returns the error that best describes it. */
  private Exception blame(Server server, Exception error, long startedAt, boolean cutShort) {
    boolean timedOut = error instanceof SocketTimeoutException;
    if (timedOut && cutShort) {
      // the deadline left too little time for a timeout to mean much
      Exception earlier = server.lastFailure;
      servers.suspect(server, error, Clock.now());
      return earlier != null ? earlier : error;
    }
    if (error instanceof UnsupportedCallException) {
      servers.answered(server);
    } else {
      servers.failed(server, error, timedOut, startedAt, Clock.now());
    }
    return error;
  }

  /** Without this, callers that give up before the attempt does would meet a frozen server for ever. */
  private void learnFromCancelled(Server server, long startedAt) {
    long now = Clock.now();
    var silence = new SocketTimeoutException("no answer before its caller gave up");
    if (now - startedAt >= CANCELLED_IS_TIMEOUT) {
      servers.failed(server, silence, true, startedAt, now);
    } else if (now - startedAt >= CANCELLED_IS_FAILURE) {
      servers.suspect(server, silence, now);
    }
  }

  private void backOff(Failures failures, List<Server> all, long deadline) {
    long wakeAt = failures.nextDue(all);
    if (wakeAt == Clock.NEVER) {
      throw failures.error(timeouts);
    }
    sleep(Math.min(wakeAt, deadline) - Clock.now());
  }

  private Failures withKnown(Failures failures) {
    return (failures != null ? failures : new Failures(0, false)).withKnown(servers.all());
  }

  private void report(String call, Server server, long startedAt, Exception error) {
    try {
      hook.attempted(call, server.address, Clock.now() - startedAt, error);
    } catch (RuntimeException e) {
      if (mayLog()) {
        LOG.warn("The onAttempt hook failed.", e);
      }
    }
  }

  /** Allows about one line a second. */
  private boolean mayLog() {
    long now = Clock.now();
    if (now < quietUntil) {
      return false;
    }
    quietUntil = now + Clock.SECOND;
    return true;
  }

  /** Ends early if the client is closed. */
  void sleep(long nanos) {
    try {
      closed.await(nanos, NANOSECONDS);
    } catch (InterruptedException e) {
      throw Errors.interrupted();
    }
  }

  private void checkWanted() {
    checkOpen();
    if (Thread.currentThread().isInterrupted()) {
      throw Errors.interrupted();
    }
  }

  private void checkOpen() {
    if (closed.getCount() == 0) {
      throw Errors.closed();
    }
  }
}
