import { checkText } from "../api/arguments.js";
import { getCounterIds } from "../api/calls.js";
import type { Settings } from "../api/options.js";
import type { Caller } from "./caller.js";
import { BatchSizer, MAX_IN_FLIGHT, Merger } from "./merging.js";

/** Merges the callers of each counter. It keeps nothing about a counter that has no call in progress. */
export class Counters {
  readonly #settings: Settings;
  readonly #caller: Caller;
  readonly #mergers = new Map<string, Merger<bigint>>();

  constructor(settings: Settings, caller: Caller) {
    this.#settings = settings;
    this.#caller = caller;
  }

  async next(counter: string, signal: AbortSignal | undefined): Promise<bigint> {
    checkText("counter", counter);
    signal?.throwIfAborted(); // a merger that never sent a request would never report that it is idle
    return (this.#mergers.get(counter) ?? this.#add(counter)).next(signal);
  }

  #add(counter: string): Merger<bigint> {
    const { useragent, timeoutMs } = this.#settings;
    const sizer = new BatchSizer();
    const merger = new Merger<bigint>(
      {
        maxInFlight: MAX_IN_FLIGHT,
        take: () => undefined,
        fetch: (count, budget) =>
          sizer.fetch(count, (size) => this.#caller.call(getCounterIds(useragent, counter, size), budget)),
        overdue: () => this.#caller.overdue(),
        idle: () => this.#mergers.delete(counter),
      },
      timeoutMs,
    );
    this.#mergers.set(counter, merger);
    return merger;
  }
}
