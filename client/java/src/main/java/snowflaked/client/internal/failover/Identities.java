package snowflaked.client.internal.failover;

import static java.util.concurrent.TimeUnit.NANOSECONDS;

import java.io.IOException;
import java.util.ArrayDeque;
import java.util.Deque;
import java.util.List;
import java.util.Set;
import java.util.concurrent.locks.ReentrantLock;
import snowflaked.client.ServerMismatchException;
import snowflaked.client.SnowflakedException;
import snowflaked.client.UnsupportedCallException;
import snowflaked.client.internal.api.Address;
import snowflaked.client.internal.api.Calls;
import snowflaked.client.internal.api.Errors;
import snowflaked.client.internal.thrift.ServerInfo;

/**
 * What each server said of itself, to find two that could issue the same ID.
 *
 * <p>A clash between two descriptions proves nothing yet: the earlier server may have stopped and passed
 * its slot on. So calls for IDs pause while one of them asks again, and fail only if the clash remains.
 */
final class Identities {

  private static final int MAX_KNOWN = 1024;
  private static final int TRIES_THROUGH_BALANCER = 4;

  private final Transport transport;
  private final Deque<Identity> known = new ArrayDeque<>(); // oldest first; guarded by this
  private final ReentrantLock asking = new ReentrantLock();
  private volatile Clash clash;
  private volatile String confirmed; // the message, once a clash has been seen twice
  private volatile long askAgainAt;

  Identities(Transport transport) {
    this.transport = transport;
  }

  /** Describes the server of a new connection. Returns false if {@link #check} must come before an ID. */
  boolean admit(Address address, Transport.Channel channel, long until) throws IOException {
    if (!channel.isIdentified()) {
      try {
        ServerInfo info = channel.send(Calls.describe(), until);
        record(new Identity(address, info));
        if (info.ready) {
          // else it has yet to get its slot
          channel.markIdentified();
        }
      } catch (UnsupportedCallException e) {
        channel.markIdentified(); // a 2010 server cannot say
      }
    }
    return clash == null;
  }

  /** Throws if two servers clash. */
  void check(Timeouts timeouts, long deadline) {
    if (clash == null) {
      return;
    }
    try {
      if (confirmed == null ? asking.tryLock(deadline - Clock.now(), NANOSECONDS) : asking.tryLock()) {
        try {
          if (confirmed == null || Clock.now() >= askAgainAt) {
            settle(timeouts, deadline);
          }
        } finally {
          asking.unlock();
        }
      }
    } catch (InterruptedException e) {
      throw Errors.interrupted();
    }
    String message = confirmed;
    if (message != null) {
      throw new ServerMismatchException(message);
    }
  }

  /** Forgets the servers that have left the list, so that no call waits to ask one of them again. */
  synchronized void retain(Set<Address> addresses) {
    if (known.removeIf(identity -> !addresses.contains(identity.address)) && confirmed == null) {
      clash = anyClash();
    }
  }

  private void settle(Timeouts timeouts, long deadline) {
    for (Clash suspected; (suspected = clash) != null; ) {
      boolean oneAddress = suspected.earlier.address.equals(suspected.later.address);
      // The later one has only just answered, unless the clash is an old one.
      for (Identity identity : confirmed == null
        ? List.of(suspected.earlier)
        : List.of(suspected.earlier, suspected.later)) {
        long now = Clock.now();
        if (now >= deadline) {
          return;
        }
        long until = now + Math.min(timeouts.forAttempt(2, deadline - now), (deadline - now) / 2);
        askAgain(identity, oneAddress ? TRIES_THROUGH_BALANCER : 1, until);
      }
      Clash remaining = clash;
      if (remaining != null && remaining.isBetweenSameServers(suspected)) {
        if (confirmed == null) {
          Caller.LOG.error("{}", remaining.message);
        }
        askAgainAt = Clock.now() + Clock.SECOND;
        confirmed = remaining.message;
        return;
      }
    }
    confirmed = null;
  }

  /** Replaces a description, or forgets it if that server is no longer found at its address. */
  private void askAgain(Identity old, int tries, long until) {
    try {
      for (int i = 0; i < tries; i++) {
        var current = new Identity(
          old.address,
          transport.sendOnNewConnection(old.address, until, Calls.describe())
        );
        record(current);
        if (current.isSameServer(old)) {
          return;
        }
      }
    } catch (IOException | SnowflakedException e) {
      Caller.LOG.debug("{} did not describe itself again: {}", old.address, e.getMessage());
    }
    transport.disconnect(old.address); // if it was only slow, a new connection finds the clash again
    forget(old);
  }

  private synchronized void record(Identity identity) {
    known.removeIf(identity::isSameServer);
    if (known.size() == MAX_KNOWN) {
      known.remove();
    }
    known.add(identity);
    clash = clash == null ? clashWith(identity) : anyClash();
  }

  private synchronized void forget(Identity identity) {
    known.remove(identity);
    clash = anyClash();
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
      String problem = problem(earlier.info, later.info);
      if (problem != null) {
        return new Clash(earlier, later, "The servers " + earlier + " and " + later + " " + problem);
      }
    }
    return null;
  }

  private static String problem(ServerInfo a, ServerInfo b) {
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
  private static final class Identity {

    final Address address;
    final ServerInfo info;

    Identity(Address address, ServerInfo info) {
      this.address = address;
      this.info = info;
    }

    boolean isSameServer(Identity other) {
      return address.equals(other.address) && info.address.equals(other.info.address);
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
