import { createHash } from "node:crypto";
import { checkCount, checkKeys, checkText, MAX_BATCH, MAX_REPLICAS, show } from "./api/arguments.js";
import { bounds } from "./api/layouts.js";
import type { ClientOptions } from "./api/options.js";
import type { Placement } from "./api/placement.js";
import { type CallOptions, Client, type FollowOptions } from "./client.js";
import { ClientClosedError, NotFoundError } from "./errors.js";
import { Hooks } from "./failover/hooks.js";
import { checkListener, LocalRing } from "./failover/local-ring.js";
import type { FollowedRing } from "./ring.js";

/** The options of a {@link FakeClient}. It checks those of a real client, but for `tls`, and uses only `logger`. */
export interface FakeClientOptions extends Partial<ClientOptions> {
  /** The names of each ring's nodes. */
  rings?: Readonly<Record<string, readonly string[]>> | undefined;
  /** The first number of each counter. */
  counters?: Readonly<Record<string, bigint | number>> | undefined;
}

let lastId = 0n;

/**
 * A {@link Client} for your own tests. It answers from memory, and opens no socket.
 *
 * IDs have the default layout, and rise across all the fakes of a process. A key's owner is stable, but is
 * not the one that a server would choose.
 */
export class FakeClient extends Client {
  readonly #rings = new Map<string, Placement>();
  /** The name of each followed ring that is still open. */
  readonly #followed = new Map<LocalRing, string>();
  /** The next number of each. */
  readonly #counters: Map<string, bigint>;
  readonly #hooks: Hooks;
  readonly #closer = new AbortController();
  #error: Error | undefined;

  constructor({ rings = {}, counters = {}, ...options }: FakeClientOptions = {}) {
    super({ useragent: "fake", ...options, tls: false });
    this.#hooks = new Hooks(options);
    this.#counters = new Map(Object.entries(counters).map(([name, first]) => [name, BigInt(first)]));
    for (const [name, nodes] of Object.entries(rings)) this.setRing(name, nodes);
  }

  /** Creates or replaces a ring, or deletes it if there are no nodes. Its followers change at once. */
  setRing(ring: string, nodes: readonly string[]): void {
    if (nodes.length === 0) {
      this.#rings.delete(ring);
      return;
    }
    const placement = place(nodes, (this.#rings.get(ring)?.version ?? 0) + 1);
    this.#rings.set(ring, placement);
    for (const [local, name] of [...this.#followed])
      if (name === ring) local.swap(this.#rings.get(ring) ?? placement);
  }

  /** Makes every call reject with `error`, until this is called with `undefined`. */
  failWith(error: Error | undefined): void {
    this.#error = error;
  }

  override getId(options?: CallOptions): Promise<bigint> {
    return this.#answer(options, nextId);
  }

  override getIds(count: number, options?: CallOptions): Promise<bigint[]> {
    return this.#answer(options, () => {
      checkCount(count, MAX_BATCH);
      return Array.from({ length: count }, nextId);
    });
  }

  override getCounterId(counter: string, options?: CallOptions): Promise<bigint> {
    return this.#answer(options, () => this.#nextNumber(counter));
  }

  override getCounterIds(counter: string, count: number, options?: CallOptions): Promise<bigint[]> {
    return this.#answer(options, () => {
      checkCount(count, MAX_BATCH);
      return Array.from({ length: count }, () => this.#nextNumber(counter));
    });
  }

  override lookup(ring: string, key: string, options?: CallOptions): Promise<string> {
    return this.#answer(options, () => this.#ring(ring).owner(checkText("key", key)));
  }

  override lookupMany(ring: string, keys: Iterable<string>, options?: CallOptions): Promise<string[]> {
    return this.#answer(options, () => {
      const placement = this.#ring(ring);
      return checkKeys(keys).map((key) => placement.owner(key));
    });
  }

  override lookupReplicas(
    ring: string,
    key: string,
    count: number,
    options?: CallOptions,
  ): Promise<string[]> {
    return this.#answer(options, () => {
      checkCount(count, MAX_REPLICAS);
      return this.#ring(ring).replicas(checkText("key", key), count);
    });
  }

  override followRing(ring: string, options?: FollowOptions): Promise<FollowedRing> {
    return this.#answer(options, () => {
      checkListener(options?.onChange);
      const local = new LocalRing(this.#ring(ring), options?.onChange, this.#hooks, this.#closer.signal);
      this.#followed.set(local, ring);
      local.closed.addEventListener("abort", () => this.#followed.delete(local));
      return local;
    });
  }

  override close(): Promise<void> {
    this.#closer.abort();
    return Promise.resolve();
  }

  /** Uses no timer, so it works in tests that fake those. */
  #answer<T>(options: CallOptions | undefined, answer: () => T): Promise<T> {
    return new Promise((resolve) => {
      options?.signal?.throwIfAborted();
      if (this.#closer.signal.aborted) throw new ClientClosedError();
      if (this.#error) throw this.#error;
      resolve(answer());
    });
  }

  #nextNumber(counter: string): bigint {
    const next = this.#counters.get(checkText("counter", counter));
    if (next === undefined) {
      throw new NotFoundError(
        `There is no counter ${show(counter)}. Give the fake one in the option counters.`,
      );
    }
    this.#counters.set(counter, next + 1n);
    return next;
  }

  #ring(ring: string): Placement {
    const placement = this.#rings.get(checkText("ring", ring));
    if (placement) return placement;
    throw new NotFoundError(`There is no ring ${show(ring)}. Give the fake its nodes in the option rings.`);
  }
}

function nextId(): bigint {
  const time = Math.max(Date.now(), Date.UTC(2011, 0)); // a faked clock may be before the epoch
  const [first] = bounds(time, time);
  return (lastId = first > lastId ? first : lastId + 1n);
}

function place(names: readonly string[], version: number): Placement {
  const nodes = Object.freeze([...new Set(names)].sort());
  return {
    version,
    nodes,
    owner: (key) => rank(nodes, key)[0],
    replicas: (key, count) => rank(nodes, key).slice(0, count),
  };
}

/** The nodes in the key's order of preference, so that adding a node moves few keys. */
function rank(nodes: readonly string[], key: string): [string, ...string[]] {
  const score = (node: string) => createHash("sha256").update(`${node}\0${key}`).digest().readUIntBE(0, 6);
  const scored = nodes.map((node) => ({ node, score: score(node) })).sort((a, b) => a.score - b.score);
  return scored.map(({ node }) => node) as [string, ...string[]];
}
