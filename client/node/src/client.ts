import { setImmediate } from "node:timers/promises";
import * as calls from "./api/calls.js";
import { type ClientOptions, readOptions } from "./api/options.js";
import { Budget, cancellable, now } from "./failover/budget.js";
import { Caller } from "./failover/caller.js";
import { Counters } from "./failover/counters.js";
import { follow } from "./failover/following.js";
import { IdSource } from "./failover/ids.js";
import { checkListener, LocalRing } from "./failover/local-ring.js";
import { Merger } from "./failover/merging.js";
import { socketPools } from "./io/pool.js";
import type { FollowedRing } from "./ring.js";

/** The options of one call. */
export interface CallOptions {
  /** Cancels the call, which then rejects with the signal's `reason`. */
  signal?: AbortSignal | undefined;
}

/** The options of {@link Client.followRing}. The `signal` cancels only the first fetch. */
export interface FollowOptions extends CallOptions {
  /** Called after each change, and not waited for. What it throws or rejects with goes to the `logger`. */
  onChange?: ((ring: FollowedRing) => unknown) | undefined;
}

/**
 * A client for one or more snowflaked servers. Make one and share it.
 *
 * It connects at the first call, spreads calls over the servers, and moves on when one fails. While it is
 * idle, it does not keep the process alive.
 *
 * Any call can reject with a {@link DeadlineExceededError} if no server answers within `timeoutMs`, or with an
 * {@link UnavailableError} if all refuse. Every error is a {@link SnowflakedError}, but for a signal's reason.
 *
 * @example
 * ```ts
 * const client = new Client({ servers: ["a:7609", "b:7609"], useragent: "orders" });
 * const id = await client.getId();
 * ```
 */
export class Client {
  readonly #useragent: string;
  readonly #timeoutMs: number;
  readonly #caller: Caller;
  readonly #ids: IdSource;
  readonly #merger: Merger<bigint>;
  readonly #counters: Counters;
  readonly #closer = new AbortController();

  /** @throws TypeError for a bad option, or {@link InvalidUserAgentError} or {@link TlsError} for those. */
  constructor(options: ClientOptions) {
    const settings = readOptions(options);
    this.#useragent = settings.useragent;
    this.#timeoutMs = settings.timeoutMs;
    this.#caller = new Caller(settings, socketPools(settings));
    this.#ids = new IdSource(settings, this.#caller);
    this.#merger = new Merger(this.#ids, settings.timeoutMs);
    this.#counters = new Counters(settings, this.#caller);
  }

  /**
   * Gets one new ID: a positive 64-bit integer that no other call gets, and that grows with time.
   *
   * Concurrent calls share requests. IDs from different servers are only roughly in order, unless the client
   * is `ordered`. `Number(id)` would round the ID, so put `String(id)` in JSON.
   *
   * @throws {@link RateLimitedError} if the useragent is over its quota.
   * @throws {@link InvalidSystemClockError} if no server could issue an ID, and one blamed its clock.
   * @throws {@link ServerMismatchError} if two of the servers could issue the same ID.
   */
  getId(options?: CallOptions): Promise<bigint> {
    return this.#merger.next(options?.signal);
  }

  /**
   * Gets `count` new IDs from one server, in rising order. They are never prefetched ones.
   *
   * @throws {@link InvalidRequestError} if `count` is not from 1 to 10,000, or is more than the quota allows at
   * once. Otherwise it fails as {@link Client.getId} does.
   */
  getIds(count: number, options?: CallOptions): Promise<bigint[]> {
    return this.#run(options, (budget) => this.#ids.batch(count, budget));
  }

  /**
   * Gets one new number of a counter. Concurrent calls share requests, but `prefetch` and `ordered` do not apply.
   *
   * @throws {@link NotFoundError} if there is no such counter.
   * @throws {@link InvalidRequestError} if the counter has reached its maximum.
   * @throws {@link RateLimitedError} if the useragent is over its quota, or the counter over its rate.
   * @throws {@link ServerMismatchError} if two of the servers are not in one cluster.
   */
  getCounterId(counter: string, options?: CallOptions): Promise<bigint> {
    return this.#counters.next(counter, options?.signal);
  }

  /**
   * Gets `count` new numbers of a counter, in rising order. They need not be consecutive.
   *
   * @throws {@link InvalidRequestError} if `count` is not from 1 to 10,000, or is more than the counter has left.
   * Otherwise it fails as {@link Client.getCounterId} does.
   */
  getCounterIds(counter: string, count: number, options?: CallOptions): Promise<bigint[]> {
    return this.#run(options, (budget) =>
      this.#caller.call(calls.getCounterIds(this.#useragent, counter, count), budget),
    );
  }

  /**
   * Gets the name of the node that owns `key`.
   *
   * @throws {@link NotFoundError} if there is no such ring.
   */
  lookup(ring: string, key: string, options?: CallOptions): Promise<string> {
    return this.#run(options, (budget) => this.#caller.call(calls.lookup(ring, key), budget));
  }

  /**
   * Gets the owners of up to 10,000 keys, in the keys' order, all from one version of the ring.
   *
   * @throws {@link NotFoundError} if there is no such ring.
   */
  lookupMany(ring: string, keys: Iterable<string>, options?: CallOptions): Promise<string[]> {
    return this.#run(options, (budget) => this.#caller.call(calls.lookupMany(ring, keys), budget));
  }

  /**
   * Gets `count` distinct nodes for `key`, the owner first, or all nodes if the ring has fewer.
   *
   * @throws {@link NotFoundError} if there is no such ring.
   */
  lookupReplicas(ring: string, key: string, count: number, options?: CallOptions): Promise<string[]> {
    return this.#run(options, (budget) => this.#caller.call(calls.lookupReplicas(ring, key, count), budget));
  }

  /**
   * Fetches a ring for lookups in memory, and keeps it current until it or the client is closed.
   *
   * @throws {@link NotFoundError} if there is no such ring.
   * @example
   * ```ts
   * const ring = await client.followRing("cache", { onChange: ({ nodes }) => console.log(nodes) });
   * const node = ring.lookup("user:42");
   * ```
   */
  async followRing(ring: string, options?: FollowOptions): Promise<FollowedRing> {
    checkListener(options?.onChange);
    const first = await this.#run(options, (budget) => this.#caller.call(calls.getRingPoints(ring), budget));
    const local = new LocalRing(first.table, options?.onChange, this.#caller.hooks, this.#closer.signal);
    void follow(local, ring, first, this.#caller);
    return local;
  }

  /**
   * Closes every connection and followed ring. Calls that are still waiting, and later ones, reject with a
   * {@link ClientClosedError}. Closing twice does no harm.
   */
  async close(): Promise<void> {
    this.#caller.close();
    this.#closer.abort();
    await setImmediate(); // the cancelled calls close their own connections
  }

  #run<T>(options: CallOptions | undefined, call: (budget: Budget) => Promise<T>): Promise<T> {
    return cancellable(new Budget(now() + this.#timeoutMs), options?.signal, call);
  }
}
