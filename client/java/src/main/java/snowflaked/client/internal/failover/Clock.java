package snowflaked.client.internal.failover;

import java.util.concurrent.ThreadLocalRandom;

/** Monotonic time. Every time and deadline in the internal packages is in these nanoseconds. */
public final class Clock {

  public static final long MILLISECOND = 1_000_000;
  public static final long SECOND = 1000 * MILLISECOND;
  public static final long NEVER = Long.MAX_VALUE;

  private static final long ORIGIN = System.nanoTime() - 1;

  private Clock() {}

  /** Always above zero, so times can be compared directly and 0 is in the past. */
  public static long now() {
    return System.nanoTime() - ORIGIN;
  }

  /** A random time from that share of {@code nanos} to all of it, so that clients do not act in step. */
  public static long jitter(long nanos, double leastShare) {
    return (long) (nanos * ThreadLocalRandom.current().nextDouble(leastShare, 1));
  }
}
