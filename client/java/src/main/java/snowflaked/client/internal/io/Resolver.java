package snowflaked.client.internal.io;

import static java.util.concurrent.TimeUnit.NANOSECONDS;

import java.io.IOException;
import java.net.InetAddress;
import java.net.SocketTimeoutException;
import java.net.UnknownHostException;
import java.util.ArrayList;
import java.util.Collections;
import java.util.List;
import java.util.concurrent.Executor;
import java.util.regex.Pattern;
import snowflaked.client.internal.api.Errors;
import snowflaked.client.internal.failover.Clock;

/** The IPs of one host. All calls share one lookup, which outlives them, and its last good answer. */
final class Resolver {

  private static final long REFRESH = 5 * Clock.SECOND;
  private static final long REFRESH_AFTER_FAILURE = 500 * Clock.MILLISECOND;
  private static final String OCTET = "(25[0-5]|2[0-4]\\d|1\\d\\d|[1-9]?\\d)";
  private static final Pattern LITERAL = Pattern.compile(".*:.*|(" + OCTET + "\\.){3}" + OCTET);

  private final String host;
  private final boolean literal;
  private final Executor executor;

  // Guarded by this.
  private List<InetAddress> ips = List.of();
  private String problem;
  private long lookedUpAt = -REFRESH;
  private boolean failedSince;
  private boolean lookingUp;
  private boolean closed;
  private int turn;

  Resolver(String host, Executor executor) {
    this.host = host;
    this.literal = LITERAL.matcher(host).matches();
    this.executor = executor;
  }

  /** The IPs in the order to try, which rotates. It waits only if there has never been an answer. */
  synchronized List<InetAddress> resolve(long until) throws IOException {
    if (literal) {
      return List.of(InetAddress.getByName(host));
    }
    if (!lookingUp && Clock.now() - lookedUpAt >= (failedSince ? REFRESH_AFTER_FAILURE : REFRESH)) {
      executor.execute(this::lookUp);
      lookingUp = true;
    }
    while (ips.isEmpty()) {
      long left = until - Clock.now();
      if (closed) {
        throw Errors.closed();
      } else if (!lookingUp) {
        throw new UnknownHostException("the DNS lookup failed (" + problem + ")");
      } else if (left <= 0) {
        throw new SocketTimeoutException("the DNS lookup timed out");
      }
      try {
        NANOSECONDS.timedWait(this, left);
      } catch (InterruptedException e) {
        throw Errors.interrupted();
      }
    }
    List<InetAddress> rotated = new ArrayList<>(ips);
    Collections.rotate(rotated, -Math.floorMod(turn++, ips.size()));
    return rotated;
  }

  /** Notes that the host failed, perhaps because it has moved. */
  synchronized void suspect() {
    failedSince = true;
  }

  synchronized void close() {
    closed = true;
    notifyAll();
  }

  private void lookUp() {
    try {
      finish(List.of(InetAddress.getAllByName(host)), null);
    } catch (UnknownHostException | RuntimeException e) {
      finish(null, e.getMessage());
    }
  }

  private synchronized void finish(List<InetAddress> answer, String failure) {
    if (answer != null) {
      ips = answer;
    }
    problem = failure;
    failedSince = answer == null;
    lookedUpAt = Clock.now();
    lookingUp = false;
    notifyAll();
  }
}
