package snowflaked.client;

import java.time.Duration;
import java.util.Objects;

/** The useragent is over its quota. No other server was asked. */
public final class RateLimitedException extends SnowflakedException {

  private static final long serialVersionUID = 1L;

  /** How long to wait. */
  private final Duration retryAfter;

  /**
   * Creates the exception.
   *
   * @param message the cause, and how to fix it
   * @param retryAfter how long to wait before the next call
   */
  public RateLimitedException(String message, Duration retryAfter) {
    super(message);
    this.retryAfter = Objects.requireNonNull(retryAfter, "retryAfter");
  }

  /**
   * Returns how long to wait before the next call.
   *
   * @return the time until the quota allows the call
   */
  public Duration retryAfter() {
    return retryAfter;
  }
}
