package snowflaked.client;

import java.time.Duration;
import java.util.Optional;

/** One request to one server, as reported to {@link ClientBuilder#onAttempt}. */
public final class Attempt {

  private final String call;
  private final String server;
  private final Duration duration;
  private final Exception error;

  Attempt(String call, String server, Duration duration, Exception error) {
    this.call = call;
    this.server = server;
    this.duration = duration;
    this.error = error;
  }

  /**
   * Returns what was asked. Merged callers of {@code getId} make one {@code get_ids}.
   *
   * @return the call's name in the Thrift IDL, such as {@code get_id}
   */
  public String call() {
    return call;
  }

  /**
   * Returns who was asked.
   *
   * @return {@code HOST:PORT}
   */
  public String server() {
    return server;
  }

  /**
   * Returns how long the attempt took.
   *
   * @return the time, including any DNS lookup and connecting
   */
  public Duration duration() {
    return duration;
  }

  /**
   * Returns why the attempt failed. The call may still succeed on another server.
   *
   * @return a {@link SnowflakedException}, an {@link java.io.IOException} or a {@link
   *     java.util.concurrent.CancellationException}, or nothing if it succeeded
   */
  public Optional<Exception> error() {
    return Optional.ofNullable(error);
  }

  @Override
  public String toString() {
    return (
      call +
      " to " +
      server +
      " took " +
      duration.toMillis() +
      " ms" +
      (error == null ? "" : " and failed: " + error)
    );
  }
}
