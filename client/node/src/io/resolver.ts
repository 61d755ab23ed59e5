import { lookup } from "node:dns/promises";
import { isIP } from "node:net";
import { type Budget, now } from "../failover/budget.js";
import { NoAnswerError } from "../failover/transport.js";

const REFRESH_MS = 5000;
const AFTER_FAILURE_MS = 500;

/**
 * One host's IP addresses. All connections share one lookup, which outlives the attempt that began it: it
 * cannot be cancelled, and it holds one of Node's few threads.
 */
export class Resolver {
  readonly #host: string;
  readonly #literal: boolean;
  /** The last good answer. */
  #ips: string[];
  #lookup: Promise<void> | undefined;
  #endedAt = -Infinity;
  #suspect = false;
  #error: Error | undefined;

  constructor(host: string) {
    this.#host = host;
    this.#literal = isIP(host) !== 0;
    this.#ips = this.#literal ? [host] : [];
  }

  /** Waits only if there has never been an answer. */
  async resolve(budget: Budget, until: number): Promise<readonly string[]> {
    if (!this.#literal && now() - this.#endedAt >= (this.#suspect ? AFTER_FAILURE_MS : REFRESH_MS)) {
      this.#lookup ??= this.#lookUp();
    }
    if (this.#ips.length === 0 && this.#lookup) await budget.wait(this.#lookup, until, "DNS timed out");
    if (this.#ips.length > 0) return this.#ips;
    throw new NoAnswerError("dns", `DNS failed (${String(this.#error?.message)})`, { cause: this.#error });
  }

  /** Says that the answer may be out of date. */
  sawFailure(): void {
    this.#suspect = true;
  }

  async #lookUp(): Promise<void> {
    try {
      const answers = await lookup(this.#host, { all: true });
      // Sorted, because a DNS server that rotates its answers could cancel out our own turns.
      this.#ips = [...new Set(answers.map(({ address }) => address))].sort();
      this.#suspect = false;
    } catch (error) {
      this.#error = error as Error;
      this.#suspect = true;
    }
    this.#endedAt = now();
    this.#lookup = undefined;
  }
}
