package snowflaked.client;

import java.util.OptionalInt;

/** The request is wrong, and will fail again. */
public final class InvalidRequestException extends SnowflakedException {

  private static final long serialVersionUID = 1L;

  /** The largest batch allowed, or 0. */
  private final int maxCount;

  /**
   * Creates the exception.
   *
   * @param message the cause, and how to fix it
   */
  public InvalidRequestException(String message) {
    this(message, 0);
  }

  /**
   * Creates the exception for a batch of the wrong size.
   *
   * @param message the cause, and how to fix it
   * @param maxCount the largest batch allowed
   */
  public InvalidRequestException(String message, int maxCount) {
    super(message);
    this.maxCount = maxCount;
  }

  /**
   * Returns the largest batch allowed.
   *
   * @return the size, or nothing if the size was not the problem
   */
  public OptionalInt maxCount() {
    return maxCount > 0 ? OptionalInt.of(maxCount) : OptionalInt.empty();
  }
}
