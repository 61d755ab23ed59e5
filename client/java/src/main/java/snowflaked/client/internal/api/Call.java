package snowflaked.client.internal.api;

import org.apache.thrift.TException;
import snowflaked.client.internal.thrift.Snowflaked;

/** A request with its arguments. Every call of this library is safe to send twice. */
public final class Call<T> {

  /** Sends the request through the generated stub, and checks the reply. */
  public interface Body<T> {
    T send(Snowflaked.Client stub) throws TException;
  }

  /** What a call uses up. IDs and a counter's numbers come as a {@code long[]} in rising order. */
  public enum Takes {
    NOTHING,
    IDS,
    NUMBERS,
  }

  private final String name;
  private final Takes takes;
  private final Body<T> body;

  private Call(String name, Takes takes, Body<T> body) {
    this.name = name;
    this.takes = takes;
    this.body = body;
  }

  static <T> Call<T> of(String name, Body<T> body) {
    return new Call<>(name, Takes.NOTHING, body);
  }

  static Call<long[]> taking(Takes takes, String name, Body<long[]> body) {
    return new Call<>(name, takes, body);
  }

  /** Its name in the IDL. */
  public String name() {
    return name;
  }

  public Takes takes() {
    return takes;
  }

  public T send(Snowflaked.Client stub) throws TException {
    return body.send(stub);
  }
}
