package snowflaked.client;

import static org.junit.Assert.assertEquals;
import static org.junit.Assert.assertThrows;

import java.nio.ByteBuffer;
import java.util.ArrayDeque;
import java.util.ArrayList;
import java.util.List;
import java.util.Queue;
import java.util.function.UnaryOperator;
import org.junit.Test;
import snowflaked.client.internal.placement.KeyHash;
import snowflaked.client.internal.placement.Table;
import snowflaked.client.internal.thrift.RingNode;
import snowflaked.client.internal.thrift.RingPoints;

/** tests/conformance compares lookups with a server's. */
public class FollowedRingTest {

  private final FakeClient fake = new FakeClient().putRing("cache", "b", "a");
  private final List<Long> versions = new ArrayList<>();

  @Test
  public void itFollowsTheFakePastAListenerThatThrowsUntilTheClientIsClosed() {
    var ring = fake.followRing("cache", changed -> {
      versions.add(changed.version());
      throw new IllegalStateException();
    });
    assertEquals(List.of("a", "b"), ring.nodes());
    fake.putRing("cache", "c").putRing("other", "x").putRing("cache", "d", "e");
    assertEquals(List.of(2L, 3L), versions);
    assertEquals(fake.lookupReplicas("cache", "key", 2), ring.lookupReplicas("key", 2));
    fake.close();
    assertThrows(ClientClosedException.class, () -> ring.lookup("key"));
  }

  @Test
  public void aLateListenerDelaysNoChangeAndIsCalledOnce() {
    Queue<Runnable> background = new ArrayDeque<>();
    var ring = new FollowedRing(
      "cache",
      table(points()),
      changed -> versions.add(changed.version()),
      background::add
    );
    ring.swap(table(points().setVersion(2)));
    ring.swap(table(points().setVersion(3)));
    assertEquals(3, ring.version());
    background.forEach(Runnable::run);
    assertEquals(List.of(3L), versions);
  }

  @Test
  public void halfASurrogatePairIsRefused() {
    var ring = fake.followRing("cache");
    for (String key : List.of("\uD83D", "\uDE42", "\uD83Da", "\uDE42\uD83D", "\uD83D\uDE42\uDE42")) {
      assertThrows(InvalidRequestException.class, () -> ring.lookup(key));
      assertThrows(InvalidRequestException.class, () -> ring.lookupMany(List.of(key)));
      assertThrows(InvalidRequestException.class, () -> ring.lookupReplicas(key, 1));
    }
  }

  @Test
  public void aKeyOnEqualPointsBelongsToTheFirst() {
    int hash = KeyHash.MD5.of("key");
    var ring = points()
      .setPoints(ints(hash - 1, hash, hash, hash, -1))
      .setOwners(new byte[] { 0, 0, 0, 1, 0, 0, 0, 0, 0, 0 });
    assertEquals("b", table(ring).owner("key"));
  }

  @Test
  public void pointsOnWhichALookupCouldFailAreRefused() {
    List<UnaryOperator<RingPoints>> faults = List.of(
      ring -> ring.setDigest(""),
      ring -> ring.setHash_tag("{"),
      ring -> ring.setNodes(List.of(new RingNode("a"))),
      ring -> ring.setNodes(List.of(new RingNode("a"), new RingNode())),
      ring -> ring.setPoints(ints(1, 2, -2)),
      ring -> ring.setPoints(ints(-2, 1, -1)),
      ring -> ring.setPoints(ints(1, -1)),
      ring -> ring.setPoints(ints()).setOwners(new byte[0])
    );
    faults.forEach(fault -> assertThrows(IllegalArgumentException.class, () -> table(fault.apply(points()))));
  }

  private static RingPoints points() {
    return new RingPoints("digest", 0)
      .setNodes(List.of(new RingNode("a"), new RingNode("b")))
      .setPoints(ints(1, 2, -1))
      .setOwners(new byte[] { 0, 0, 0, 1, 0, 0 });
  }

  private static Table table(RingPoints points) {
    return new Table(points, KeyHash.MD5);
  }

  private static byte[] ints(int... values) {
    var bytes = ByteBuffer.allocate(Integer.BYTES * values.length);
    bytes.asIntBuffer().put(values);
    return bytes.array();
  }
}
