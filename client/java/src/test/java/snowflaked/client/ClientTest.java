package snowflaked.client;

import static java.util.concurrent.TimeUnit.MILLISECONDS;
import static java.util.concurrent.TimeUnit.SECONDS;
import static org.junit.Assert.assertEquals;
import static org.junit.Assert.assertSame;
import static org.junit.Assert.assertThrows;
import static org.junit.Assert.assertTrue;

import java.io.IOException;
import java.net.InetAddress;
import java.net.ServerSocket;
import java.net.Socket;
import java.nio.file.Path;
import java.time.Duration;
import java.util.Collections;
import java.util.List;
import java.util.concurrent.CancellationException;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.CompletionException;
import java.util.concurrent.FutureTask;
import java.util.function.Function;
import org.junit.After;
import org.junit.Rule;
import org.junit.Test;
import org.junit.rules.Timeout;

/** What is particular to Java, against a port that never answers. tests/conformance has the rest. */
public class ClientTest {

  @Rule
  public final Timeout timeout = new Timeout(60, SECONDS);

  private final ServerSocket silent = new ServerSocket(0, 50, InetAddress.getByName("127.0.0.1"));
  private final ClientBuilder builder = Client.builder()
    .servers("127.0.0.1:" + silent.getLocalPort())
    .timeout(Duration.ofHours(1));

  public ClientTest() throws IOException {}

  @After
  public void closePort() throws IOException {
    silent.close();
  }

  @Test
  public void anInterruptEndsABlockingCallAndStaysSet() throws Exception {
    try (var client = builder.build()) {
      var call = new FutureTask<>(() -> {
        assertThrows(CancellationException.class, client::getId);
        return Thread.interrupted();
      });
      var thread = new Thread(call);
      thread.start();
      try (Socket request = acceptRequest()) {
        thread.interrupt();
        assertTrue(call.get());
        awaitHangUp(request);
      }
    }
  }

  @Test
  public void cancellingAFutureOrTimingItOutEndsItsRequest() throws IOException {
    List<Function<Client, CompletableFuture<?>>> calls = List.of(
      Client::getIdAsync,
      client -> client.getIdsAsync(2),
      client -> client.getCounterIdAsync("counter"),
      client -> client.followRingAsync("ring"),
      client -> client.lookupAsync("ring", "key")
    );
    try (var client = builder.build()) {
      for (var call : calls) {
        for (boolean cancel : List.of(true, false)) {
          CompletableFuture<?> future = call.apply(client);
          try (Socket request = acceptRequest()) {
            if (cancel) {
              future.cancel(true);
            } else {
              future.orTimeout(1, MILLISECONDS);
            }
            awaitHangUp(request);
          }
        }
      }
    }
  }

  @Test
  public void closeFailsCallsInProgressAndLaterOnes() throws IOException {
    var client = builder.build();
    var lookup = client.lookupAsync("ring", "key");
    try (Socket request = acceptRequest()) {
      var id = client.getIdAsync();
      var number = client.getCounterIdAsync("counter");
      client.close();
      for (var future : List.of(
        lookup,
        id,
        number,
        client.getCounterIdAsync("counter"),
        client.getIdAsync(),
        client.getIdsAsync(1)
      )) {
        assertSame(ClientClosedException.class, failureOf(future));
      }
      awaitHangUp(request);
    }
  }

  @Test
  public void theDeadlineCoversAWriteThatBlocks() {
    try (var client = builder.timeout(Duration.ofMillis(300)).build()) {
      List<String> keys = Collections.nCopies(1000, "k".repeat(4000));
      assertThrows(DeadlineExceededException.class, () -> client.lookupMany("ring", keys));
    }
  }

  @Test
  public void aHookThatThrowsDoesNotChangeTheOutcome() {
    builder.timeout(Duration.ofMillis(300)).onAttempt(attempt -> {
      throw new IllegalStateException();
    });
    try (var client = builder.build()) {
      assertThrows(DeadlineExceededException.class, client::getId);
    }
  }

  @Test
  public void badArgumentsAreRefusedWithNoServer() {
    try (var real = builder.build(); var fake = new FakeClient()) {
      for (Client client : List.of(real, fake)) {
        assertThrows(InvalidRequestException.class, () -> client.lookup("ring", "half \uD83D"));
        assertThrows(InvalidRequestException.class, () -> client.lookup("ring", "k".repeat(4 << 20)));
        assertThrows(InvalidRequestException.class, () -> client.lookupReplicas("ring", "key", 0));
        assertThrows(InvalidRequestException.class, () -> client.getCounterId("half \uD83D"));
        assertThrows(NullPointerException.class, () -> client.lookupAsync("ring", null));
        assertSame(InvalidRequestException.class, failureOf(client.getIdsAsync(10_001)));
      }
    }
  }

  @Test
  public void badOptionsAreRefused() {
    for (String address : List.of(
      "",
      "a:0",
      "a:65536",
      "7609",
      "::1",
      "[nope]:1",
      "a..b",
      "a,",
      "http://a"
    )) {
      assertThrows(address, IllegalArgumentException.class, () -> builder.servers(address));
    }
    builder.servers("a", " b.example.com.:1 ", "[::1]:7609,123456789012");
    assertThrows(IllegalArgumentException.class, () -> builder.servers(List.of()));
    assertThrows(IllegalArgumentException.class, () -> builder.timeout(Duration.ZERO));
    assertThrows(IllegalArgumentException.class, () -> builder.maxConnections(0));
    assertThrows(InvalidUserAgentException.class, () -> builder.useragent("two words"));
    assertThrows(TlsException.class, () -> builder.tlsCa(Path.of("pom.xml")).build());
  }

  @Test
  public void theFakeGivesRisingIdsAndFailsOnRequest() {
    var fake = new FakeClient().putRing("cache", "a", "b", "c");
    long[] batch = fake.getIds(10_000);
    assertTrue(batch[0] < batch[9999] && batch[9999] < new FakeClient().getId());
    List<String> replicas = fake.lookupReplicas("cache", "key", 5);
    assertEquals(3, replicas.size());
    assertEquals(replicas.subList(0, 1), fake.lookupMany("cache", List.of("key")));
    assertThrows(NotFoundException.class, () -> fake.lookup("other", "key"));
    assertSame(ServerException.class, failureOf(fake.failWith(new ServerException("down")).getIdAsync()));
    fake.failWith(null).close();
    assertThrows(ClientClosedException.class, fake::getId);
  }

  @Test
  public void theFakeCountsToTheEnd() {
    var fake = new FakeClient().putCounter("invoices", Long.MAX_VALUE - 2);
    assertEquals(Long.MAX_VALUE - 2, fake.getCounterId("invoices"));
    assertThrows(InvalidRequestException.class, () -> fake.getCounterIds("invoices", 3));
    assertEquals(Long.MAX_VALUE, fake.getCounterIds("invoices", 2)[1]);
    assertThrows(NotFoundException.class, () -> fake.getCounterId("other"));
  }

  private Socket acceptRequest() throws IOException {
    Socket socket = silent.accept();
    assertEquals(0, socket.getInputStream().read());
    return socket;
  }

  private static void awaitHangUp(Socket socket) throws IOException {
    socket.getInputStream().readAllBytes();
  }

  private static Class<?> failureOf(CompletableFuture<?> future) {
    return assertThrows(CompletionException.class, future::join).getCause().getClass();
  }
}
