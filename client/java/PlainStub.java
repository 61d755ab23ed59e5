import static java.util.stream.Collectors.joining;

import java.util.List;
import org.apache.thrift.TException;
import org.apache.thrift.protocol.TBinaryProtocol;
import org.apache.thrift.protocol.TCompactProtocol;
import org.apache.thrift.protocol.TMultiplexedProtocol;
import org.apache.thrift.protocol.TProtocol;
import org.apache.thrift.transport.TSocket;
import org.apache.thrift.transport.TTransport;
import org.apache.thrift.transport.layered.TFramedTransport;
import snowflaked.client.NotFoundException;
import snowflaked.client.internal.api.Address;
import snowflaked.client.internal.thrift.InvalidRequest;
import snowflaked.client.internal.thrift.NotFound;
import snowflaked.client.internal.thrift.Snowflaked;

/**
 * The example's calls on the generated stub, for the dialects that the library does not speak. It borrows
 * the library's stubs; a program of your own generates them with {@code scripts/stubs java}.
 */
final class PlainStub {

  static final List<String> WORDS = List.of("unframed", "compact", "nonstrict", "multiplexed");

  private static final int TIMEOUT_MILLIS = 2000;

  private PlainStub() {}

  /** Prints the answers of the first server that gives all three. */
  static void run(String servers, String ring, String key, int count, List<String> words) throws TException {
    TException failure = null;
    for (String server : servers.split(",", -1)) {
      var address = Address.parse(server);
      try (var socket = new TSocket(address.host(), address.port())) {
        socket.setTimeout(TIMEOUT_MILLIS);
        socket.open();
        var stub = new Snowflaked.Client(protocol(socket, words));
        long id = stub.get_id("example-java");
        String ids = stub.get_ids("example-java", count).stream().map(String::valueOf).collect(joining(" "));
        System.out.println("id " + id + "\nids " + ids + "\nowner " + stub.lookup(ring, key));
        return;
      } catch (NotFound e) {
        throw new NotFoundException(e.getMessage());
      } catch (TException e) {
        if (e instanceof InvalidRequest || e.toString().contains("RateLimited")) {
          throw e; // another server would say the same, or would let the caller evade its quota
        }
        System.err.println(address + " failed: " + e);
        failure = e;
      }
    }
    throw failure;
  }

  private static TProtocol protocol(TSocket socket, List<String> words) throws TException {
    TTransport transport = words.contains("unframed") ? socket : new TFramedTransport(socket);
    boolean strict = !words.contains("nonstrict");
    TProtocol protocol = words.contains("compact")
      ? new TCompactProtocol(transport)
      : new TBinaryProtocol(transport, strict, strict);
    return words.contains("multiplexed") ? new TMultiplexedProtocol(protocol, "Snowflaked") : protocol;
  }
}
