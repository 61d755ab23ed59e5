package snowflaked.client;

/** The TLS files cannot be loaded, or the handshake failed, as for an untrusted certificate. */
public final class TlsException extends SnowflakedException {

  private static final long serialVersionUID = 1L;

  /**
   * Creates the exception.
   *
   * @param message the cause, and how to fix it
   */
  public TlsException(String message) {
    super(message);
  }
}
