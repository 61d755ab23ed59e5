package snowflaked.client.internal.failover;

import java.util.function.BooleanSupplier;
import java.util.function.Consumer;
import snowflaked.client.ClientClosedException;
import snowflaked.client.SnowflakedException;
import snowflaked.client.internal.api.Calls;
import snowflaked.client.internal.api.Errors;
import snowflaked.client.internal.api.RingCopy;
import snowflaked.client.internal.placement.Table;

/** Polls one ring, and decides which of the servers' copies to use. */
public final class Follower {

  private static final long POLL_EVERY = 500 * Clock.MILLISECOND;
  private static final long CONFIRMED_FOR = 5 * Clock.SECOND;

  private final String ring;
  private RingCopy held;
  private long confirmedAt = Clock.now();

  public Follower(String ring, RingCopy first) {
    this.ring = ring;
    this.held = first;
  }

  /** Returns once it is no longer wanted, or the client is closed. */
  public void run(Caller caller, Timeouts timeouts, BooleanSupplier wanted, Consumer<Table> onChange) {
    boolean failing = false;
    while (true) {
      // Without jitter, two rings could take two servers in turn, and each always ask the same one.
      caller.sleep(Clock.jitter(POLL_EVERY, 0.8));
      if (!wanted.getAsBoolean()) {
        return;
      }
      try {
        if (update(caller.call(Calls.getRingPoints(ring, held.table), timeouts.newDeadline()))) {
          onChange.accept(held.table);
        }
        failing = false;
      } catch (ClientClosedException e) {
        return;
      } catch (SnowflakedException e) {
        if (!failing) {
          Caller.LOG.warn("Keeping the last copy of the ring {}. {}", Errors.quote(ring), e.getMessage());
        }
        failing = true;
      }
    }
  }

  /** Returns whether the table is now another. */
  private boolean update(RingCopy seen) {
    long now = Clock.now();
    boolean differs = seen.table != held.table;
    boolean older = seen.changedMillis < held.changedMillis;
    if (differs && older && now - confirmedAt < CONFIRMED_FOR) {
      return false; // that server may be cut off
    }
    if (differs || !older) {
      held = seen;
    }
    confirmedAt = now;
    return differs;
  }
}
