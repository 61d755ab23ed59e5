package snowflaked.client.internal.failover;

import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.Executor;
import java.util.concurrent.atomic.AtomicBoolean;
import java.util.function.Consumer;
import java.util.function.Function;
import snowflaked.client.SnowflakedException;
import snowflaked.client.internal.api.Address;
import snowflaked.client.internal.api.Call;
import snowflaked.client.internal.api.Calls;

/** Reads the ring of servers in the background. Calls set it off, so an idle client has no timer. */
final class Discovery {

  private static final long EVERY = 5 * Clock.SECOND;
  private static final long AFTER_FAILURE = Clock.SECOND;

  private final Function<Call<List<String>>, List<String>> caller;
  private final Consumer<List<Address>> onList;
  private final Executor executor;
  private final AtomicBoolean reading = new AtomicBoolean();
  private volatile long startedAt = -EVERY;
  private volatile boolean failedSince;

  Discovery(
    Function<Call<List<String>>, List<String>> caller,
    Consumer<List<Address>> onList,
    Executor executor
  ) {
    this.caller = caller;
    this.onList = onList;
    this.executor = executor;
  }

  void refreshIfDue(long now, boolean failed) {
    if (failed) {
      failedSince = true;
    }
    if (now - startedAt >= (failedSince ? AFTER_FAILURE : EVERY) && reading.compareAndSet(false, true)) {
      startedAt = now;
      failedSince = false;
      executor.execute(this::read);
    }
  }

  private void read() {
    try {
      List<Address> listed = new ArrayList<>();
      for (String name : caller.apply(Calls.listServers())) {
        try {
          listed.add(Address.parse(String.valueOf(name)));
        } catch (IllegalArgumentException e) {
          Caller.LOG.warn("Ignoring a node of the ring of servers: {}", e.getMessage());
        }
      }
      // An empty list more often means that the servers lost their sessions than that all are gone.
      if (!listed.isEmpty()) {
        onList.accept(listed);
      }
    } catch (SnowflakedException e) {
      failedSince = true;
      Caller.LOG.debug("Keeping the last list of servers: {}", e.getMessage());
    } finally {
      reading.set(false);
    }
  }
}
