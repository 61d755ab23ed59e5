package snowflaked.client;

import java.time.Duration;
import java.util.Objects;

/** No answer can be had now. */
public final class UnavailableException extends SnowflakedException {

  private static final long serialVersionUID = 1L;

  /** How long to wait. */
  private final Duration retryAfter;

  /**
   * Creates the exception.
   *
   * @param message the cause, and how to fix it
   * @param retryAfter how long to wait before the next call
   */
  public UnavailableException(String message, Duration retryAfter) {
    super(message);
    this.retryAfter = Objects.requireNonNull(retryAfter, "retryAfter");
  }

  /**
   * Returns how long to wait before the next call.
   *
   * @return the wait, or zero if it is not known
   */
  public Duration retryAfter() {
    return retryAfter;
  }
}
