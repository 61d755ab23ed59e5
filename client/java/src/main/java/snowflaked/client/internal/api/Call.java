package snowflaked.client.internal.api;

import org.apache.thrift.TException;
import snowflaked.client.internal.thrift.Snowflaked;

/** A request with its arguments. Every call of this library is safe to send twice. */
public final class Call<T> {

  /** Sends the request through the generated stub, and checks the reply. */
  public interface Body<T> {
    T send(Snowflaked.Client stub) throws TException;
  }

  private final String name;
  private final boolean takesIds;
  private final Body<T> body;

  private Call(String name, boolean takesIds, Body<T> body) {
    this.name = name;
    this.takesIds = takesIds;
    this.body = body;
  }

  static <T> Call<T> of(String name, Body<T> body) {
    return new Call<>(name, false, body);
  }

  static Call<long[]> forIds(String name, Body<long[]> body) {
    return new Call<>(name, true, body);
  }

  /** Its name in the IDL. */
  public String name() {
    return name;
  }

  /** Whether the answer is new IDs, as a {@code long[]} in rising order. */
  public boolean takesIds() {
    return takesIds;
  }

  public T send(Snowflaked.Client stub) throws TException {
    return body.send(stub);
  }
}
