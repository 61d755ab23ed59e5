package snowflaked.client.internal.api;

import java.time.Duration;
import java.util.concurrent.CancellationException;
import java.util.regex.Matcher;
import java.util.regex.Pattern;
import org.apache.thrift.TApplicationException;
import snowflaked.client.ClientClosedException;
import snowflaked.client.InvalidRequestException;
import snowflaked.client.InvalidSystemClockException;
import snowflaked.client.InvalidUserAgentException;
import snowflaked.client.NotFoundException;
import snowflaked.client.ProtocolException;
import snowflaked.client.RateLimitedException;
import snowflaked.client.ServerException;
import snowflaked.client.SnowflakedException;
import snowflaked.client.UnavailableException;
import snowflaked.client.UnsupportedCallException;
import snowflaked.client.internal.thrift.InvalidRequest;
import snowflaked.client.internal.thrift.RateLimited;
import snowflaked.client.internal.thrift.Unavailable;

/** Turns what the generated stub throws into this library's exceptions. */
public final class Errors {

  private static final int MAX_QUOTED = 300;
  // get_id declares no exceptions, so its errors have their name and wait in the message.
  private static final Pattern NAMED = Pattern.compile(
    "(?<name>\\w+): (?<text>.*?)(?: retry_after_ms=(?<wait>\\d{1,18}))?",
    Pattern.DOTALL
  );

  private Errors() {}

  /** Converts any exception of the stub but a transport's. */
  public static SnowflakedException fromStub(String call, Exception error) {
    if (error instanceof SnowflakedException) {
      return (SnowflakedException) error;
    }
    if (error instanceof TApplicationException) {
      return fromApplication(call, (TApplicationException) error);
    }
    if (error instanceof InvalidRequest) {
      return new InvalidRequestException(
        String.valueOf(error.getMessage()),
        ((InvalidRequest) error).max_count
      );
    }
    long waitMillis = 0;
    if (error instanceof Unavailable) {
      waitMillis = ((Unavailable) error).retry_after_ms;
    } else if (error instanceof RateLimited) {
      waitMillis = ((RateLimited) error).retry_after_ms;
    }
    SnowflakedException declared = named(
      error.getClass().getSimpleName(),
      String.valueOf(error.getMessage()),
      waitMillis
    );
    return declared != null ? declared : badReply(call, error);
  }

  public static ProtocolException badReply(String call, Exception error) {
    return new ProtocolException(
      "its reply is not the answer to " + call + " (" + quote(error.getMessage()) + ")"
    );
  }

  private static SnowflakedException fromApplication(String call, TApplicationException error) {
    switch (error.getType()) {
      case TApplicationException.UNKNOWN_METHOD:
        return new UnsupportedCallException("it has no call " + call);
      case TApplicationException.BAD_SEQUENCE_ID:
      case TApplicationException.MISSING_RESULT:
        return badReply(call, error);
      default:
        Matcher match = NAMED.matcher(String.valueOf(error.getMessage()));
        SnowflakedException declared = null;
        if (match.matches()) {
          String wait = match.group("wait");
          declared = named(match.group("name"), match.group("text"), wait == null ? 0 : Long.parseLong(wait));
        }
        return declared != null
          ? declared
          : new ServerException("it failed with " + quote(error.getMessage()));
    }
  }

  /** The exception for a name in the IDL, or null. */
  private static SnowflakedException named(String name, String message, long waitMillis) {
    switch (name) {
      case "InvalidUserAgentError":
        return new InvalidUserAgentException(message);
      case "InvalidSystemClock":
        return new InvalidSystemClockException(message);
      case "InvalidRequest":
        return new InvalidRequestException(message);
      case "Unavailable":
        return new UnavailableException(message, Duration.ofMillis(waitMillis));
      case "RateLimited":
        return new RateLimitedException(message, Duration.ofMillis(waitMillis));
      case "NotFound":
        return new NotFoundException(message);
      default:
        return null;
    }
  }

  /** Whether the server said that it cannot answer now, though another may. */
  public static boolean isRefusal(Exception error) {
    return error instanceof UnavailableException || error instanceof InvalidSystemClockException;
  }

  public static ClientClosedException closed() {
    return new ClientClosedException("This client is closed. Make a new one, or close it later.");
  }

  /** Sets the interrupt status again, and returns what an interrupted call throws. */
  public static CancellationException interrupted() {
    Thread.currentThread().interrupt();
    return new CancellationException("The call was interrupted.");
  }

  /** Makes text from outside short, and safe for one line of a log. */
  public static String quote(String text) {
    String whole = String.valueOf(text);
    String start = whole.length() > MAX_QUOTED ? whole.substring(0, MAX_QUOTED) + "..." : whole;
    return "'" + start.replaceAll("\\p{Cc}", "?") + "'";
  }
}
