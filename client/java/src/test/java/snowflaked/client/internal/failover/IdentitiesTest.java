package snowflaked.client.internal.failover;

import static org.junit.Assert.assertEquals;
import static org.junit.Assert.assertFalse;
import static org.junit.Assert.assertThrows;
import static org.junit.Assert.assertTrue;

import java.io.IOException;
import java.net.SocketTimeoutException;
import java.time.Duration;
import java.util.ArrayDeque;
import java.util.ArrayList;
import java.util.List;
import java.util.Queue;
import java.util.Set;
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
  private final Identities identities = new Identities(script);

  @Test
  public void twoServersBehindOneBalancerClash() throws IOException {
    script.answers.addAll(List.of("first", "second", "second", "first"));
    assertTrue(identities.admit(A, script, Clock.NEVER));
    assertFalse(identities.admit(A, script, Clock.NEVER));
    assertThrows(ServerMismatchException.class, this::check);
  }

  @Test
  public void aServerThatDoesNotAnswerAgainLosesItsConnections() throws IOException {
    script.answers.addAll(List.of("first", "second"));
    assertTrue(identities.admit(A, script, Clock.NEVER));
    assertFalse(identities.admit(B, script, Clock.NEVER));
    check();
    assertEquals(List.of(A), script.disconnected);
  }

  @Test
  public void aServerThatLeftTheListIsNotAskedAgain() throws IOException {
    script.answers.addAll(List.of("first", "second"));
    assertTrue(identities.admit(A, script, Clock.NEVER));
    identities.retain(Set.of(B));
    assertTrue(identities.admit(B, script, Clock.NEVER));
  }

  private void check() {
    var timeouts = new Timeouts(Duration.ofHours(1), Duration.ZERO);
    identities.check(timeouts, timeouts.newDeadline());
  }

  /** Answers each {@code describe} with the next advertised address, and times out after the last. */
  private static final class Script implements Transport, Transport.Channel {

    final Queue<String> answers = new ArrayDeque<>();
    final List<Address> disconnected = new ArrayList<>();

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
    public void disconnect(Address address) {
      disconnected.add(address);
    }

    @Override
    public boolean isIdentified() {
      return false;
    }

    @Override
    public void markIdentified() {}

    @Override
    public void retain(Set<Address> addresses) {}

    @Override
    public void close() {}
  }
}
