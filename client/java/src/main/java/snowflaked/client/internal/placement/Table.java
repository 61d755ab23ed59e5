package snowflaked.client.internal.placement;

import static java.util.stream.Collectors.toUnmodifiableList;

import java.nio.ByteBuffer;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Objects;
import snowflaked.client.internal.thrift.RingNode;
import snowflaked.client.internal.thrift.RingPoints;

/** One version of a ring. It never changes, so threads share it with no lock. */
public final class Table {

  private final String digest;
  private final long version;
  private final KeyHash hash;
  private final String tag; // two characters, or none
  private final List<String> nodes;
  private final int[] points; // unsigned and rising; the last is at or above every hash
  private final char[] owners; // for each point, an index into nodes
  private final int[] zones; // for each node, a number below zoneCount; nodes with no zone share one
  private final int zoneCount;

  /** Throws IllegalArgumentException for points on which a lookup could fail. */
  public Table(RingPoints ring, KeyHash hash) {
    this.hash = hash;
    digest = ring.digest;
    version = ring.version;
    tag = Objects.toString(ring.hash_tag, "");
    require(digest != null && !digest.isEmpty(), "no digest");
    require(tag.matches("|[!-~]{2}"), "a hash tag that is not two ASCII characters");
    require(ring.isSetNodes() && ring.isSetPoints() && ring.isSetOwners(), "no nodes or no points");
    require(ring.nodes.stream().allMatch(RingNode::isSetName), "a node with no name");
    nodes = ring.nodes.stream().map(RingNode::getName).collect(toUnmodifiableList());

    Map<String, Integer> numbers = new HashMap<>();
    zones = new int[nodes.size()];
    for (int node = 0; node < zones.length; node++) {
      String zone = Objects.toString(ring.nodes.get(node).zone, "");
      zones[node] = numbers.computeIfAbsent(zone, unseen -> numbers.size());
    }
    zoneCount = numbers.size();

    ByteBuffer pointBytes = ring.points.slice();
    ByteBuffer ownerBytes = ring.owners.slice();
    points = new int[pointBytes.remaining() / Integer.BYTES];
    owners = new char[points.length];
    require(pointBytes.remaining() == Integer.BYTES * points.length, "a part of a point");
    require(ownerBytes.remaining() == Character.BYTES * owners.length, "not one owner for each point");
    long last = 0;
    for (int i = 0; i < points.length; i++) {
      points[i] = pointBytes.getInt();
      owners[i] = ownerBytes.getChar();
      require(Integer.toUnsignedLong(points[i]) >= last, "a point that is out of order");
      require(owners[i] < nodes.size(), "a point whose owner is not a node");
      last = Integer.toUnsignedLong(points[i]);
    }
    require(last >= hash.highest(), "no point for the highest hashes");
  }

  public String digest() {
    return digest;
  }

  public long version() {
    return version;
  }

  public List<String> nodes() {
    return nodes;
  }

  public String owner(String key) {
    return nodes.get(owners[position(key)]);
  }

  /** Up to {@code wanted} nodes, clockwise from a key: the first of each zone, and then the others. */
  public List<String> replicas(String key, int wanted) {
    int count = Math.min(wanted, nodes.size());
    int zonesWanted = Math.min(count, zoneCount);
    List<String> firsts = new ArrayList<>(count);
    List<String> others = new ArrayList<>();
    var metNode = new boolean[nodes.size()];
    var metZone = new boolean[zoneCount];
    int start = position(key);
    for (int step = 0; firsts.size() < zonesWanted || firsts.size() + others.size() < count; step++) {
      // A very light node may have no point. Such nodes come last.
      int node = step < owners.length ? owners[(start + step) % owners.length] : step - owners.length;
      if (!metNode[node]) {
        (metZone[zones[node]] ? others : firsts).add(nodes.get(node));
        metNode[node] = true;
        metZone[zones[node]] = true;
      }
    }
    firsts.addAll(others.subList(0, count - firsts.size()));
    return firsts;
  }

  /** The first point at or after a key's hash. Arrays.binarySearch would find any of several equal ones. */
  private int position(String key) {
    long place = Integer.toUnsignedLong(hash.of(tag.isEmpty() ? key : taggedPart(key)));
    int first = 0;
    for (int left = points.length; left > 1; left -= left / 2) {
      first += Integer.toUnsignedLong(points[first + left / 2 - 1]) < place ? left / 2 : 0;
    }
    return first;
  }

  /** The text between the tag's first opener and the next closer, or the whole key if there is none. */
  private String taggedPart(String key) {
    int start = key.indexOf(tag.charAt(0)) + 1;
    int end = key.indexOf(tag.charAt(1), start);
    return 0 < start && start < end ? key.substring(start, end) : key;
  }

  private static void require(boolean condition, String problem) {
    if (!condition) {
      throw new IllegalArgumentException("it has " + problem);
    }
  }
}
