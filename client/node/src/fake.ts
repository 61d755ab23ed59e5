import { createHash } from "node:crypto";
import { checkCount, checkKeys, checkText, MAX_BATCH, show } from "./api/arguments.js";
import { bounds } from "./api/layouts.js";
import type { ClientOptions } from "./api/options.js";
import { type CallOptions, Client } from "./client.js";
import { ClientClosedError, NotFoundError } from "./errors.js";

/** The options of a {@link FakeClient}. It checks those of a real client, but for `tls`, and uses none. */
export interface FakeClientOptions extends Partial<ClientOptions> {
  /** The names of each ring's nodes. */
  rings?: Readonly<Record<string, readonly string[]>> | undefined;
}

let lastId = 0n;

/**
 * A {@link Client} for your own tests. It answers from memory, and opens no socket.
 *
 * IDs have the default layout, and rise across all the fakes of a process. A key's owner is stable, but is
 * not the one that a server would choose.
 */
export class FakeClient extends Client {
  readonly #rings: Map<string, readonly string[]>;
  #error: Error | undefined;
  #closed = false;

  constructor({ rings = {}, ...options }: FakeClientOptions = {}) {
    super({ useragent: "fake", ...options, tls: false });
    this.#rings = new Map(Object.entries(rings));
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

  override lookup(ring: string, key: string, options?: CallOptions): Promise<string> {
    return this.#answer(options, () => rank(this.#nodes(ring), key)[0]);
  }

  override lookupMany(ring: string, keys: Iterable<string>, options?: CallOptions): Promise<string[]> {
    return this.#answer(options, () => {
      const nodes = this.#nodes(ring);
      return checkKeys(keys).map((key) => rank(nodes, key)[0]);
    });
  }

  override lookupReplicas(
    ring: string,
    key: string,
    count: number,
    options?: CallOptions,
  ): Promise<string[]> {
    return this.#answer(options, () => {
      checkCount(count, 2 ** 31 - 1);
      return rank(this.#nodes(ring), key).slice(0, count);
    });
  }

  override close(): Promise<void> {
    this.#closed = true;
    return Promise.resolve();
  }

  /** Uses no timer, so it works in tests that fake those. */
  #answer<T>(options: CallOptions | undefined, answer: () => T): Promise<T> {
    return new Promise((resolve) => {
      options?.signal?.throwIfAborted();
      if (this.#closed) throw new ClientClosedError();
      if (this.#error) throw this.#error;
      resolve(answer());
    });
  }

  #nodes(ring: string): readonly string[] {
    const nodes = this.#rings.get(checkText("ring", ring));
    if (nodes?.length) return nodes;
    throw new NotFoundError(`There is no ring ${show(ring)}. Give the fake its nodes in the option rings.`);
  }
}

function nextId(): bigint {
  const time = Math.max(Date.now(), Date.UTC(2011, 0)); // a faked clock may be before the epoch
  const [first] = bounds(time, time);
  return (lastId = first > lastId ? first : lastId + 1n);
}

/** The nodes in the key's order of preference, so that adding a node moves few keys. */
function rank(nodes: readonly string[], key: string): [string, ...string[]] {
  checkText("key", key);
  const score = (node: string) => createHash("sha256").update(`${node}\0${key}`).digest().readUIntBE(0, 6);
  const scored = nodes.map((node) => ({ node, score: score(node) })).sort((a, b) => a.score - b.score);
  return scored.map(({ node }) => node) as [string, ...string[]];
}
