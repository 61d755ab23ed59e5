package snowflaked.client;

/** The base of every error that a server or this library reports. */
public abstract class SnowflakedException extends RuntimeException implements Cloneable {

  private static final long serialVersionUID = 1L;

  SnowflakedException(String message) {
    super(message);
  }

  /** Merged callers fail with one exception. Each throws a copy that has its own stack trace. */
  final SnowflakedException copyForThisThread() {
    try {
      return (SnowflakedException) ((SnowflakedException) clone()).fillInStackTrace();
    } catch (CloneNotSupportedException e) {
      throw new AssertionError(e);
    }
  }
}
