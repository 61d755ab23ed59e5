import { setImmediate } from "node:timers/promises";
import * as calls from "./api/calls.js";
import { type ClientOptions, readOptions } from "./api/options.js";
import { Budget, now, onAbort } from "./failover/budget.js";
import { Caller } from "./failover/caller.js";
import { IdSource } from "./failover/ids.js";
import { Merger } from "./failover/merging.js";
import { socketPools } from "./io/pool.js";

/** The options of one call. */
export interface CallOptions {
  /** Cancels the call, which then rejects with the signal's `reason`. */
  signal?: AbortSignal | undefined;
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
  readonly #timeoutMs: number;
  readonly #caller: Caller;
  readonly #ids: IdSource;
  readonly #merger: Merger<bigint>;

  /** @throws TypeError for a bad option, or {@link InvalidUserAgentError} or {@link TlsError} for those. */
  constructor(options: ClientOptions) {
    const settings = readOptions(options);
    this.#timeoutMs = settings.timeoutMs;
    this.#caller = new Caller(settings, socketPools(settings));
    this.#ids = new IdSource(settings, this.#caller);
    this.#merger = new Merger(this.#ids, settings.timeoutMs);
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
   * Closes every connection. Calls that are still waiting, and later ones, reject with a
   * {@link ClientClosedError}. Closing twice does no harm.
   */
  async close(): Promise<void> {
    this.#caller.close();
    await setImmediate(); // the cancelled calls close their own connections
  }

  async #run<T>(options: CallOptions | undefined, call: (budget: Budget) => Promise<T>): Promise<T> {
    const signal = options?.signal;
    const budget = new Budget(now() + this.#timeoutMs);
    if (!signal) return call(budget);
    signal.throwIfAborted();
    const stopListening = onAbort(signal, (cause) => {
      budget.cancel(new Error("its caller gave up", { cause }));
    });
    try {
      return await call(budget);
    } catch (error) {
      signal.throwIfAborted();
      throw error;
    } finally {
      stopListening();
    }
  }
}
