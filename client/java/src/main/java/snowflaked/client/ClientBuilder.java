package snowflaked.client;

import static java.util.Objects.requireNonNull;
import static java.util.stream.Collectors.toList;

import java.nio.file.Path;
import java.time.Duration;
import java.util.Arrays;
import java.util.Collection;
import java.util.List;
import java.util.function.Consumer;
import java.util.function.Supplier;
import javax.net.ssl.SSLContext;
import snowflaked.client.internal.api.Address;
import snowflaked.client.internal.api.Calls;
import snowflaked.client.internal.failover.Caller;
import snowflaked.client.internal.failover.Merger;
import snowflaked.client.internal.failover.Order;
import snowflaked.client.internal.failover.Servers;
import snowflaked.client.internal.failover.Stock;
import snowflaked.client.internal.failover.Timeouts;
import snowflaked.client.internal.io.PemFiles;
import snowflaked.client.internal.io.SocketTransport;
import snowflaked.client.internal.io.Threads;

/**
 * The options of a {@link Client}. A method throws {@link IllegalArgumentException} for a value that is
 * out of range. Every duration must be above zero and at most a day. A builder is not thread-safe.
 */
public final class ClientBuilder {

  private List<Address> servers = List.of(Address.parse("127.0.0.1"));
  private Calls calls = new Calls("java");
  private Duration timeout = Duration.ofSeconds(5);
  private Duration attemptTimeout = Duration.ZERO;
  private int maxConnections = 16;
  private Duration maxConnectionAge = Duration.ofSeconds(60);
  private int prefetch;
  private Duration prefetchMaxAge = Duration.ofSeconds(1);
  private boolean ordered;
  private boolean failFast;
  private boolean discover;
  private boolean tls;
  private SSLContext sslContext;
  private Path tlsCa;
  private Path tlsCertificate;
  private Path tlsKey;
  private Consumer<? super Attempt> onAttempt;

  ClientBuilder() {}

  /**
   * Sets the servers or balancers to call. The default is {@code 127.0.0.1:7609}.
   *
   * @param addresses each {@code HOST}, {@code HOST:PORT} or {@code [IPV6]:PORT}, or several with commas
   * @return this builder
   */
  public ClientBuilder servers(String... addresses) {
    return servers(Arrays.asList(addresses));
  }

  /**
   * Sets the servers or balancers to call.
   *
   * @param addresses as for {@link #servers(String...)}
   * @return this builder
   */
  public ClientBuilder servers(Collection<String> addresses) {
    if (addresses.isEmpty()) {
      throw new IllegalArgumentException("The list of servers is empty. Give at least one HOST:PORT.");
    }
    servers = addresses
      .stream()
      .flatMap(text -> Arrays.stream(text.split(",", -1)))
      .map(Address::parse)
      .collect(toList());
    return this;
  }

  /**
   * Names the application in the servers' quotas, metrics and ledger. The default is {@code java}.
   *
   * @param name a letter, then letters, digits and hyphens, 128 characters at most
   * @return this builder
   * @throws InvalidUserAgentException if the name is not of that form
   */
  public ClientBuilder useragent(String name) {
    calls = new Calls(name);
    return this;
  }

  /**
   * Limits a whole call: queueing, DNS, connecting and every attempt.
   *
   * @param limit 5 seconds by default
   * @return this builder
   */
  public ClientBuilder timeout(Duration limit) {
    timeout = checkDuration("timeout", limit);
    return this;
  }

  /**
   * Limits one attempt on one server. Keep it above the longest wait of any quota.
   *
   * @param limit by default a fifth of the timeout, or half of the time left if there is one address
   * @return this builder
   */
  public ClientBuilder attemptTimeout(Duration limit) {
    attemptTimeout = checkDuration("attemptTimeout", limit);
    return this;
  }

  /**
   * Limits the connections to each address. Each has one request in flight.
   *
   * @param count from 1 to 10,000; 16 by default
   * @return this builder
   */
  public ClientBuilder maxConnections(int count) {
    maxConnections = checkCount("maxConnections", count, 1, 10_000);
    return this;
  }

  /**
   * Sets when a connection is replaced, so that a balancer can choose again.
   *
   * @param age 60 seconds by default; each connection gets up to a quarter less
   * @return this builder
   */
  public ClientBuilder maxConnectionAge(Duration age) {
    maxConnectionAge = checkDuration("maxConnectionAge", age);
    return this;
  }

  /**
   * Makes {@link Client#getId} fetch IDs in batches, and serve later calls from memory. Unused IDs count
   * against the quota, so keep the count below what you use in {@link #prefetchMaxAge}.
   *
   * @param count up to 10,000; the default is 0, for no prefetch
   * @return this builder
   */
  public ClientBuilder prefetch(int count) {
    prefetch = checkCount("prefetch", count, 0, Calls.MAX_BATCH);
    return this;
  }

  /**
   * Sets when prefetched IDs are dropped, which bounds how old the time in an ID can be.
   *
   * @param age 1 second by default
   * @return this builder
   */
  public ClientBuilder prefetchMaxAge(Duration age) {
    prefetchMaxAge = checkDuration("prefetchMaxAge", age);
    return this;
  }

