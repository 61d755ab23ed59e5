package snowflaked.client.internal.io;

import java.io.BufferedInputStream;
import java.io.EOFException;
import java.io.IOException;
import java.io.InputStream;
import java.net.ConnectException;
import java.net.InetAddress;
import java.net.InetSocketAddress;
import java.net.Socket;
import java.net.SocketTimeoutException;
import java.nio.channels.SocketChannel;
import java.util.concurrent.atomic.AtomicLong;
import javax.net.ssl.SSLContext;
import javax.net.ssl.SSLException;
import javax.net.ssl.SSLParameters;
import javax.net.ssl.SSLSocket;
import org.apache.thrift.TException;
import org.apache.thrift.protocol.TBinaryProtocol;
import org.apache.thrift.transport.TIOStreamTransport;
import org.apache.thrift.transport.TTransportException;
import org.apache.thrift.transport.layered.TFramedTransport;
import snowflaked.client.ProtocolException;
import snowflaked.client.SnowflakedException;
import snowflaked.client.TlsException;
import snowflaked.client.internal.api.Address;
import snowflaked.client.internal.api.Call;
import snowflaked.client.internal.api.Calls;
import snowflaked.client.internal.api.Errors;
import snowflaked.client.internal.failover.Clock;
import snowflaked.client.internal.failover.Peer;
import snowflaked.client.internal.failover.Transport;
import snowflaked.client.internal.thrift.Snowflaked;

/**
 * One socket and its generated stub, used by one thread at a time. The socket belongs to a blocking
 * channel, because an interrupt ends a channel's I/O and not a plain socket's.
 */
final class Connection implements Transport.Channel {

  private static final long TIMED_OUT = -1;
  private static final int MAX_LIST_SIZE = 32_768;

  private final SocketChannel channel;
  private final Watchdog watchdog;
  private final AtomicLong deadline = new AtomicLong(Clock.NEVER);
  private final Peer peer = new Peer();
  private Snowflaked.Client stub;
  private boolean secure;
  private boolean everReplied;
  private boolean replyBegun;

  // Its pool's records.
  long expiresAt;
  int generation;

  private Connection(Watchdog watchdog) throws IOException {
    this.channel = SocketChannel.open();
    this.watchdog = watchdog;
  }

  /** Connects to one of the address's IPs. {@code tls} is null for plain TCP. */
  static Connection open(Address address, InetAddress ip, SSLContext tls, Watchdog watchdog, long until)
    throws IOException {
    var connection = new Connection(watchdog);
    try {
      if (!watchdog.add(connection)) {
        throw Errors.closed();
      }
      connection.connect(address, ip, tls, until);
      return connection;
    } catch (IOException | RuntimeException e) {
      connection.close();
      throw e;
    }
  }

  private void connect(Address address, InetAddress ip, SSLContext tls, long until) throws IOException {
    startTimer(until);
    try {
      channel.connect(new InetSocketAddress(ip, address.port()));
      Socket socket = channel.socket();
      socket.setTcpNoDelay(true);
      if (tls != null) {
        socket = handshake(socket, address, tls);
        secure = true;
      }
      var streams = new TIOStreamTransport(new Replies(socket.getInputStream()), socket.getOutputStream());
      var frames = new TFramedTransport(streams, Calls.MAX_MESSAGE_BYTES);
      stub = new Snowflaked.Client(new TBinaryProtocol(frames, Calls.MAX_MESSAGE_BYTES, MAX_LIST_SIZE));
    } catch (IOException | TTransportException e) {
      throw explain(e);
    } finally {
      stopTimer();
    }
  }

  private static Socket handshake(Socket plain, Address address, SSLContext tls) throws IOException {
    var socket = (SSLSocket) tls.getSocketFactory().createSocket(plain, address.host(), address.port(), true);
    SSLParameters parameters = socket.getSSLParameters();
    parameters.setEndpointIdentificationAlgorithm("HTTPS"); // else any trusted certificate would do
    socket.setSSLParameters(parameters);
    socket.startHandshake();
    return socket;
  }

  @Override
  public <T> T send(Call<T> call, long until) throws IOException {
    replyBegun = false;
    startTimer(until);
    try {
      return call.send(stub);
    } catch (TTransportException e) {
      close();
      if (e.getType() == TTransportException.CORRUPTED_DATA) {
        throw new ProtocolException("its reply is not framed Thrift");
      }
      throw explain(e.getCause() != null ? e.getCause() : e);
    } catch (TException | RuntimeException e) {
      SnowflakedException error = Errors.fromStub(call.name(), e);
      if (error instanceof ProtocolException) {
        close(); // what is left of this reply would be taken for the next
      }
      throw error;
    } finally {
      stopTimer();
    }
  }

  /** Returns the failure in a few plain words, or throws it if it is not one of the network. */
  private IOException explain(Throwable error) {
    if (Thread.currentThread().isInterrupted()) {
      throw Errors.interrupted();
    }
    if (deadline.get() == TIMED_OUT) {
      return new SocketTimeoutException("timed out");
    }
    // Java also reports a connection that was lost under TLS as an SSLException, with that as its cause.
    Throwable root = error;
    while (root instanceof SSLException && root.getCause() instanceof IOException) {
      root = root.getCause();
    }
    if (root instanceof SSLException && !everReplied) {
      throw new TlsException("TLS failed (" + error.getMessage() + ")");
    }
    IOException explained;
    if (error instanceof ConnectException) {
      explained = new ConnectException(
        String.valueOf(error.getMessage()).replace("Connection", "connection")
      );
    } else if (stub == null && !(error instanceof SSLException) && !channel.socket().isConnected()) {
      explained = new IOException("cannot connect (" + error.getMessage() + ")");
    } else if (replyBegun) {
      explained = new EOFException("it closed the connection in the middle of its reply");
    } else if (secure && !everReplied) {
      explained = new EOFException(
        "it closed the connection after the TLS handshake, and may want a client certificate"
      );
    } else {
      explained = new EOFException("it closed the connection without an answer");
    }
    explained.initCause(error);
    return explained;
  }

  @Override
  public Peer peer() {
    return peer;
  }

  /** Whether any byte of the reply to the last request came. */
  boolean replyBegun() {
    return replyBegun;
  }

  boolean isOpen() {
    return channel.isOpen() && deadline.get() != TIMED_OUT;
  }

  /** Safe from any thread. It sends no TLS close_notify, because that could block. */
  void close() {
    watchdog.remove(this);
    try {
      channel.close();
    } catch (IOException e) {
      return; // the descriptor is released all the same
    }
  }

  /** For the watchdog. Returns when it should look again. */
  long closeIfLate(long now) {
    long current = deadline.updateAndGet(until -> until <= now ? TIMED_OUT : until);
    if (current != TIMED_OUT) {
      return current;
    }
    close();
    return Clock.NEVER;
  }

  private void startTimer(long until) {
    setDeadline(until);
    watchdog.wakeBy(until);
  }

  private void stopTimer() {
    setDeadline(Clock.NEVER);
  }

  private void setDeadline(long until) {
    long current = deadline.get();
    if (current != TIMED_OUT) {
      deadline.compareAndSet(current, until); // fails only if it has just timed out
    }
  }

  private final class Replies extends BufferedInputStream {

    Replies(InputStream socket) {
      super(socket);
    }

    @Override
    public int read(byte[] buffer, int offset, int length) throws IOException {
      int read = super.read(buffer, offset, length);
      if (read > 0) {
        replyBegun = true;
        everReplied = true;
      }
      return read;
    }
  }
}
