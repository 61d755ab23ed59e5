package snowflaked.client;

/** There is no ring of that name. */
public final class NotFoundException extends SnowflakedException {

  private static final long serialVersionUID = 1L;

  /**
   * Creates the exception.
   *
   * @param message the cause, and how to fix it
   */
  public NotFoundException(String message) {
    super(message);
  }
}
