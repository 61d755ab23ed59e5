// Serves callers that each want one value from requests for several.

import { MAX_BATCH } from "../api/arguments.js";
import { InvalidRequestError, RateLimitedError, UnsupportedCallError } from "../errors.js";
import { alarm, Budget, now, onAbort } from "./budget.js";

export const MAX_IN_FLIGHT = 4;
const REMEMBER_MAX_COUNT_MS = 60_000; // a quota can be raised

/** Where a Merger's values come from. */
export interface Source<T> {
  /** How many requests may be in flight. */
  readonly maxInFlight: number;
  /** A value that needs no request, if there is one. */
  take(): T | undefined;
  /** From one to `count` values. */
  fetch(count: number, budget: Budget): Promise<T[]>;
  /** The error for a caller whose time has run out. */
  overdue(): Error;
  /** Hears that the last request has ended, and that no caller waits. */
  idle?(): void;
}

interface Waiter<T> {
  readonly deadline: number;
  readonly resolve: (value: T) => void;
  readonly reject: (error: unknown) => void;
  /** Absent while it is queued. */
  request?: Request<T>;
  stopListening?: () => void;
}

interface Request<T> {
  /** Those that still wait, oldest first. */
  readonly waiters: Set<Waiter<T>>;
  readonly budget: Budget;
}

/**
 * Sends a caller's request at once if it may, and otherwise queues the caller for the next one. No caller
 * joins a request that was already sent.
 *
 * The queue needs no timer: every request in flight is for older callers, so it ends before their deadlines.
 */
export class Merger<T> {
  readonly #source: Source<T>;
  readonly #timeoutMs: number;
  readonly #queue = new Set<Waiter<T>>();
  #inFlight = 0;

  constructor(source: Source<T>, timeoutMs: number) {
    this.#source = source;
    this.#timeoutMs = timeoutMs;
  }

  next(signal: AbortSignal | undefined): Promise<T> {
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const ready = this.#queue.size === 0 ? this.#source.take() : undefined;
      if (ready !== undefined) {
        resolve(ready);
        return;
      }
      const waiter: Waiter<T> = { deadline: now() + this.#timeoutMs, resolve, reject };
      if (signal) {
        waiter.stopListening = onAbort(signal, (reason) => {
          this.#abandon(waiter, reason);
        });
      }
      this.#queue.add(waiter);
      this.#dispatch();
    });
  }

  #dispatch(): void {
    while (this.#queue.size > 0 && this.#inFlight < this.#source.maxInFlight) {
      const waiters = new Set<Waiter<T>>();
      let deadline = 0;
      for (const waiter of this.#queue) {
        const ready = this.#source.take();
        if (ready !== undefined) {
          this.#remove(waiter).resolve(ready);
          continue;
        }
        this.#queue.delete(waiter);
        deadline = waiter.deadline;
        if (waiters.add(waiter).size === MAX_BATCH) break;
      }
      // The request has the time of its youngest caller. The older ones leave it as theirs runs out.
      if (waiters.size > 0) void this.#send({ waiters, budget: new Budget(deadline) });
    }
  }

  async #send(request: Request<T>): Promise<void> {
    const { waiters, budget } = request;
    const merged = waiters.size > 1;
    for (const waiter of waiters) waiter.request = request;
    const stopExpiring = merged ? this.#expireInTurn(request) : undefined;
    this.#inFlight++;
    try {
      while (waiters.size > 0) {
        const values = await this.#source.fetch(waiters.size, budget);
        const inOrder = waiters.values();
        for (const value of values) {
          const { done, value: waiter } = inOrder.next();
          if (done) break;
          this.#remove(waiter).resolve(value);
        }
      }
    } catch (error) {
      for (const waiter of waiters) this.#remove(waiter).reject(error);
    }
    stopExpiring?.();
    // Those callers may ask again at once. Let them all queue, or the first would take this place alone.
    if (merged) process.nextTick(this.#finished);
    else this.#finished();
  }

  readonly #finished = () => {
    this.#inFlight--;
    this.#dispatch();
    if (this.#inFlight === 0) this.#source.idle?.();
  };

  /** Fails each caller at its own deadline, but for the youngest, which gets the request's own error. */
  #expireInTurn({ waiters, budget }: Request<T>): () => void {
    let stop: (() => void) | undefined;
    const expire = () => {
      let error: Error | undefined;
      for (const waiter of waiters) {
        if (waiter.deadline >= budget.deadline) return;
        if (waiter.deadline > now()) {
          stop = alarm(waiter.deadline, expire);
          return;
        }
        this.#abandon(waiter, (error ??= this.#source.overdue()));
      }
    };
    expire();
    return () => stop?.();
  }

  #abandon(waiter: Waiter<T>, reason: Error): void {
    this.#remove(waiter).reject(reason);
    if (waiter.request?.waiters.size === 0) {
      waiter.request.budget.cancel(new Error("its callers gave up", { cause: reason }));
    }
  }

  #remove(waiter: Waiter<T>): Waiter<T> {
    (waiter.request?.waiters ?? this.#queue).delete(waiter);
    waiter.stopListening?.();
    return waiter;
  }
}

/** Shrinks the batches that were the client's own idea until the servers accept them. */
export class BatchSizer {
  #maxCount = MAX_BATCH;
  #forgetAt = 0;

  /** Fetches at least one value, and as many of those wanted as a server gives at once. */
  fetch<T>(wanted: number, request: (count: number) => Promise<T[]>): Promise<T[]> {
    const count = wanted > 1 && now() < this.#forgetAt ? Math.min(wanted, this.#maxCount) : wanted;
    if (count === 1) return request(1);
    return request(count).catch((error: unknown) => this.fetch(this.#smaller(count, error), request));
  }

  #smaller(count: number, error: unknown): number {
    if (error instanceof RateLimitedError) return Math.ceil(count / 10);
    const stated = error instanceof InvalidRequestError ? error.maxCount : undefined;
    const allowed = error instanceof UnsupportedCallError ? 1 : stated; // a 2010 server has no batches
    if (allowed === undefined || allowed >= count) throw error;
    this.#maxCount = Math.max(allowed, 1);
    this.#forgetAt = now() + REMEMBER_MAX_COUNT_MS;
    return this.#maxCount;
  }
}
