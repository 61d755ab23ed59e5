package snowflaked.client;

/** The server does not have this call. */
public final class UnsupportedCallException extends SnowflakedException {

  private static final long serialVersionUID = 1L;

  /**
   * Creates the exception.
   *
   * @param message the cause, and how to fix it
   */
  public UnsupportedCallException(String message) {
    super(message);
  }
}
