package snowflaked.client.internal.failover;

import static java.util.concurrent.TimeUnit.NANOSECONDS;

import java.io.IOException;
import java.util.ArrayDeque;
import java.util.Deque;
import java.util.List;
import java.util.Objects;
import java.util.Set;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.Executor;
import java.util.function.Predicate;
import snowflaked.client.ServerMismatchException;
import snowflaked.client.SnowflakedException;
import snowflaked.client.UnsupportedCallException;
import snowflaked.client.internal.api.Address;
import snowflaked.client.internal.api.Call.Takes;
import snowflaked.client.internal.api.Calls;
import snowflaked.client.internal.api.Errors;
import snowflaked.client.internal.thrift.ServerInfo;

/**
 * What each server said of itself, to find two that could issue the same ID. A second instance finds two
 * whose counters could give the same number.
 *
 * <p>A clash between two descriptions proves nothing yet: the earlier server may have stopped and passed
 * its slot on. So calls pause while it is asked again, and fail only if the clash remains. A server that does
 * not answer is forgotten, and no reply of its is used until it has been described and judged again.
 */
final class Identities {

  private static final int MAX_KNOWN = 1024;
  private static final int TRIES_THROUGH_BALANCER = 4;
  private static final Identity CANNOT_SAY = new Identity(null, null); // a 2010 server

  private final Takes takes;
  private final Transport transport;
  private final Timeouts timeouts;
  private final Executor executor;

  // Guarded by this.
  private final Deque<Identity> known = new ArrayDeque<>(); // oldest first
  private volatile Clash clash;
  private String confirmed; // the message, once a clash has been seen twice
  private long askAgainAt;
  private CountDownLatch settled = new CountDownLatch(0);

  Identities(Takes takes, Transport transport, Timeouts timeouts, Executor executor) {
    this.takes = takes;
    this.transport = transport;
    this.timeouts = timeouts;
    this.executor = executor;
  }

  /** Runs an exchange that takes IDs or numbers. Returns null if {@link #check} must come first. */
  <T> T guard(Address address, Transport.Channel channel, long until, Transport.Exchange<T> exchange)
    throws IOException {
    if (!admit(address, channel, until, false)) {
      return null;
    }
    T answer = exchange.over(channel);
    // The server may have become ready since it was described, or been replaced while its reply was held up.
    return admit(address, channel, until, true) ? answer : null;
  }

  /** Throws if two servers clash. It may return at the deadline with the question still open. */
  void check(long deadline) {
    if (clash == null) {
      return;
    }
    try {
      startSettling().await(deadline - Clock.now(), NANOSECONDS);
    } catch (InterruptedException e) {
      throw Errors.interrupted();
    }
    synchronized (this) {
      if (confirmed != null) {
        throw new ServerMismatchException(confirmed);
      }
    }
  }

  /** Forgets the servers that have left the list, so that no call waits to ask one of them again. */
  void retain(Set<Address> addresses) {
    forget(identity -> !addresses.contains(identity.address));
  }

  /** Describes the server unless that has been done. {@code gave} says that it has just replied. */
  private boolean admit(Address address, Transport.Channel channel, long until, boolean gave)
    throws IOException {
    // The clash is read first, because it ends only after a server has been forgotten.
    boolean clear = clash == null;
    Identity identity = channel.peer().described.get(takes);
    if (identity != null && !identity.forgotten) {
      return clear;
    }
    try {
      ServerInfo info = channel.send(Calls.describe(), until);
      // A server that is starting has yet to get its slot, or to learn its cluster.
      boolean complete = info.ready || (takes == Takes.NUMBERS && info.isSetCluster_id());
      if (complete || gave || takes == Takes.IDS) {
        identity = record(new Identity(address, info));
      }
      channel.peer().described.put(takes, complete ? identity : null);
    } catch (UnsupportedCallException e) {
      identity = CANNOT_SAY;
      channel.peer().described.put(takes, identity);
    }
    return clash == null && !(gave && identity.forgotten);
  }

  /**
   * Returns what to wait for. The servers are asked in the background, or a caller with little time left
   * would take one that clashes for one that is gone.
   */
  private synchronized CountDownLatch startSettling() {
    boolean running = settled.getCount() > 0;
    if (confirmed != null && (running || Clock.now() < askAgainAt)) {
      return new CountDownLatch(0);
    }
    if (!running) {
      var done = new CountDownLatch(1);
      boolean again = confirmed != null;
      executor.execute(() -> {
        try {
          settle(again);
        } finally {
          done.countDown();
        }
      });
      settled = done;
    }
    return settled;
  }

  private void settle(boolean again) {
    for (Clash suspected; (suspected = clash) != null; ) {
      int tries = suspected.earlier.address.equals(suspected.later.address) ? TRIES_THROUGH_BALANCER : 1;
      askAgain(suspected.earlier, tries);
      if (again) {
        askAgain(suspected.later, tries); // else it has only just answered
      }
      if (confirm(suspected)) {
        return;
      }
    }
  }

