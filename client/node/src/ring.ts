// Apart from its class, whose declarations would make users install Thrift's types.

/**
 * A copy of a ring in memory, which follows the servers' ring. Its lookups are synchronous, and make no call.
 *
 * It notices a change within about a second. While no server answers, or the ring is deleted, it keeps its
 * last copy and tells the client's `logger`. It does not keep the process alive.
 *
 * A lookup throws an {@link InvalidRequestError} for a bad argument, and a {@link ClientClosedError} once the
 * ring or its client is closed.
 */
export interface FollowedRing {
  /** The nodes that are up, in the order of their names. */
  readonly nodes: readonly string[];
  /** The version of this copy. It can go down, after a restore or if the ring is made again. */
  readonly version: number;
  /** Gives the name of the node that owns `key`. */
  lookup(key: string): string;
  /** Gives the owners of any number of keys, in the keys' order, all from one version of the ring. */
  lookupMany(keys: Iterable<string>): string[];
  /** Gives `count` distinct nodes for `key`, the owner first, or all nodes if the ring has fewer. */
  lookupReplicas(key: string, count: number): string[];
  /** Stops following the ring. Closing twice does no harm. */
  close(): void;
}
