// The servers that a client knows, and which of them to ask next.

import type { Address } from "../api/address.js";
import type { Pool, PoolFactory } from "./transport.js";

// How long to avoid a server after its first failure in a row, and at most. It doubles in between.
const AVOID_MS = [100, 2000] as const;
const AVOID_SILENT_MS = [15_000, 60_000] as const; // asking a silent server again costs a whole attempt

/** Up to that share less than `ms`, so that clients do not act in step. */
export function jitter(ms: number, share: number): number {
  return ms * (1 - share * Math.random());
}

/** One address, which may be a balancer's, and its health. */
export class Server {
  inFlight = 0;
  /** False for a seed that discovery does not list. */
  listed = true;
  /** 0 while it is healthy. */
  avoidUntil = 0;
  lastError: Error | undefined;
  #avoidMs = 0;
  #failedAt = -Infinity;

  constructor(
    readonly address: Address,
    readonly pool: Pool,
  ) {}

  /** Avoids it for longer. Attempts that were in flight together count as one failure. */
  failed(error: Error, silent: boolean, startedAt: number, time: number): void {
    const [least, most] = silent ? AVOID_SILENT_MS : AVOID_MS;
    const grown = startedAt > this.#failedAt ? 2 * this.#avoidMs : this.#avoidMs;
    this.#avoidMs = Math.min(Math.max(grown, least), most);
    this.#failedAt = time;
    this.lastError = error;
    this.avoid(time);
  }

  /** Avoids it for as long as the last time. */
  avoid(time: number): void {
    this.avoidUntil = time + this.#avoidMs;
  }

  recovered(): void {
    this.avoidUntil = this.#avoidMs = 0;
    this.lastError = undefined;
  }
}

export class Servers {
  /** Replaced, never changed in place. */
  all: readonly Server[] = [];
  readonly #seeds: readonly Address[];
  readonly #newPool: PoolFactory;
  #turn = Math.floor(Math.random() * 2 ** 20);

  constructor(seeds: readonly Address[], newPool: PoolFactory) {
    this.#seeds = seeds;
    this.#newPool = newPool;
    this.list(seeds);
  }

  /** Sets the list. The seeds stay as a last resort, and a server that stays keeps its record. */
  list(addresses: readonly Address[]): void {
    const before = new Map(this.all.map((server) => [server.address.text, server]));
    const after = new Map<string, Server>();
    for (const [index, address] of [...addresses, ...this.#seeds].entries()) {
      if (after.has(address.text)) continue;
      const server = before.get(address.text) ?? new Server(address, this.#newPool(address));
      server.listed = index < addresses.length;
      after.set(address.text, server);
      before.delete(address.text);
    }
    for (const gone of before.values()) gone.pool.close();
    this.all = [...after.values()];
  }

  /**
   * Picks the healthy server with the fewest requests in flight, and equals in turn. `stay` is picked for as
   * long as it is healthy. If none is healthy, it picks the one that is avoided for the shortest time.
   */
  choose(among: readonly Server[], time: number, stay?: Server): Server {
    const healthy = among.filter((server) => server.avoidUntil <= time);
    const listed = healthy.filter((server) => server.listed);
    const best = listed.length > 0 ? listed : healthy;
    const chosen =
      (stay && best.includes(stay) ? stay : this.#leastBusy(best)) ??
      among.reduce((a, b) => (b.avoidUntil < a.avoidUntil ? b : a));
    if (chosen.avoidUntil > 0) chosen.avoid(time); // one call finds out whether it is back
    return chosen;
  }

  #leastBusy(servers: Server[]): Server | undefined {
    const fewest = servers.reduce((least, server) => Math.min(least, server.inFlight), Infinity);
    const equals = servers.filter((server) => server.inFlight === fewest);
    return equals[this.#turn++ % equals.length];
  }
}
