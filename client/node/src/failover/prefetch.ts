import { now } from "./budget.js";

/** IDs that were fetched ahead of need. */
export class Stock {
  /** Highest first. */
  #ids: bigint[] = [];
  #staleAt = 0;

  /** Takes over an array of rising IDs. */
  fill(ids: bigint[], staleAt: number): void {
    this.#ids = ids.reverse();
    this.#staleAt = staleAt;
  }

  /** The lowest fresh ID above `floor`, if there is one. */
  take(floor = -1n): bigint | undefined {
    if (this.#ids.length > 0 && now() >= this.#staleAt) this.#ids = [];
    let id = this.#ids.pop();
    while (id !== undefined && id <= floor) id = this.#ids.pop();
    return id;
  }
}