  /**
   * Makes each ID greater than all that this client returned before the call began, even across failover.
   * The client then stays with one server. There is no order between clients.
   *
   * @param enabled false by default
   * @return this builder
   */
  public ClientBuilder ordered(boolean enabled) {
    ordered = enabled;
    return this;
  }

  /**
   * Makes calls throw {@link UnavailableException} at once while no server answers, and not wait out
   * their timeout. One call each half second tries a server again.
   *
   * @param enabled false by default
   * @return this builder
   */
  public ClientBuilder failFast(boolean enabled) {
    failFast = enabled;
    return this;
  }

  /**
   * Treats the servers as seeds, and learns the rest of their cluster from them.
   *
   * @param enabled false by default
   * @return this builder
   */
  public ClientBuilder discover(boolean enabled) {
    discover = enabled;
    return this;
  }

  /**
   * Uses TLS with the JVM's default trust store. The other TLS options turn TLS on by themselves. The
   * server's host name is always checked.
   *
   * @param enabled false by default
   * @return this builder
   */
  public ClientBuilder tls(boolean enabled) {
    tls = enabled;
    return this;
  }

  /**
   * Uses TLS, and trusts only these certificate authorities. The file is read again when it changes.
   *
   * @param file a PEM file
   * @return this builder
   */
  public ClientBuilder tlsCa(Path file) {
    tlsCa = requireNonNull(file, "file");
    return this;
  }

  /**
   * Uses mutual TLS with this client certificate. The files are read again when they change.
   *
   * @param certificate a PEM file with the certificate, then any intermediate ones
   * @param key a PEM file with its private key and no passphrase; it may be the same file
   * @return this builder
   */
  public ClientBuilder tlsCertificate(Path certificate, Path key) {
    tlsCertificate = requireNonNull(certificate, "certificate");
    tlsKey = requireNonNull(key, "key");
    return this;
  }

  /**
   * Uses TLS with your own context, in place of PEM files.
   *
   * @param context an initialized context
   * @return this builder
   */
  public ClientBuilder sslContext(SSLContext context) {
    sslContext = requireNonNull(context, "context");
    return this;
  }

  /**
   * Reports each attempt on a server, for logs and metrics. The hook runs inside the call, on any thread,
   * so it must be quick and thread-safe. An exception from it is logged, and does not fail the call.
   *
   * @param hook receives each attempt when it ends
   * @return this builder
   */
  public ClientBuilder onAttempt(Consumer<? super Attempt> hook) {
    onAttempt = requireNonNull(hook, "hook");
    return this;
  }

  /**
   * Makes a client. It opens no connection and starts no thread before its first call.
   *
   * @return the client
   * @throws TlsException if a PEM file cannot be loaded
   * @throws IllegalStateException if both PEM files and an {@code SSLContext} were given
   */
  public Client build() {
    var threads = new Threads();
    var transport = new SocketTransport(
      maxConnections,
      maxConnectionAge,
      tlsContexts(),
      threads.background()
    );
    var timeouts = new Timeouts(timeout, attemptTimeout);
    var order = new Order(ordered);
    var caller = new Caller(
      new Servers(servers, failFast),
      transport,
      timeouts,
      order,
      hook(),
      threads.background()
    );
    if (discover) {
      caller.discover();
    }
    Calls chosen = calls;
    var merger = new Merger(
      (count, deadline) -> caller.call(count == 1 ? chosen.getId() : chosen.getIds(count), deadline),
      new Stock(prefetch, prefetchMaxAge, order),
      order,
      threads.background()
    );
    return new NetworkClient(chosen, timeouts, order, caller, merger, threads);
  }

  private Caller.Hook hook() {
    Consumer<? super Attempt> hook = onAttempt;
    if (hook == null) {
      return (call, server, nanos, error) -> {};
    }
    return (call, server, nanos, error) ->
      hook.accept(new Attempt(call, server.toString(), Duration.ofNanos(nanos), error));
  }

  /** Returns null for no TLS. */
  private Supplier<SSLContext> tlsContexts() {
    boolean hasFiles = tlsCa != null || tlsCertificate != null;
    SSLContext given = sslContext;
    if (given == null) {
      return tls || hasFiles ? new PemFiles(tlsCa, tlsCertificate, tlsKey) : null;
    }
    if (hasFiles) {
      throw new IllegalStateException(
        "sslContext cannot be used with tlsCa or tlsCertificate. Give one or the other."
      );
    }
    return () -> given;
  }

  private static Duration checkDuration(String name, Duration value) {
    if (value.isNegative() || value.isZero() || value.compareTo(Duration.ofDays(1)) > 0) {
      throw new IllegalArgumentException(name + " must be above zero and at most a day, not " + value + ".");
    }
    return value;
  }

  private static int checkCount(String name, int value, int least, int most) {
    if (value < least || value > most) {
      throw new IllegalArgumentException(
        name + " must be from " + least + " to " + most + ", not " + value + "."
      );
    }
    return value;
  }
}
