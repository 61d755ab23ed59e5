package snowflaked.client.internal.io;

import java.io.IOException;
import java.nio.channels.SocketChannel;
import org.apache.thrift.TException;
import org.apache.thrift.protocol.TBinaryProtocol;
import org.apache.thrift.transport.TMemoryBuffer;
import org.apache.thrift.transport.layered.TFramedTransport;
import snowflaked.client.internal.thrift.IdLayout;
import snowflaked.client.internal.thrift.ServerInfo;
import snowflaked.client.internal.thrift.Snowflake;
import snowflaked.client.internal.thrift.Snowflaked;

/**
 * Loads the classes of a first call. On a JVM that is short of CPU, that can take longer than an attempt
 * may, and a healthy server would be avoided for it.
 */
final class WarmUp {

  private WarmUp() {}

  static void run() {
    try {
      SocketChannel.open().close();
      var memory = new TBinaryProtocol(new TFramedTransport(new TMemoryBuffer(256)));
      var stub = new Snowflaked.Client(memory);
      stub.send_describe();
      stub.send_get_id("");
      stub.send_get_ids("", 1);
      new Snowflaked.describe_result(new ServerInfo().setLayout(new IdLayout())).write(memory);
      new Snowflake.get_id_result().write(memory);
      new Snowflaked.get_ids_result().write(memory);
    } catch (IOException | TException e) {
      return; // a call will meet the same problem, and report it
    }
  }
}
