package snowflaked.client.internal.failover;

import java.math.BigDecimal;
import java.time.Duration;

/** How long a call and each of its attempts may take. */
public final class Timeouts {

  private final long callNanos;
  private final long attemptNanos;

  /** An {@code attempt} of zero means the default. */
  public Timeouts(Duration call, Duration attempt) {
    this.callNanos = call.toNanos();
    this.attemptNanos = attempt.toNanos();
  }

  public long newDeadline() {
    return Clock.now() + callNanos;
  }

  long forAttempt(int addresses, long nanosLeft) {
    if (attemptNanos > 0) {
      return attemptNanos;
    }
    // A lone address may be one server that holds the call for a quota, and then a retry only does harm. Or
    // it may be a balancer with a frozen server, and then only a retry helps. Each gets half the time.
    return addresses > 1 ? callNanos / 5 : Math.max(nanosLeft / 2, callNanos / 5);
  }

  /** How long a server has to describe itself again. A frozen one must leave time for the call. */
  long forAskingAgain() {
    return Math.min(forAttempt(2, callNanos), callNanos / 2);
  }

  /** The call's timeout, for messages. */
  @Override
  public String toString() {
    return BigDecimal.valueOf(callNanos, 9).stripTrailingZeros().toPlainString() + " s";
  }
}
