package snowflaked.client;

/** The client was closed before or during the call. */
public final class ClientClosedException extends SnowflakedException {

  private static final long serialVersionUID = 1L;

  /**
   * Creates the exception.
   *
   * @param message the cause, and how to fix it
   */
  public ClientClosedException(String message) {
    super(message);
  }
}
