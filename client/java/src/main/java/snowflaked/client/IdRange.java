package snowflaked.client;

import java.util.Objects;

/** The IDs of a time span, from {@link IdLayout#bounds}. */
public final class IdRange {

  private final long min;
  private final long max;

  IdRange(long min, long max) {
    this.min = min;
    this.max = max;
  }

  /**
   * Returns the lower bound.
   *
   * @return the least ID, included
   */
  public long min() {
    return min;
  }

  /**
   * Returns the upper bound.
   *
   * @return the greatest ID, included
   */
  public long max() {
    return max;
  }

  @Override
  public boolean equals(Object other) {
    if (!(other instanceof IdRange)) {
      return false;
    }
    var that = (IdRange) other;
    return min == that.min && max == that.max;
  }

  @Override
  public int hashCode() {
    return Objects.hash(min, max);
  }

  @Override
  public String toString() {
    return "IdRange[min=" + min + ", max=" + max + "]";
  }
}
