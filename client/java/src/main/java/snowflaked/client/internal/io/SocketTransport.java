package snowflaked.client.internal.io;

import static java.util.stream.Collectors.toSet;

import java.io.IOException;
import java.net.InetAddress;
import java.net.SocketTimeoutException;
import java.nio.channels.UnsupportedAddressTypeException;
import java.time.Duration;
import java.util.Map;
import java.util.Set;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.Executor;
import java.util.function.Supplier;
import javax.net.ssl.SSLContext;
import snowflaked.client.internal.api.Address;
import snowflaked.client.internal.api.Call;
import snowflaked.client.internal.failover.Transport;

/** Framed binary Thrift over TCP or TLS, with a pool for each address. */
public final class SocketTransport implements Transport {

  private final int maxConnections;
  private final long maxAgeNanos;
  private final Supplier<SSLContext> tls;
  private final Executor executor;
  private final Watchdog watchdog;
  private final Map<Address, Pool> pools = new ConcurrentHashMap<>();
  private final Map<String, Resolver> resolvers = new ConcurrentHashMap<>();

  /** {@code tls} is null for plain TCP. */
  public SocketTransport(int maxConnections, Duration maxAge, Supplier<SSLContext> tls, Executor executor) {
    this.maxConnections = maxConnections;
    this.maxAgeNanos = maxAge.toNanos();
    this.tls = tls;
    this.executor = executor;
    this.watchdog = new Watchdog(executor);
    WarmUp.run();
  }

  @Override
  public <T> T exchange(Address address, long until, Exchange<T> exchange) throws IOException {
    Pool pool = pools.get(address);
    if (pool == null) {
      pool = pools.computeIfAbsent(address, key ->
        new Pool(by -> dial(key, by), maxConnections, maxAgeNanos)
      );
    }
    try {
      return pool.exchange(until, exchange);
    } catch (IOException e) {
      resolver(address).suspect();
      throw e;
    }
  }

  @Override
  public <T> T sendOnNewConnection(Address address, long until, Call<T> call) throws IOException {
    Connection connection = dial(address, until);
    try {
      return connection.send(call, until);
    } finally {
      connection.close();
    }
  }

  @Override
  public void retain(Set<Address> addresses) {
    pools.forEach((address, pool) -> {
      if (!addresses.contains(address)) {
        pools.remove(address);
        pool.retire();
      }
    });
    resolvers.keySet().retainAll(addresses.stream().map(Address::host).collect(toSet()));
  }

  @Override
  public void close() {
    watchdog.close();
    resolvers.values().forEach(Resolver::close);
  }

  /** Tries each of the host's IPs, since {@code localhost} often has one where nothing listens. */
  private Connection dial(Address address, long until) throws IOException {
    IOException failure = null;
    for (InetAddress ip : resolver(address).resolve(until)) {
      try {
        return Connection.open(address, ip, tls == null ? null : tls.get(), watchdog, until);
      } catch (SocketTimeoutException e) {
        throw e;
      } catch (IOException e) {
        failure = e;
      } catch (UnsupportedAddressTypeException e) {
        failure = failure != null ? failure : new IOException("this JVM has no IPv6", e);
      }
    }
    throw failure;
  }

  private Resolver resolver(Address address) {
    return resolvers.computeIfAbsent(address.host(), host -> new Resolver(host, executor));
  }
}
