package snowflaked.client.internal.failover;

import java.io.IOException;
import java.util.Set;
import snowflaked.client.internal.api.Address;
import snowflaked.client.internal.api.Call;

/**
 * The I/O that failover needs. It happens on the calling thread, and ends by {@code until} with a
 * SocketTimeoutException, or on an interrupt with a CancellationException.
 */
public interface Transport {
  /** A connection, which one thread holds. */
  interface Channel {
    <T> T send(Call<T> call, long until) throws IOException;

    Peer peer();
  }

  /** What an attempt does with a connection. It runs again if the connection was closed while idle. */
  interface Exchange<T> {
    T over(Channel channel) throws IOException;
  }

  /** Runs the exchange on a pooled connection. */
  <T> T exchange(Address address, long until, Exchange<T> exchange) throws IOException;

  /** Sends one call on a connection of its own, for which a balancer chooses again. */
  <T> T sendOnNewConnection(Address address, long until, Call<T> call) throws IOException;

  /** Closes the connections to all other addresses, each once it is idle. */
  void retain(Set<Address> addresses);

  /** Closes every connection now. */
  void close();
}
