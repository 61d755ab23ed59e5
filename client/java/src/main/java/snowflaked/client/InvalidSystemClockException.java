package snowflaked.client;

/** The server's clock is behind its last ID, or outside the layout. */
public final class InvalidSystemClockException extends SnowflakedException {

  private static final long serialVersionUID = 1L;

  /**
   * Creates the exception.
   *
   * @param message the cause, and how to fix it
   */
  public InvalidSystemClockException(String message) {
    super(message);
  }
}
