package snowflaked.client;

/** The useragent does not match {@code [a-zA-Z][a-zA-Z0-9-]*}, or is over 128 characters. */
public final class InvalidUserAgentException extends SnowflakedException {

  private static final long serialVersionUID = 1L;

  /**
   * Creates the exception.
   *
   * @param message the cause, and how to fix it
   */
  public InvalidUserAgentException(String message) {
    super(message);
  }
}
