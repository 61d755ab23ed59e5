package snowflaked.client.internal.failover;

import java.time.Duration;

/** Prefetched IDs. Its {@link Merger} guards it. */
public final class Stock {

  static final long EMPTY = -1;

  private final int batchSize;
  private final long maxAgeNanos;
  private final Order order;
  private long[] ids = {};
  private int next;
  private long staleAt;

  public Stock(int batchSize, Duration maxAge, Order order) {
    this.batchSize = batchSize;
    this.maxAgeNanos = maxAge.toNanos();
    this.order = order;
  }

  int batchSize() {
    return batchSize;
  }

  /** Keeps what is left of a batch. No ID in it is older than {@code askedAt}. */
  void refill(long[] batch, int used, long askedAt) {
    if (used < batch.length) {
      ids = batch;
      next = used;
      staleAt = askedAt + maxAgeNanos;
    }
  }

  /** A fresh ID that keeps the order, or {@link #EMPTY}. */
  long take() {
    while (next < ids.length && Clock.now() < staleAt) {
      long id = ids[next++];
      if (id > order.floor()) {
        order.returning(id);
        return id;
      }
    }
    return EMPTY;
  }
}
