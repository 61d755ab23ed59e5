// Finds servers that could repeat each other's IDs or numbers.

import { describe } from "../api/calls.js";
import type { Identity } from "../api/replies.js";
import { ServerMismatchError, UnsupportedCallError } from "../errors.js";
import { type Budget, now } from "./budget.js";
import type { ClashRule } from "./clashes.js";
import type { Server } from "./servers.js";
import type { Connection } from "./transport.js";

const RECHECK_MS = 1000;
const MAX_CLAIMS = 1024;
/** Behind a balancer, it can take several connections to reach the same server again. */
const CONNECTIONS_TO_FIND = 8;

/** What a server said of itself. Several can be behind one address. */
interface Claim extends Identity {
  readonly server: Server;
  /** False once it is replaced or forgotten. Its connections must then describe their server again. */
  current: boolean;
  rechecking?: Promise<void> | undefined;
}

/** Runs work that calls share, on a short budget of its own. */
type Background = (work: (budget: Budget) => Promise<void>) => Promise<void>;

export class MismatchGuard {
  readonly #claims = new Map<string, Claim>();
  readonly #admitted = new WeakMap<Connection, Pick<Claim, "current">>();
  readonly #rule: ClashRule;
  readonly #background: Background;
  #clashing: readonly [Claim, Claim] | undefined;
  #recheckAt = 0;

  constructor(rule: ClashRule, background: Background) {
    this.#rule = rule;
    this.#background = background;
  }

  /** Whether two servers are known to clash. */
  get tripped(): boolean {
    return this.#clashing !== undefined;
  }

  admits(connection: Connection): boolean {
    return !this.#clashing && (this.#admitted.get(connection)?.current ?? false);
  }

  /**
   * Asks who is at the other end, and throws a ServerMismatchError if it clashes with another server.
   *
   * What a connection gives counts only if it is admitted after the reply as well as before the request. In
   * between, its server may have become ready, or been taken for gone and replaced by one that clashes with it.
   */
  async admit(
    stage: "before" | "after",
    server: Server,
    connection: Connection,
    budget: Budget,
    until: number,
  ): Promise<void> {
    for (;;) {
      this.#throwIfClashing();
      let identity: Identity;
      try {
        identity = await connection.call(describe, budget, until);
      } catch (error) {
        if (!(error instanceof UnsupportedCallError)) throw error;
        this.#admitted.set(connection, { current: true }); // a 2010 server cannot say
        return;
      }
      const settled = this.#rule.settled(identity);
      if (!settled && stage === "before" && !this.#rule.judgesEarly) return;
      const claim = this.#record(server, identity);
      const rivals = this.#rivals(claim);
      if (rivals.length > 0) await this.#recheck(rivals, budget); // they may have been replaced
      if (!claim.current) continue; // and so may this one, meanwhile
      this.#judge(claim);
      if (settled) this.#admitted.set(connection, claim);
      return;
    }
  }

  /** Throws a ServerMismatchError, unless the two servers no longer clash. It asks them once a second. */
  async check(budget: Budget): Promise<void> {
    if (this.#clashing && now() >= this.#recheckAt) {
      this.#recheckAt = now() + RECHECK_MS;
      await this.#recheck(this.#clashing, budget);
    }
    this.#throwIfClashing();
  }

  #judge(claim: Claim): void {
    const [rival] = this.#rivals(claim);
    if (rival) {
      this.#clashing = [rival, claim];
      this.#recheckAt = now() + RECHECK_MS;
    }
    this.#throwIfClashing();
  }

  #throwIfClashing(): void {
    if (this.#clashing?.every((claim) => claim.current)) {
      const [a, b] = this.#clashing;
      throw new ServerMismatchError(`${nameOf(a)} and ${nameOf(b)} ${String(this.#rule.reason(a, b))}`);
    }
    this.#clashing = undefined;
  }

  #rivals(claim: Claim): Claim[] {
    return [...this.#claims.values()].filter((other) => this.#rule.reason(other, claim) !== undefined);
  }

  #recheck(claims: readonly Claim[], budget: Budget): Promise<unknown> {
    const rechecks = claims.map((claim) => {
      claim.rechecking ??= this.#background((own) => this.#askAgain(claim, own))
        .catch(() => {
          this.#forget(claim); // a server that does not answer gives no IDs
        })
        .finally(() => (claim.rechecking = undefined));
      return claim.rechecking;
    });
    return budget.wait(Promise.all(rechecks), budget.deadline);
  }

  async #askAgain(claim: Claim, budget: Budget): Promise<void> {
    for (let tries = 0; tries < CONNECTIONS_TO_FIND; tries++) {
      // It takes no place in the pool, where the calls that wait for this answer may hold them all.
      const connection = await claim.server.pool.connect(budget, budget.deadline);
      try {
        const identity = await connection.call(describe, budget, budget.deadline);
        if (identity.address !== claim.address) continue;
        this.#record(claim.server, identity);
        return;
      } finally {
        connection.close();
      }
    }
    this.#forget(claim);
  }

  #record(server: Server, identity: Identity): Claim {
    const claim: Claim = { ...identity, server, current: true };
    const known = this.#claims.get(keyOf(claim));
    if (known?.layout === claim.layout && known.slot === claim.slot && known.cluster === claim.cluster)
      return known;
    const [oldest] = this.#claims.size >= MAX_CLAIMS ? this.#claims.values() : [];
    const replaced = known ?? oldest;
    if (replaced) this.#forget(replaced);
    this.#claims.set(keyOf(claim), claim);
    return claim;
  }

  #forget(claim: Claim): void {
    if (claim.current) this.#claims.delete(keyOf(claim));
    claim.current = false;
  }
}

function keyOf(claim: Claim): string {
  return `${claim.server.address.text} ${claim.address}`;
}

function nameOf({ server: { address: via }, address }: Claim): string {
  return via.text === address ? address : `${address} (at ${via.text})`;
}