  private synchronized boolean confirm(Clash suspected) {
    if (clash == null || !clash.isBetweenSameServers(suspected)) {
      return false;
    }
    if (confirmed == null) {
      Caller.LOG.error("{}", clash.message);
    }
    confirmed = clash.message;
    askAgainAt = Clock.now() + Clock.SECOND;
    return true;
  }

  /** Replaces a description, or forgets it if that server is no longer found at its address. */
  private void askAgain(Identity old, int tries) {
    long until = Clock.now() + timeouts.forAskingAgain();
    try {
      for (int i = 0; i < tries; i++) {
        ServerInfo info = transport.sendOnNewConnection(old.address, until, Calls.describe());
        if (record(new Identity(old.address, info)).isSameServer(old)) {
          return;
        }
      }
    } catch (IOException | SnowflakedException e) {
      Caller.LOG.debug("{} did not describe itself again: {}", old.address, e.getMessage());
    }
    forget(old::equals);
  }

  /** Returns the identity that is kept. If nothing has changed, other connections already hold it. */
  private synchronized Identity record(Identity heard) {
    Identity identity = known.stream().filter(heard::isUnchanged).findAny().orElse(heard);
    known.remove(identity);
    Identity oldest = known.size() == MAX_KNOWN ? known.peek() : null;
    known.add(identity);
    forget(other -> other == oldest || (other != identity && other.isSameServer(identity)));
    setClash(clash == null ? clashWith(identity) : anyClash());
    return identity;
  }

  private synchronized void forget(Predicate<Identity> gone) {
    known
      .stream()
      .filter(gone)
      .forEach(identity -> identity.forgotten = true);
    if (known.removeIf(gone) && clash != null) {
      setClash(anyClash());
    }
  }

  private void setClash(Clash found) {
    clash = found;
    if (found == null) {
      confirmed = null;
    }
  }

  private Clash anyClash() {
    for (Identity identity : known) {
      Clash found = clashWith(identity);
      if (found != null) {
        return found;
      }
    }
    return null;
  }

  /** The first clash with an earlier description, or null. */
  private Clash clashWith(Identity later) {
    for (Identity earlier : known) {
      if (earlier == later) {
        break;
      }
      String problem =
        takes == Takes.IDS ? forIds(earlier.info, later.info) : forNumbers(earlier.info, later.info);
      if (problem != null) {
        return new Clash(earlier, later, "The servers " + earlier + " and " + later + " " + problem);
      }
    }
    return null;
  }

  private static String forNumbers(ServerInfo a, ServerInfo b) {
    if (a.address.equals(b.address) || (a.isSetCluster_id() && a.cluster_id.equals(b.cluster_id))) {
      return null;
    }
    return (
      "are not in one cluster, so their counters can give the same number. Join both to one ZooKeeper" +
      " cluster, or call only one of them for counters."
    );
  }

  private static String forIds(ServerInfo a, ServerInfo b) {
    if (!a.layout.equals(b.layout)) {
      return (
        "differ in layout, so their IDs could collide: " +
        a.layout +
        " and " +
        b.layout +
        ". Start them with the same layout and epoch, or call only one of them."
      );
    }
    boolean oneSlot =
      a.isSetWorker_id() &&
      b.isSetWorker_id() &&
      a.datacenter_id == b.datacenter_id &&
      a.worker_id == b.worker_id;
    if (oneSlot && a.ready && b.ready && !a.address.equals(b.address)) {
      return (
        "both hold slot " +
        a.datacenter_id +
        "-" +
        a.worker_id +
        " (datacenter and worker ID), so they can issue the same ID. Stop one, and give it another" +
        " --worker-id or join both to one ZooKeeper cluster."
      );
    }
    return null;
  }

  /** A server's description, and the address at which the client reached it. */
  static final class Identity {

    final Address address;
    final ServerInfo info;
    volatile boolean forgotten;

    Identity(Address address, ServerInfo info) {
      this.address = address;
      this.info = info;
    }

    boolean isSameServer(Identity other) {
      return address.equals(other.address) && info.address.equals(other.info.address);
    }

    boolean isUnchanged(Identity other) {
      return isSameServer(other) && claims().equals(other.claims());
    }

    private List<Object> claims() {
      int worker = info.isSetWorker_id() ? info.worker_id : -1;
      return List.of(info.layout, info.ready, info.datacenter_id, worker, Objects.toString(info.cluster_id));
    }

    @Override
    public String toString() {
      String dialed = address.toString();
      return dialed.equals(info.address)
        ? dialed
        : dialed + " (advertised as " + Errors.quote(info.address) + ")";
    }
  }

  private static final class Clash {

    final Identity earlier;
    final Identity later;
    final String message;

    Clash(Identity earlier, Identity later, String message) {
      this.earlier = earlier;
      this.later = later;
      this.message = message;
    }

    boolean isBetweenSameServers(Clash other) {
      return other.involves(earlier) && other.involves(later);
    }

    private boolean involves(Identity identity) {
      return earlier.isSameServer(identity) || later.isSameServer(identity);
    }
  }
}
