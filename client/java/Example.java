import static java.util.stream.Collectors.joining;

import java.time.Duration;
import java.util.List;
import org.apache.thrift.TException;
import org.apache.thrift.protocol.TBinaryProtocol;
import org.apache.thrift.protocol.TCompactProtocol;
import org.apache.thrift.protocol.TMultiplexedProtocol;
import org.apache.thrift.protocol.TProtocol;
import org.apache.thrift.transport.layered.TFramedTransport;
import snowflaked.NotFound;

/** Gets an ID and a batch from snowflaked, and looks up a key. */
public final class Example {
  private static final String USAGE =
      "Usage: example HOST:PORT[,...] RING KEY COUNT [unframed] [compact|nonstrict] [multiplexed]";
  private static final List<String> WORDS = List.of("unframed", "compact", "nonstrict", "multiplexed");
  private static final String USERAGENT = "example-java";

  public static void main(String[] args) {
    var words = List.of(args).subList(Math.min(4, args.length), args.length);
    if (args.length < 4 || !args[3].matches("\\d{1,9}") || !WORDS.containsAll(words)) exit(2, USAGE);
    var addresses = List.of(args[0].split(","));
    String ring = args[1], key = args[2];
    int count = Integer.parseInt(args[3]);
    // The JVM replaces what the locale cannot decode, and that would be another key.
    if (key.contains("\uFFFD")) exit(2, "Error: the key is not text in this locale. Set LC_ALL=C.UTF-8.");

    try (var servers = new Failover(addresses, Duration.ofSeconds(2), dialect(words))) {
      long id = servers.call(client -> client.get_id(USERAGENT));
      System.out.println("id " + id);

      List<Long> ids = servers.call(client -> client.get_ids(USERAGENT, count));
      System.out.println("ids " + ids.stream().map(String::valueOf).collect(joining(" ")));

      String owner = servers.call(client -> client.lookup(ring, key));
      System.out.println("owner " + owner);
    } catch (NotFound error) {
      exit(1, "Not found: " + error.getMessage());
    } catch (TException | IllegalArgumentException error) {
      exit(2, "Error: " + error.getMessage());
    }
  }

  private static Failover.Dialect dialect(List<String> words) {
    boolean strict = !words.contains("nonstrict");
    return socket -> {
      var transport = words.contains("unframed") ? socket : new TFramedTransport(socket);
      TProtocol protocol =
          words.contains("compact")
              ? new TCompactProtocol(transport)
              : new TBinaryProtocol(transport, strict, strict);
      return words.contains("multiplexed") ? new TMultiplexedProtocol(protocol, "Snowflaked") : protocol;
    };
  }

  private static void exit(int status, String message) {
    System.err.println(message);
    System.exit(status);
  }
}
