import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.lang.reflect.Proxy;
import java.net.InetSocketAddress;
import java.util.List;
import java.util.function.Function;
import java.util.stream.Collectors;
import java.util.stream.IntStream;
import net.spy.memcached.DefaultHashAlgorithm;
import net.spy.memcached.KetamaNodeLocator;
import net.spy.memcached.MemcachedNode;
import snowflaked.client.Client;

/**
 * Looks keys up on one thread, in a followed ring or in spymemcached's locator for the same nodes.
 *
 * <p>Arguments: a server, a ring, and {@code snowflaked} or {@code spymemcached}. Each line of input is a
 * number of seconds to run for, and is answered with the lookups per second.
 */
public final class RingRace {

  private static final String[] KEYS = IntStream.range(0, 10_000)
    .mapToObj(n -> "key-" + n)
    .toArray(String[]::new);

  private static volatile int matches; // so that the compiler cannot drop the lookups

  private RingRace() {}

  public static void main(String[] args) {
    try (var client = Client.builder().servers(args[0]).build()) {
      var ring = client.followRing(args[1]);
      List<MemcachedNode> nodes = ring.nodes().stream().map(RingRace::node).collect(Collectors.toList());
      var locator = new KetamaNodeLocator(nodes, DefaultHashAlgorithm.KETAMA_HASH);
      for (String key : KEYS) {
        if (!ring.lookup(key).equals(locator.getPrimary(key).toString())) {
          throw new IllegalStateException("The two disagree on " + key + ".");
        }
      }
      Function<String, Object> lookup = "snowflaked".equals(args[2]) ? ring::lookup : locator::getPrimary;
      new BufferedReader(new InputStreamReader(System.in))
        .lines()
        .forEach(seconds -> System.out.println(perSecond(lookup, Double.parseDouble(seconds))));
    }
  }

  private static double perSecond(Function<String, Object> lookup, double seconds) {
    long startedAt = System.nanoTime();
    for (long done = KEYS.length; ; done += KEYS.length) {
      matches = pass(lookup);
      double took = (System.nanoTime() - startedAt) / 1e9;
      if (took >= seconds) {
        return done / took;
      }
    }
  }

  private static int pass(Function<String, Object> lookup) {
    Object first = lookup.apply(KEYS[0]);
    int same = 0;
    for (int i = 1; i < KEYS.length; i++) {
      same += lookup.apply(KEYS[i]) == first ? 1 : 0;
    }
    return same;
  }

  /** A node with an address and no connection. The locator calls it only while it builds its ring. */
  private static MemcachedNode node(String name) {
    String[] parts = name.split(":");
    var address = new InetSocketAddress(parts[0], Integer.parseInt(parts[1]));
    return (MemcachedNode) Proxy.newProxyInstance(
      RingRace.class.getClassLoader(),
      new Class<?>[] { MemcachedNode.class },
      (self, method, arguments) -> {
        switch (method.getName()) {
          case "getSocketAddress":
            return address;
          case "toString":
            return name;
          case "hashCode":
            return name.hashCode();
          case "equals":
            return self == arguments[0];
          default:
            throw new UnsupportedOperationException(method.getName());
        }
      }
    );
  }
}
