package snowflaked.client.internal.failover;

import static java.util.Comparator.comparingLong;

import java.io.IOException;
import java.util.Collection;
import java.util.Collections;
import java.util.HashMap;
import java.util.LinkedHashSet;
import java.util.List;
import java.util.Map;
import java.util.Set;
import java.util.concurrent.ThreadLocalRandom;
import java.util.stream.Collectors;
import snowflaked.client.internal.api.Address;

/** The servers that a client knows, their health, and which of them to ask next. */
public final class Servers {

  private static final long AVOID_LEAST = 100 * Clock.MILLISECOND;
  private static final long AVOID_MOST = 2 * Clock.SECOND;
  // Asking a silent server again costs a whole attempt.
  private static final long AVOID_SILENT_LEAST = 15 * Clock.SECOND;
  private static final long AVOID_SILENT_MOST = 60 * Clock.SECOND;
  private static final long PROBE_EVERY = 500 * Clock.MILLISECOND;

  private final List<Address> seeds;
  private final boolean failFast;
  private volatile List<Server> all = List.of();
  private int turn = ThreadLocalRandom.current().nextInt(1 << 20);
  private Server favorite; // of the calls that stay with one server
  private long nextProbeAt;

  public Servers(List<Address> seeds, boolean failFast) {
    this.seeds = List.copyOf(seeds);
    this.failFast = failFast;
    replace(seeds);
  }

  List<Server> all() {
    return all;
  }

  /** Sets the list, and returns it with the seeds, which stay as a last resort. */
  synchronized Set<Address> replace(Collection<Address> listed) {
    Map<Address, Server> known = new HashMap<>();
    all.forEach(server -> known.put(server.address, server));
    Set<Address> addresses = new LinkedHashSet<>(listed);
    Set<Address> listedSet = Set.copyOf(addresses);
    addresses.addAll(seeds);
    all = addresses
      .stream()
      .map(address -> known.computeIfAbsent(address, Server::new))
      .collect(Collectors.toList());
    all.forEach(server -> server.unlistedSeed = !listedSet.contains(server.address));
    return addresses;
  }

  /** Picks a server for an attempt, which must end with {@link #finished}. */
  synchronized Server choose(List<Server> among, boolean stay, long now) {
    Server best = null;
    int first = Math.floorMod(turn++, among.size());
    for (int i = 0; i < among.size(); i++) {
      int index = (first + i) % among.size();
      Server server = among.get(index);
      if (server.avoidUntil <= now && (best == null || rank(server, stay) < rank(best, stay))) {
        best = server;
        turn = index + 1; // else the one after an avoided server would get that server's turns too
      }
    }
    if (best == null) {
      best = Collections.min(among, comparingLong(server -> server.avoidUntil));
    } else if (best.avoidNanos > 0) {
      avoid(best, now); // one call finds out whether it is back, while the others keep away
    }
    if (stay) {
      favorite = best;
    }
    best.inFlight++;
    return best;
  }

  /** Lower is better. */
  private long rank(Server server, boolean stay) {
    long load = stay && server == favorite ? -1 : server.inFlight;
    return server.unlistedSeed ? Integer.MAX_VALUE + load : load;
  }

  /** Whether calls should fail fast, because no address answers. */
  boolean areDown() {
    if (!failFast) {
      return false;
    }
    synchronized (this) {
      return all.stream().allMatch(server -> server.down);
    }
  }

  synchronized boolean isProbeDue(long now) {
    return now >= nextProbeAt;
  }

  /** As {@link #choose} while all are down. Returns null unless it is this call's turn to try one. */
  synchronized Server chooseProbe(long now, long until) {
    if (!isProbeDue(now)) {
      return null;
    }
    nextProbeAt = Math.max(until, now + PROBE_EVERY);
    Server server = Collections.min(all, comparingLong(each -> each.failedAt));
    server.inFlight++;
    return server;
  }

  synchronized void finished(Server server) {
    server.inFlight--;
  }

  /** Forgets a server's failures. */
  void answered(Server server) {
    if (server.lastFailure != null) {
      synchronized (this) {
        server.lastFailure = null;
        server.down = false;
        server.avoidNanos = 0;
        server.avoidUntil = 0;
      }
    }
  }

  /** Avoids a server for twice as long as the last time. {@code silent} says that it timed out. */
  synchronized void failed(Server server, Exception error, boolean silent, long startedAt, long now) {
    // Attempts that were in flight together have met one fault.
    long nanos = startedAt >= server.failedAt ? 2 * server.avoidNanos : server.avoidNanos;
    server.avoidNanos = silent
      ? clamp(nanos, AVOID_SILENT_LEAST, AVOID_SILENT_MOST)
      : clamp(nanos, AVOID_LEAST, AVOID_MOST);
    server.failedAt = now;
    server.lastFailure = error;
    server.down = error instanceof IOException;
    nextProbeAt = now + PROBE_EVERY;
    avoid(server, now);
  }

  /** Avoids a server briefly after an attempt that ended too soon to prove a fault. */
  synchronized void suspect(Server server, Exception error, long now) {
    if (server.lastFailure == null) {
      server.lastFailure = error;
    }
    server.avoidNanos = Math.max(server.avoidNanos, clamp(2 * server.avoidNanos, AVOID_LEAST, AVOID_MOST));
    server.failedAt = now;
    avoid(server, now);
  }

  private static void avoid(Server server, long now) {
    server.avoidUntil = now + Clock.jitter(server.avoidNanos, 0.75);
  }

  private static long clamp(long value, long least, long most) {
    return Math.min(Math.max(value, least), most);
  }
}
