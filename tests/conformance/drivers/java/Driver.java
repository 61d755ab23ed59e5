import static java.nio.charset.StandardCharsets.UTF_8;
import static java.util.concurrent.TimeUnit.MILLISECONDS;
import static java.util.stream.Collectors.toList;

import java.io.BufferedReader;
import java.io.FileDescriptor;
import java.io.FileOutputStream;
import java.io.IOException;
import java.io.InputStreamReader;
import java.io.PrintStream;
import java.nio.file.Path;
import java.time.Duration;
import java.time.Instant;
import java.util.ArrayDeque;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.Deque;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.concurrent.Callable;
import java.util.concurrent.CancellationException;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import java.util.concurrent.TimeoutException;
import java.util.concurrent.atomic.AtomicInteger;
import org.apache.thrift.protocol.TBinaryProtocol;
import org.apache.thrift.transport.TSocket;
import org.apache.thrift.transport.layered.TFramedTransport;
import snowflaked.client.Attempt;
import snowflaked.client.Client;
import snowflaked.client.ClientBuilder;
import snowflaked.client.FollowedRing;
import snowflaked.client.IdLayout;
import snowflaked.client.RateLimitedException;
import snowflaked.client.SnowflakedException;
import snowflaked.client.UnavailableException;
import snowflaked.client.internal.api.Address;
import snowflaked.client.internal.thrift.Snowflaked;

/** Uses the Java library as ../README.md describes. */
public final class Driver {

  private static final PrintStream OUT = new PrintStream(
    new FileOutputStream(FileDescriptor.out),
    false,
    UTF_8
  );
  private static final Map<String, String> KINDS = Map.of(
    "InvalidUserAgent",
    "InvalidUserAgentError",
    "Protocol",
    "ProtocolError",
    "Tls",
    "TlsError",
    "Server",
    "ServerError",
    "Cancellation",
    "Cancelled",
    "NumberFormat",
    "InvalidRequest"
  );

  private final Map<String, String> options = new HashMap<>();
  private final Deque<String> attempts = new ArrayDeque<>();
  private final Map<String, FollowedRing> rings = new ConcurrentHashMap<>();
  private final Map<String, AtomicInteger> changes = new ConcurrentHashMap<>();
  private final Client client;
  private final ExecutorService threads = Executors.newCachedThreadPool(work -> {
    var thread = new Thread(work);
    thread.setDaemon(true);
    return thread;
  });

  private Driver(String[] args) {
    for (String arg : args) {
      String[] pair = arg.split("=", 2);
      options.put(pair[0], pair[1]);
    }
    ClientBuilder builder = Client.builder().onAttempt(this::record);
    options.forEach((name, value) -> set(builder, name, value));
    client = builder.build();
  }

  public static void main(String[] args) throws IOException {
    Driver driver;
    try {
      driver = new Driver(args);
    } catch (IllegalArgumentException | SnowflakedException e) {
      System.err.println(e.getMessage());
      System.exit(2);
      return;
    }
    OUT.println("ready");
    var input = new BufferedReader(new InputStreamReader(System.in, UTF_8));
    input.lines().forEach(line -> driver.threads.execute(() -> driver.answer(line)));
  }

  private void set(ClientBuilder builder, String name, String value) {
    Map<String, Runnable> setters = Map.ofEntries(
      Map.entry("servers", () -> builder.servers(value)),
      Map.entry("useragent", () -> builder.useragent(value)),
      Map.entry("timeout_ms", () -> builder.timeout(millis(value))),
      Map.entry("attempt_timeout_ms", () -> builder.attemptTimeout(millis(value))),
      Map.entry("max_connections", () -> builder.maxConnections(Integer.parseInt(value))),
      Map.entry("max_connection_age_ms", () -> builder.maxConnectionAge(millis(value))),
      Map.entry("prefetch", () -> builder.prefetch(Integer.parseInt(value))),
      Map.entry("prefetch_max_age_ms", () -> builder.prefetchMaxAge(millis(value))),
      Map.entry("tls_ca", () -> builder.tlsCa(Path.of(value))),
      Map.entry("tls_cert", () ->
        builder.tlsCertificate(Path.of(value), Path.of(options.getOrDefault("tls_key", value)))
      ),
      Map.entry("tls_key", () ->
        builder.tlsCertificate(Path.of(options.getOrDefault("tls_cert", value)), Path.of(value))
      ),
      Map.entry("ordered", () -> builder.ordered("1".equals(value))),
      Map.entry("fail_fast", () -> builder.failFast("1".equals(value))),
      Map.entry("discover", () -> builder.discover("1".equals(value)))
    );
    setters.get(name).run();
  }

  private static Duration millis(String value) {
    return Duration.ofMillis(Long.parseLong(value));
  }

  private void answer(String line) {
    List<String> words = List.of(line.split("\t", -1));
    var reply = new StringBuilder(words.get(0));
    try {
      List<?> values = run(words.get(1), words.subList(2, words.size()));
      reply.append("\tok");
      values.forEach(value -> reply.append('\t').append(value));
    } catch (Exception e) {
      reply.append("\terror\t").append(describe(e instanceof ExecutionException ? e.getCause() : e));
    }
    OUT.println(reply);
  }

