package snowflaked.client.internal.api;

import static java.util.stream.Collectors.toList;

import java.util.List;
import java.util.regex.Pattern;
import org.apache.thrift.protocol.TProtocolException;
import snowflaked.client.InvalidRequestException;
import snowflaked.client.InvalidUserAgentException;
import snowflaked.client.UnsupportedCallException;
import snowflaked.client.internal.api.Call.Takes;
import snowflaked.client.internal.placement.KeyHash;
import snowflaked.client.internal.placement.Table;
import snowflaked.client.internal.thrift.RingNode;
import snowflaked.client.internal.thrift.RingPoints;
import snowflaked.client.internal.thrift.ServerInfo;

/** Checks arguments, and builds the calls of one useragent. */
public final class Calls {

  public static final int MAX_BATCH = 10_000;
  public static final int MAX_MESSAGE_BYTES = 4 << 20;

  private static final int ENVELOPE_BYTES = 64;
  private static final int MAX_OTHER_ARGUMENT_BYTES = 256; // a useragent or a digest
  private static final Pattern USERAGENT = Pattern.compile("[a-zA-Z][a-zA-Z0-9-]{0,127}");

  private final String useragent;
  private final Call<long[]> getId;

  public Calls(String useragent) {
    if (!USERAGENT.matcher(useragent).matches()) {
      throw new InvalidUserAgentException(
        Errors.quote(useragent) +
          " is not a useragent. Use a letter, then letters, digits and hyphens, 128 characters at most."
      );
    }
    this.useragent = useragent;
    this.getId = Call.taking(Takes.IDS, "get_id", stub -> new long[] { stub.get_id(useragent) });
  }

  public Call<long[]> getId() {
    return getId;
  }

  public Call<long[]> getIds(int count) {
    checkBatchSize(count);
    return Call.taking(Takes.IDS, "get_ids", stub -> batch(count, stub.get_ids(useragent, count)));
  }

  public Call<long[]> getCounterIds(String counter, int count) {
    checkName("counter", counter);
    checkBatchSize(count);
    return Call.taking(Takes.NUMBERS, "get_counter_ids", stub ->
      batch(count, stub.get_counter_ids(useragent, counter, count))
    );
  }

  public static Call<String> lookup(String ring, String key) {
    checkSize(wireBytes("ring", ring) + wireBytes("key", key));
    return Call.of("lookup", stub -> stub.lookup(ring, key));
  }

  public static Call<List<String>> lookupMany(String ring, List<String> keys) {
    List<String> copy = List.copyOf(keys);
    if (copy.size() > MAX_BATCH) {
      throw new InvalidRequestException("Give at most 10,000 keys, not " + copy.size() + ".", MAX_BATCH);
    }
    checkSize(
      wireBytes("ring", ring) +
        copy
          .stream()
          .mapToLong(key -> wireBytes("Each key", key))
          .sum()
    );
    return Call.of("lookup_many", stub -> expect(copy.size(), stub.lookup_many(ring, copy)));
  }

  public static Call<List<String>> lookupReplicas(String ring, String key, int count) {
    checkReplicas(count);
    checkSize(wireBytes("ring", ring) + wireBytes("key", key));
    return Call.of("lookup_replicas", stub -> stub.lookup_replicas(ring, key, count));
  }

  /** The answer has the table {@code held}, which may be null, unless the server's ring differs. */
  public static Call<RingCopy> getRingPoints(String ring, Table held) {
    checkName("ring", ring);
    return Call.of("get_ring_points", stub -> {
      RingPoints points = stub.get_ring_points(ring, held == null ? "" : held.digest());
      boolean unchanged = held != null && held.digest().equals(points.digest);
      return new RingCopy(unchanged ? held : tableOf(points), points.changed_ms);
    });
  }

  public static Call<ServerInfo> describe() {
    return Call.of("describe", stub -> {
      ServerInfo info = stub.describe();
      if (!info.isSetLayout() || !info.isSetAddress()) {
        throw new TProtocolException("it has no layout or no address");
      }
      return info;
    });
  }

  /** The addresses of the cluster's live servers. */
  public static Call<List<String>> listServers() {
    return Call.of("get_ring", stub ->
      stub.get_ring("servers").getNodes().stream().map(RingNode::getName).collect(toList())
    );
  }

  public static void checkBatchSize(int count) {
    if (count < 1 || count > MAX_BATCH) {
      throw new InvalidRequestException("count must be from 1 to 10,000, not " + count + ".", MAX_BATCH);
    }
  }

  public static void checkReplicas(int count) {
    if (count < 1) {
      throw new InvalidRequestException("count must be 1 or more, not " + count + ".");
    }
  }

  /** Checks only that a name can be sent. The server judges the rest. */
  public static void checkName(String what, String name) {
    checkSize(wireBytes(what, name) + MAX_OTHER_ARGUMENT_BYTES);
  }

  /** Returns the text. Java would encode a lone surrogate as "?", and that is another key. */
  public static String checkUnicode(String what, String text) {
    for (int i = 0; i < text.length(); i++) {
      if (Character.isSurrogate(text.charAt(i)) && Character.isBmpCodePoint(text.codePointAt(i++))) {
        throw new InvalidRequestException(
          what +
            " must be valid Unicode, but has a lone surrogate at index " +
            (i - 1) +
            ". Was it cut inside a character?"
        );
      }
    }
    return text;
  }

  private static long wireBytes(String what, String text) {
    checkUnicode(what, text);
    long bytes = Integer.BYTES;
    for (int i = 0; i < text.length(); i++) {
      char unit = text.charAt(i);
      bytes += unit < 0x80 ? 1 : unit < 0x800 || Character.isSurrogate(unit) ? 2 : 3;
    }
    return bytes;
  }

  /** A server hangs up on a larger request, which would look like its own failure. */
  private static void checkSize(long bytes) {
    if (bytes + ENVELOPE_BYTES > MAX_MESSAGE_BYTES) {
      throw new InvalidRequestException("The request is over 4 MiB. Send fewer or shorter keys.");
    }
  }

  private static Table tableOf(RingPoints points) throws TProtocolException {
    if (!points.isSetKey_hash()) {
      throw new TProtocolException("it has no key hash");
    }
    KeyHash hash = KeyHash.named(points.key_hash).orElseThrow(() ->
      new UnsupportedCallException("this library does not know the key hash " + Errors.quote(points.key_hash))
    );
    return new Table(points, hash);
  }

  private static long[] batch(int count, List<Long> values) throws TProtocolException {
    return expect(count, values).stream().mapToLong(Long::longValue).toArray();
  }

  private static <T> List<T> expect(int count, List<T> values) throws TProtocolException {
    if (values.size() != count) {
      throw new TProtocolException("it has " + values.size() + " values in place of " + count);
    }
    return values;
  }
}
