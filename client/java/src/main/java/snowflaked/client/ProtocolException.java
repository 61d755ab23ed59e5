package snowflaked.client;

/** What came back is not Thrift, or not the answer to the call that was made. */
public final class ProtocolException extends SnowflakedException {

  private static final long serialVersionUID = 1L;

  /**
   * Creates the exception.
   *
   * @param message the cause, and how to fix it
   */
  public ProtocolException(String message) {
    super(message);
  }
}
