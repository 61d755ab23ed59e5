package snowflaked.client.internal.api;

import java.net.URI;
import java.net.URISyntaxException;
import java.util.regex.Matcher;
import java.util.regex.Pattern;

/** A host and a port. As text, it is what {@link #parse} reads. */
public final class Address {

  private static final int DEFAULT_PORT = 7609;
  private static final Pattern FORM = Pattern.compile(
    "(?:\\[(?<ipv6>[^\\]]{2,80})]|(?<name>[\\w.-]{1,253}))(?::(?<port>\\d{1,5}))?"
  );
  private static final Pattern NAME = Pattern.compile("[\\w-]{1,63}(\\.[\\w-]{1,63})*\\.?");
  // The resolver would read a number as an IPv4 address: 7609 is 0.0.29.185. But Docker names a container
  // with 12 hexadecimal digits, and some of those names have no letter.
  private static final Pattern NUMBER = Pattern.compile("(\\d{1,11}|\\d{13,})\\.?");

  private final String host;
  private final int port;
  private final String text;

  private Address(String host, int port) {
    this.host = host;
    this.port = port;
    this.text = (host.contains(":") ? "[" + host + "]" : host) + ":" + port;
  }

  /** Reads {@code host}, {@code host:port} or {@code [ipv6]:port}, or throws IllegalArgumentException. */
  public static Address parse(String text) {
    Matcher match = FORM.matcher(text.strip());
    if (match.matches()) {
      String name = match.group("name");
      if (name != null && NUMBER.matcher(name).matches()) {
        throw new IllegalArgumentException(
          Errors.quote(text) +
            " is not an address: a host cannot be a number." +
            " Write HOST:PORT as one string, as in 127.0.0.1:7609."
        );
      }
      int port = match.group("port") == null ? DEFAULT_PORT : Integer.parseInt(match.group("port"));
      if (
        port > 0 &&
        port < 65536 &&
        (name == null ? isIpv6(match.group("ipv6")) : NAME.matcher(name).matches())
      ) {
        return new Address(name == null ? match.group("ipv6") : name, port);
      }
    }
    throw new IllegalArgumentException(
      Errors.quote(text) + " is not an address. Write HOST:PORT, as in ids-1.example.com:7609 or [::1]:7609."
    );
  }

  private static boolean isIpv6(String host) {
    try {
      return new URI("//[" + host + "]").getHost() != null;
    } catch (URISyntaxException e) {
      return false;
    }
  }

  public String host() {
    return host;
  }

  public int port() {
    return port;
  }

  @Override
  public boolean equals(Object other) {
    return other instanceof Address && text.equals(((Address) other).text);
  }

  @Override
  public int hashCode() {
    return text.hashCode();
  }

  @Override
  public String toString() {
    return text;
  }
}
