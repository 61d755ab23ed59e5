package snowflaked.client;

/** No server answered within the timeout. The message names each server and its failure. */
public final class DeadlineExceededException extends SnowflakedException {

  private static final long serialVersionUID = 1L;

  /**
   * Creates the exception.
   *
   * @param message the cause, and how to fix it
   */
  public DeadlineExceededException(String message) {
    super(message);
  }
}
