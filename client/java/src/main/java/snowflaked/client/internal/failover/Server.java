package snowflaked.client.internal.failover;

import snowflaked.client.internal.api.Address;

/** One address, which may be a balancer's, and its health. {@link Servers} guards the fields. */
final class Server {

  final Address address;
  boolean unlistedSeed;
  int inFlight;
  long avoidNanos; // 0 while it is healthy
  long avoidUntil;
  long failedAt;
  boolean down; // its last failure was no answer at all
  volatile Exception lastFailure; // null while it is healthy

  Server(Address address) {
    this.address = address;
  }
}
