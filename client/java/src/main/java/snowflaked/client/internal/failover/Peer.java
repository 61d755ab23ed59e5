package snowflaked.client.internal.failover;

import java.util.EnumMap;
import java.util.Map;
import snowflaked.client.internal.api.Call;

/** What {@link Identities} knows of the server at the other end of one connection. */
public final class Peer {

  final Map<Call.Takes, Identities.Identity> described = new EnumMap<>(Call.Takes.class);
}
