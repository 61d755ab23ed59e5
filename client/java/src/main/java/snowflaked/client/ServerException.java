package snowflaked.client;

/** The server failed with an error that has no type of its own. Its log has the details. */
public final class ServerException extends SnowflakedException {

  private static final long serialVersionUID = 1L;

  /**
   * Creates the exception.
   *
   * @param message the cause, and how to fix it
   */
  public ServerException(String message) {
    super(message);
  }
}
