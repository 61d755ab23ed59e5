package snowflaked.client.internal.failover;

import java.util.concurrent.atomic.AtomicLong;

/**
 * The highest ID that a caller has been given, if IDs must rise.
 *
 * <p>It counts IDs as they are returned, not as they are fetched. Another call's ID can fall inside a
 * prefetched batch, and then only the part of the batch above it is still of use.
 */
public final class Order {

  private final boolean enabled;
  private final AtomicLong highest = new AtomicLong(Long.MIN_VALUE);

  public Order(boolean enabled) {
    this.enabled = enabled;
  }

  boolean isEnabled() {
    return enabled;
  }

  /** What the IDs of a call that begins now must be above. */
  long floor() {
    return highest.get();
  }

  /** Must be called before the caller can see the ID. */
  public void returning(long id) {
    if (enabled) {
      highest.accumulateAndGet(id, Math::max);
    }
  }
}
