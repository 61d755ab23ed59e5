import static java.util.stream.Collectors.joining;

import java.util.Arrays;
import java.util.List;
import org.apache.thrift.TException;
import snowflaked.client.Attempt;
import snowflaked.client.Client;
import snowflaked.client.NotFoundException;
import snowflaked.client.SnowflakedException;

/** Gets an ID and a batch from snowflaked, and looks up a key. */
public final class Example {

  private static final String USAGE =
    "Usage: example HOST:PORT[,...] RING KEY COUNT [unframed] [compact|nonstrict] [multiplexed]";

  public static void main(String[] args) {
    var dialect = List.of(args).subList(Math.min(4, args.length), args.length);
    if (args.length < 4 || !args[3].matches("\\d{1,9}") || !PlainStub.WORDS.containsAll(dialect)) {
      exit(2, USAGE);
    }
    // The JVM replaces what the locale cannot decode, and that would be another key.
    if (args[2].contains("\uFFFD")) {
      exit(2, "Error: the key is not text in this locale. Set LC_ALL=C.UTF-8.");
    }
    try {
      if (dialect.isEmpty()) {
        run(args[0], args[1], args[2], Integer.parseInt(args[3]));
      } else {
        PlainStub.run(args[0], args[1], args[2], Integer.parseInt(args[3]), dialect);
      }
    } catch (NotFoundException e) {
      exit(1, "Not found: " + e.getMessage());
    } catch (SnowflakedException e) {
      exit(2, "Error: " + describe(e));
    } catch (TException | IllegalArgumentException e) {
      exit(2, "Error: " + e.getMessage());
    }
  }

  private static void run(String servers, String ring, String key, int count) {
    // The option ordered makes the batch come after the first ID, whichever server gives it.
    var builder = Client.builder().servers(servers).useragent("example-java").ordered(true);
    try (var client = builder.onAttempt(Example::logFailure).build()) {
      System.out.println("id " + client.getId());
      long[] ids = client.getIds(count);
      System.out.println("ids " + Arrays.stream(ids).mapToObj(Long::toString).collect(joining(" ")));
      System.out.println("owner " + client.lookup(ring, key));
    }
  }

  private static void logFailure(Attempt attempt) {
    attempt.error().ifPresent(e -> System.err.println(attempt.server() + " failed: " + describe(e)));
  }

  private static String describe(Exception error) {
    return error.getClass().getSimpleName().replace("Exception", "") + ": " + error.getMessage();
  }

  private static void exit(int status, String message) {
    System.err.println(message);
    System.exit(status);
  }
}
