package snowflaked.client.internal.failover;

import static java.util.stream.Collectors.joining;
import static java.util.stream.Collectors.toList;

import java.io.EOFException;
import java.io.IOException;
import java.net.SocketTimeoutException;
import java.net.UnknownHostException;
import java.time.Duration;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import java.util.regex.Matcher;
import java.util.regex.Pattern;
import snowflaked.client.DeadlineExceededException;
import snowflaked.client.InvalidSystemClockException;
import snowflaked.client.ProtocolException;
import snowflaked.client.ServerException;
import snowflaked.client.SnowflakedException;
import snowflaked.client.TlsException;
import snowflaked.client.UnavailableException;
import snowflaked.client.UnsupportedCallException;
import snowflaked.client.internal.api.Errors;

/** The failures of one call: which server to ask again, when, and what to throw in the end. */
final class Failures {

  private static final long BACKOFF_LEAST = 20 * Clock.MILLISECOND;
  private static final long BACKOFF_MOST = 500 * Clock.MILLISECOND;
  // An address may be a balancer's, where a new connection can reach another server. So a call takes this
  // many refusals in quick succession before it believes them.
  private static final int QUICK_REFUSALS = 16;
  private static final long QUICK_RETRY = 4 * Clock.MILLISECOND;
  private static final Pattern CLOCK_WAIT = Pattern.compile(
    "Refusing to generate id for (\\d{1,18}) milliseconds"
  );

  private final long deadline;
  private final boolean waitsOutRefusals;
  private final Map<Server, Failure> last = new LinkedHashMap<>();
  private int refusals;

  Failures(long deadline, boolean waitsOutRefusals) {
    this.deadline = deadline;
    this.waitsOutRefusals = waitsOutRefusals;
  }

  /** Whether another server may do better. Any other error is the answer to the call. */
  static boolean isFault(Exception error) {
    return error instanceof IOException || Errors.isRefusal(error) || isPermanent(error);
  }

  private static boolean isPermanent(Exception error) {
    return (
      error instanceof TlsException ||
      error instanceof ProtocolException ||
      error instanceof UnsupportedCallException ||
      error instanceof ServerException
    );
  }

  /** Records a failed attempt, and decides when to ask that server again. */
  void add(Server server, Exception error, long now) {
    Failure failure = last.computeIfAbsent(server, key -> new Failure());
    failure.error = error;
    if (!Errors.isRefusal(error)) {
      failure.retryAt = isPermanent(error) ? Clock.NEVER : now + failure.nextBackoff();
    } else if (++refusals < QUICK_REFUSALS) {
      failure.retryAt = now + QUICK_RETRY;
    } else if (waitsOutRefusals && statedWait(error).compareTo(Duration.ofNanos(deadline - now)) < 0) {
      failure.retryAt = now + failure.nextBackoff(); // sooner than it said: a clock can be put right
    } else {
      failure.retryAt = Clock.NEVER;
    }
  }

  /** Adds what earlier calls found, for the servers that this call has not asked. */
  Failures withKnown(List<Server> servers) {
    for (Server server : servers) {
      Exception known = server.lastFailure;
      if (known != null && !last.containsKey(server)) {
        last.computeIfAbsent(server, key -> new Failure()).error = known;
      }
    }
    return this;
  }

  /** The servers that may be asked now. Untried ones come before any is asked again. */
  List<Server> due(List<Server> servers, long now) {
    List<Server> untried = servers
      .stream()
      .filter(server -> !last.containsKey(server))
      .collect(toList());
    return !untried.isEmpty()
      ? untried
      : servers
          .stream()
          .filter(server -> last.get(server).retryAt <= now)
          .collect(toList());
  }

  /** When the first of them may be asked again, if none is due. */
  long nextDue(List<Server> servers) {
    return servers
      .stream()
      .mapToLong(server -> last.get(server).retryAt)
      .min()
      .orElse(Clock.NEVER);
  }

  /** Each server that failed, and why. */
  String report() {
    return last
      .entrySet()
      .stream()
      .map(
        entry ->
          entry.getKey().address +
          ": " +
          String.valueOf(entry.getValue().error.getMessage()).replaceFirst("\\.$", "")
      )
      .collect(joining("; "));
  }

  /** What to throw when the call gives up. */
  SnowflakedException error(Timeouts timeouts) {
    List<Exception> errors = last
      .values()
      .stream()
      .map(failure -> failure.error)
      .collect(toList());
    if (errors.isEmpty()) {
      return new DeadlineExceededException(
        "The call's " +
          timeouts +
          " passed before it could ask a server. Make fewer calls at once, or raise the timeout."
      );
    }
    for (Exception error : errors) {
      if (error instanceof UnavailableException) {
        return new UnavailableException(report() + ".", statedWait(error));
      } else if (error instanceof InvalidSystemClockException) {
        return new InvalidSystemClockException(report() + ".");
      }
    }
    String message = report() + ". " + fixes();
    if (!errors.stream().allMatch(Failures::isPermanent)) {
      return new DeadlineExceededException("No server answered within " + timeouts + ". " + message);
    } else if (errors.stream().anyMatch(ProtocolException.class::isInstance)) {
      return new ProtocolException(message);
    } else if (errors.stream().anyMatch(TlsException.class::isInstance)) {
      return new TlsException(message);
    } else if (errors.stream().anyMatch(UnsupportedCallException.class::isInstance)) {
      return new UnsupportedCallException(message);
    }
    return new ServerException(message);
  }

  /** What to throw to fail fast. */
  UnavailableException allDown() {
    return new UnavailableException(
      "No server answers, and failFast is set. " + report() + ". " + fixes(),
      Duration.ZERO
    );
  }

  private String fixes() {
    return last
      .values()
      .stream()
      .map(failure -> fix(failure.error))
      .distinct()
      .collect(joining(" "));
  }

  private static String fix(Exception error) {
    if (error instanceof ProtocolException) {
      return "Is that snowflaked's Thrift port (7609 by default), and do both sides use TLS or neither?";
    } else if (error instanceof TlsException) {
      return (
        "Check that the server uses TLS, that its certificate is for that host name and from a CA" +
        " that the client trusts, and whether it wants a client certificate."
      );
    } else if (error instanceof UnsupportedCallException) {
      return "Upgrade the server or this library, whichever is older. A 2010 server only gives single IDs.";
    } else if (error instanceof ServerException) {
      return "See the server's log.";
    } else if (error instanceof UnknownHostException) {
      return "Check the host name and DNS.";
    } else if (error instanceof SocketTimeoutException) {
      return "Is the server stopped, overloaded or behind a firewall, and is that its Thrift port?";
    } else if (error instanceof EOFException) {
      return "If that is a balancer, does it have a healthy backend? If it is a server, see its log.";
    }
    return "Is a server running there? Start one with `snowflaked serve`, or correct the address.";
  }

  private static Duration statedWait(Exception refusal) {
    if (refusal instanceof UnavailableException) {
      return ((UnavailableException) refusal).retryAfter();
    }
    Matcher match = CLOCK_WAIT.matcher(refusal.getMessage());
    return Duration.ofMillis(match.find() ? Long.parseLong(match.group(1)) : 0);
  }

  private static final class Failure {

    Exception error;
    long retryAt;
    long backoff;

    long nextBackoff() {
      backoff = Math.min(Math.max(2 * backoff, BACKOFF_LEAST), BACKOFF_MOST);
      return Clock.jitter(backoff, 0.5);
    }
  }
}
