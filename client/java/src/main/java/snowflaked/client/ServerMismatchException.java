package snowflaked.client;

/** Two servers hold the same datacenter and worker ID or differ in layout, so IDs could repeat. */
public final class ServerMismatchException extends SnowflakedException {

  private static final long serialVersionUID = 1L;

  /**
   * Creates the exception.
   *
   * @param message the cause, and how to fix it
   */
  public ServerMismatchException(String message) {
    super(message);
  }
}
