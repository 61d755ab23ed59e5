import { type Call, getId, getIds } from "../api/calls.js";
import type { Settings } from "../api/options.js";
import { type Budget, now } from "./budget.js";
import type { Caller } from "./caller.js";
import { BatchSizer, MAX_IN_FLIGHT, type Source } from "./merging.js";
import { Order } from "./order.js";
import { Stock } from "./prefetch.js";

/** Every ID passes through here on its way to a caller, which is what keeps prefetch and order consistent. */
export class IdSource implements Source<bigint> {
  readonly maxInFlight: number;
  readonly #settings: Settings;
  readonly #caller: Caller;
  readonly #order: Order | undefined;
  readonly #oneId: Call<bigint[]>;
  readonly #sizer = new BatchSizer();
  readonly #stock = new Stock();

  constructor(settings: Settings, caller: Caller) {
    // A second refill would only replace the first one's IDs.
    this.maxInFlight = settings.prefetch > 1 ? 1 : MAX_IN_FLIGHT;
    this.#settings = settings;
    this.#caller = caller;
    this.#order = settings.ordered ? new Order() : undefined;
    this.#oneId = getId(settings.useragent);
  }

  take(): bigint | undefined {
    const id = this.#caller.mayIssue ? this.#stock.take(this.#order?.highest) : undefined;
    this.#order?.gave(id);
    return id;
  }

  async fetch(count: number, budget: Budget): Promise<bigint[]> {
    const { useragent, prefetch, prefetchMaxAgeMs } = this.#settings;
    const askedAt = now(); // no ID of the batch is older than this
    const ids = await this.#sizer.fetch(Math.max(count, prefetch), (size) =>
      this.#request(size === 1 ? this.#oneId : getIds(useragent, size), budget),
    );
    if (ids.length > count) this.#stock.fill(ids.splice(count), askedAt + prefetchMaxAgeMs);
    this.#order?.gave(ids.at(-1));
    return ids;
  }

  /** A caller's own batch, which is never split or prefetched. */
  async batch(count: number, budget: Budget): Promise<bigint[]> {
    const ids = await this.#request(getIds(this.#settings.useragent, count), budget);
    this.#order?.gave(ids.at(-1));
    return ids;
  }

  overdue(): Error {
    return this.#caller.overdue();
  }

  #request(call: Call<bigint[]>, budget: Budget): Promise<bigint[]> {
    return this.#caller.callForIds(call, budget, this.#order?.highest);
  }
}