  private static String describe(Throwable error) {
    Duration wait = Duration.ZERO;
    if (error instanceof RateLimitedException) {
      wait = ((RateLimitedException) error).retryAfter();
    } else if (error instanceof UnavailableException) {
      wait = ((UnavailableException) error).retryAfter();
    }
    String kind = error.getClass().getSimpleName().replace("Exception", "");
    String message = String.valueOf(error.getMessage()).replaceAll("\\s", " ");
    return String.join("\t", KINDS.getOrDefault(kind, kind), Long.toString(wait.toMillis()), message);
  }

  private List<?> run(String command, List<String> args) throws Exception {
    switch (command) {
      case "id":
        return List.of(args.isEmpty() ? client.getId() : getIdWithin(Long.parseLong(args.get(0))));
      case "ids":
        return boxed(client.getIds(Integer.parseInt(args.get(0))));
      case "counter_id":
        return List.of(client.getCounterId(args.get(0)));
      case "counter_ids":
        return boxed(client.getCounterIds(args.get(0), Integer.parseInt(args.get(1))));
      case "lookup":
        return List.of(client.lookup(args.get(0), args.get(1)));
      case "lookup_many":
        return client.lookupMany(args.get(0), args.subList(1, args.size()));
      case "replicas":
        return client.lookupReplicas(args.get(0), args.get(1), Integer.parseInt(args.get(2)));
      case "decode":
        var parts = IdLayout.DEFAULT.decode(Long.parseLong(args.get(0)));
        return List.of(
          parts.timestamp().toEpochMilli(),
          parts.datacenterId(),
          parts.workerId(),
          parts.sequence()
        );
      case "bounds":
        var range = IdLayout.DEFAULT.bounds(
          Instant.EPOCH.plus(millis(args.get(0))),
          Instant.EPOCH.plus(millis(args.get(1)))
        );
        return List.of(range.min(), range.max());
      case "attempts":
        return takeAttempts();
      case "close":
        return List.of(closeAndCountThreads());
      case "rate":
        int callers = Integer.parseInt(args.get(1));
        Duration time = millis(args.get(2));
        return List.of(
          "stub".equals(args.get(0)) ? stubRate(callers, time) : rate(client::getId, callers, time)
        );
      default:
        return runOnRing(command, args.get(0), args.subList(1, args.size()));
    }
  }

  private List<?> runOnRing(String command, String ring, List<String> args) throws Exception {
    switch (command) {
      case "follow":
        var count = new AtomicInteger();
        changes.put(ring, count);
        rings.put(ring, client.followRingAsync(ring, changed -> count.incrementAndGet()).get());
        return List.of();
      case "unfollow":
        rings.remove(ring).close();
        return List.of();
      case "local":
        return args.size() == 1
          ? List.of(rings.get(ring).lookup(args.get(0)))
          : rings.get(ring).lookupMany(args);
      case "local_replicas":
        return rings.get(ring).lookupReplicas(args.get(0), Integer.parseInt(args.get(1)));
      case "changes":
        return List.of(changes.get(ring));
      default:
        throw new IllegalArgumentException("There is no command " + command + ".");
    }
  }

  private static List<Long> boxed(long[] values) {
    return Arrays.stream(values).boxed().collect(toList());
  }

  private long getIdWithin(long millis) throws InterruptedException, ExecutionException {
    Future<Long> id = client.getIdAsync();
    try {
      return id.get(millis, MILLISECONDS);
    } catch (TimeoutException e) {
      id.cancel(true);
      throw new CancellationException("The caller gave up.");
    }
  }

  private synchronized void record(Attempt attempt) {
    if (attempts.size() == 10_000) {
      attempts.remove();
    }
    attempts.add(
      String.join(" ", attempt.call(), attempt.server(), attempt.error().isEmpty() ? "ok" : "failed")
    );
  }

  private synchronized List<String> takeAttempts() {
    List<String> seen = new ArrayList<>(attempts);
    attempts.clear();
    return seen;
  }

  private long closeAndCountThreads() throws InterruptedException {
    long giveUpAt = System.nanoTime() + Duration.ofSeconds(2).toNanos();
    client.close();
    while (true) {
      long left = Thread.getAllStackTraces()
        .keySet()
        .stream()
        .filter(thread -> thread.getName().startsWith("snowflaked"))
        .count();
      if (left == 0 || System.nanoTime() > giveUpAt) {
        return left;
      }
      Thread.sleep(20);
    }
  }

  private long stubRate(int callers, Duration time) throws Exception {
    var address = Address.parse(options.get("servers").split(",")[0]);
    String useragent = options.getOrDefault("useragent", "java");
    try (var socket = new TSocket(address.host(), address.port())) {
      socket.open();
      var stub = new Snowflaked.Client(new TBinaryProtocol(new TFramedTransport(socket)));
      Callable<Long> getId = () -> {
        synchronized (stub) {
          return stub.get_id(useragent);
        }
      };
      return rate(getId, callers, time);
    }
  }

  /** Counts only the IDs that came in time: callers queued for the stub's lock finish later. */
  private long rate(Callable<Long> getId, int callers, Duration time) throws Exception {
    long end = System.nanoTime() + time.toNanos();
    List<Future<Long>> counts = new ArrayList<>();
    for (int i = 0; i < callers; i++) {
      counts.add(
        threads.submit(() -> {
          long count = 0;
          for (getId.call(); System.nanoTime() < end; getId.call()) {
            count++;
          }
          return count;
        })
      );
    }
    long total = 0;
    for (Future<Long> count : counts) {
      total += count.get();
    }
    return total;
  }
}
