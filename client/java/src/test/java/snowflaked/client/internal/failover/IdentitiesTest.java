package snowflaked.client.internal.failover;

import static org.junit.Assert.assertEquals;
import static org.junit.Assert.assertNull;
import static org.junit.Assert.assertThrows;

import java.io.IOException;
import java.net.SocketTimeoutException;
import java.time.Duration;
import java.util.ArrayDeque;
import java.util.List;
import java.util.Queue;
import java.util.Set;
import java.util.concurrent.Executor;
import org.junit.Test;
import snowflaked.client.ServerMismatchException;
import snowflaked.client.internal.api.Address;
import snowflaked.client.internal.api.Call;
import snowflaked.client.internal.thrift.IdLayout;
import snowflaked.client.internal.thrift.ServerInfo;

/** Every server here holds the same slot. */
public class IdentitiesTest {

  private static final Address A = Address.parse("a");
  private static final Address B = Address.parse("b");

  private final Script script = new Script();
  private final Queue<Runnable> postponed = new ArrayDeque<>();
  private Executor background = Runnable::run;
  private final Identities identities = new Identities(
    Call.Takes.IDS,
    script,
    new Timeouts(Duration.ofHours(1), Duration.ZERO),
    task -> background.execute(task)
  );

  @Test
  public void twoServersBehindOneBalancerClash() throws IOException {
    script.answers.addAll(List.of("first", "second", "second", "first"));
    assertEquals("id", takeId(A));
    assertNull(takeId(A));
    assertThrows(ServerMismatchException.class, () -> identities.check(Clock.NEVER));
  }

  @Test
  public void aCallerWithNoTimeLeftDoesNotEndAClash() throws IOException {
    background = postponed::add;
    script.answers.addAll(List.of("first", "second"));
    assertEquals("id", takeId(A));
    assertNull(takeId(B));
    identities.check(Clock.now());
    script.answers.add("first");
    postponed.remove().run();
    assertThrows(ServerMismatchException.class, () -> identities.check(Clock.now()));
  }

  @Test
  public void aServerThatLeftTheListIsNotAskedAgain() throws IOException {
    script.answers.addAll(List.of("first", "second"));
    assertEquals("id", takeId(A));
    identities.retain(Set.of(B));
    assertEquals("id", takeId(B));
  }

  private String takeId(Address address) throws IOException {
    script.peer = new Peer();
    return identities.guard(address, script, Clock.NEVER, channel -> "id");
  }

  /** Answers each {@code describe} with the next advertised address, and times out after the last. */
  private static final class Script implements Transport, Transport.Channel {

    final Queue<String> answers = new ArrayDeque<>();
    Peer peer;

    @Override
    @SuppressWarnings("unchecked")
    public <T> T send(Call<T> call, long until) throws IOException {
      if (answers.isEmpty()) {
        throw new SocketTimeoutException();
      }
      return (T) new ServerInfo()
        .setAddress(answers.remove())
        .setLayout(new IdLayout())
        .setReady(true)
        .setWorker_id(1);
    }

    @Override
    public <T> T sendOnNewConnection(Address address, long until, Call<T> call) throws IOException {
      return send(call, until);
    }

    @Override
    public <T> T exchange(Address address, long until, Exchange<T> exchange) throws IOException {
      return exchange.over(this);
    }

    @Override
    public Peer peer() {
      return peer;
    }

    @Override
    public void retain(Set<Address> addresses) {}

    @Override
    public void close() {}
  }
}
