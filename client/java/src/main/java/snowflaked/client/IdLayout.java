package snowflaked.client;

import java.time.Instant;
import java.util.Objects;

/**
 * How an ID is packed: milliseconds since an epoch in the top bits, then datacenter, worker and sequence.
 * It converts between IDs and times with no server.
 */
public final class IdLayout {

  /** The servers' default layout, which is also Twitter's. */
  public static final IdLayout DEFAULT = new IdLayout(1288834974657L, 5, 5, 12);

  /** The layout of {@code --layout js53}, whose IDs fit a JavaScript number. */
  public static final IdLayout JS53 = new IdLayout(1767225600000L, 0, 5, 7);

  private static final Instant EARLIEST_EPOCH = Instant.ofEpochMilli(-(1L << 47));
  private static final Instant LATEST_EPOCH = Instant.ofEpochMilli(1L << 47);

  private final long epochMillis;
  private final int datacenterBits;
  private final int workerBits;
  private final int sequenceBits;

  private IdLayout(long epochMillis, int datacenterBits, int workerBits, int sequenceBits) {
    this.epochMillis = epochMillis;
    this.datacenterBits = datacenterBits;
    this.workerBits = workerBits;
    this.sequenceBits = sequenceBits;
  }

  /**
   * Returns a custom layout. {@code snowflaked status} shows a server's values.
   *
   * @param epoch the time of ID 0
   * @param datacenterBits the width of the datacenter ID
   * @param workerBits the width of the worker ID
   * @param sequenceBits the width of the sequence
   * @return the layout
   * @throws InvalidRequestException if a width is negative, or they add up to more than 48
   */
  public static IdLayout of(Instant epoch, int datacenterBits, int workerBits, int sequenceBits) {
    if (
      (datacenterBits | workerBits | sequenceBits) < 0 ||
      (long) datacenterBits + workerBits + sequenceBits > 48
    ) {
      throw new InvalidRequestException(
        "The three bit widths must each be 0 or more, and 48 or less in all."
      );
    }
    if (!epoch.isAfter(EARLIEST_EPOCH) || !epoch.isBefore(LATEST_EPOCH)) {
      throw new InvalidRequestException("The epoch is millennia away. Check its unit.");
    }
    return new IdLayout(epoch.toEpochMilli(), datacenterBits, workerBits, sequenceBits);
  }

  /**
   * Splits an ID into its fields.
   *
   * @param id an ID of this layout
   * @return its time, datacenter, worker and sequence
   * @throws InvalidRequestException if the ID is negative
   */
  public IdParts decode(long id) {
    if (id < 0) {
      throw new InvalidRequestException("id must be from 0 to " + Long.MAX_VALUE + ", not " + id + ".");
    }
    return new IdParts(
      Instant.ofEpochMilli(epochMillis).plusMillis(id >> timeShift()),
      lowBits(id >> (workerBits + sequenceBits), datacenterBits),
      lowBits(id >> sequenceBits, workerBits),
      lowBits(id, sequenceBits)
    );
  }

  /**
   * Returns the least and the greatest ID of a time span, for SQL's {@code BETWEEN}.
   *
   * @param start the first millisecond, included
   * @param end the last millisecond, included
   * @return the IDs, cut to what the layout can hold
   * @throws InvalidRequestException if the start is after the end, or no ID falls in the span
   */
  public IdRange bounds(Instant start, Instant end) {
    long first = checkedMillis("start", start) - epochMillis;
    long last = checkedMillis("end", end) - epochMillis;
    if (first > last) {
      throw new InvalidRequestException("start is after end. Swap them.");
    }
    long limit = Long.MAX_VALUE >> timeShift();
    if (last < 0 || first > limit) {
      throw new InvalidRequestException(
        "No ID falls in that span. Check the times, the layout and its epoch."
      );
    }
    return new IdRange(
      Math.max(first, 0) << timeShift(),
      (Math.min(last, limit) << timeShift()) | lowBits(-1, timeShift())
    );
  }

  private int timeShift() {
    return datacenterBits + workerBits + sequenceBits;
  }

  private static long lowBits(long value, int count) {
    return value & ((1L << count) - 1);
  }

  /** Seconds taken for milliseconds land in early 1970, and microseconds after the year 30,000. */
  private static long checkedMillis(String name, Instant time) {
    long seconds = time.getEpochSecond();
    if ((seconds >= 1_000_000L && seconds < 10_000_000L) || Math.abs(seconds) >= 1_000_000_000_000L) {
      throw new InvalidRequestException(
        name + " is " + time + ", which looks like Unix time in another unit. Check the unit."
      );
    }
    return time.toEpochMilli();
  }

  @Override
  public boolean equals(Object other) {
    if (!(other instanceof IdLayout)) {
      return false;
    }
    var that = (IdLayout) other;
    return (
      epochMillis == that.epochMillis &&
      datacenterBits == that.datacenterBits &&
      workerBits == that.workerBits &&
      sequenceBits == that.sequenceBits
    );
  }

  @Override
  public int hashCode() {
    return Objects.hash(epochMillis, datacenterBits, workerBits, sequenceBits);
  }

  @Override
  public String toString() {
    return (
      "IdLayout[epoch=" +
      Instant.ofEpochMilli(epochMillis) +
      ", bits=" +
      datacenterBits +
      "/" +
      workerBits +
      "/" +
      sequenceBits +
      "]"
    );
  }
}
