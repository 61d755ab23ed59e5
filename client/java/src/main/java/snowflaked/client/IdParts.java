package snowflaked.client;

import java.time.Instant;
import java.util.Objects;

/** The fields of an ID, from {@link IdLayout#decode}. */
public final class IdParts {

  private final Instant timestamp;
  private final long datacenterId;
  private final long workerId;
  private final long sequence;

  IdParts(Instant timestamp, long datacenterId, long workerId, long sequence) {
    this.timestamp = timestamp;
    this.datacenterId = datacenterId;
    this.workerId = workerId;
    this.sequence = sequence;
  }

  /**
   * Returns when the ID was made.
   *
   * @return the time, to the millisecond
   */
  public Instant timestamp() {
    return timestamp;
  }

  /**
   * Returns the datacenter of the server that made the ID.
   *
   * @return the datacenter ID
   */
  public long datacenterId() {
    return datacenterId;
  }

  /**
   * Returns the worker that made the ID.
   *
   * @return the worker ID
   */
  public long workerId() {
    return workerId;
  }

  /**
   * Returns what tells apart the IDs of one worker in one millisecond.
   *
   * @return the sequence number
   */
  public long sequence() {
    return sequence;
  }

  @Override
  public boolean equals(Object other) {
    if (!(other instanceof IdParts)) {
      return false;
    }
    var that = (IdParts) other;
    return (
      timestamp.equals(that.timestamp) &&
      datacenterId == that.datacenterId &&
      workerId == that.workerId &&
      sequence == that.sequence
    );
  }

  @Override
  public int hashCode() {
    return Objects.hash(timestamp, datacenterId, workerId, sequence);
  }

  @Override
  public String toString() {
    return (
      "IdParts[timestamp=" +
      timestamp +
      ", datacenterId=" +
      datacenterId +
      ", workerId=" +
      workerId +
      ", sequence=" +
      sequence +
      "]"
    );
  }
}
