import { performance } from "node:perf_hooks";
import { NoAnswerError } from "./transport.js";

/** Every time in the library is in milliseconds on this clock, which never steps. */
export function now(): number {
  return performance.now();
}

/**
 * One call's deadline, and the way to cancel it. Every wait of the call goes through here, one at a time.
 *
 * No socket keeps the process alive. The timer of a wait does, unless the call is in the background.
 */
export class Budget {
  #cancelled: Error | undefined;
  #interrupt: ((reason: Error) => void) | undefined;

  constructor(
    readonly deadline: number,
    readonly background = false,
  ) {}

  /** The reason, if the call was cancelled. */
  get cancelled(): Error | undefined {
    return this.#cancelled;
  }

  cancel(reason: Error): void {
    this.#cancelled ??= reason;
    this.#interrupt?.(this.#cancelled);
  }

  /** Settles as `work` does, unless the call is cancelled or it is `until` first. The work is not stopped. */
  wait<T>(work: Promise<T>, until: number, late = "timed out"): Promise<T> {
    return new Promise((resolve, reject) => {
      const stop = this.#alarm(until, () => {
        fail(new NoAnswerError("timeout", late));
      });
      const fail = (error: Error) => {
        stop();
        reject(error);
      };
      work.then((value) => {
        stop();
        resolve(value);
      }, fail);
      this.#onCancel(fail);
    });
  }

  sleep(until: number): Promise<void> {
    return new Promise((resolve, reject) => {
      const stop = this.#alarm(Math.min(until, this.deadline), resolve);
      this.#onCancel((reason) => {
        stop();
        reject(reason);
      });
    });
  }

  #onCancel(interrupt: (reason: Error) => void): void {
    this.#interrupt = interrupt;
    if (this.#cancelled) interrupt(this.#cancelled);
  }

  #alarm(at: number, ring: () => void): () => void {
    return alarm(at, ring, this.background);
  }
}

/** Runs a call on this budget. The signal cancels it, and it then rejects with the signal's reason. */
export async function cancellable<T>(
  budget: Budget,
  signal: AbortSignal | undefined,
  call: (budget: Budget) => Promise<T>,
): Promise<T> {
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

/** Calls `ring` at that time, and never before. Returns a function that stops it. */
export function alarm(at: number, ring: () => void, background = false): () => void {
  let timer: NodeJS.Timeout;
  let immediate: NodeJS.Immediate | undefined;
  const set = () => {
    timer = setTimeout(check, Math.max(Math.ceil(at - now()), 1));
    if (background) timer.unref();
  };
  const check = () => {
    if (now() < at) set();
    // After the application has blocked the event loop, timers run before the reply that came in time is read.
    else immediate = setImmediate(ring);
  };
  set();
  return () => {
    clearTimeout(timer);
    if (immediate) clearImmediate(immediate);
  };
}

const listeners = new WeakMap<AbortSignal, Set<(reason: Error) => void>>();

/**
 * Calls `listener` if the signal aborts. Returns a function that stops listening.
 *
 * A signal gets one event listener however many calls share it, because Node warns of a leak above ten.
 */
export function onAbort(signal: AbortSignal, listener: (reason: Error) => void): () => void {
  const shared = listeners.get(signal) ?? new Set();
  if (!listeners.has(signal)) {
    listeners.set(signal, shared);
    signal.addEventListener("abort", notify);
  }
  shared.add(listener);
  return () => {
    if (shared.delete(listener) && shared.size === 0) {
      listeners.delete(signal);
      signal.removeEventListener("abort", notify);
    }
  };
}

function notify(this: AbortSignal): void {
  for (const listener of listeners.get(this) ?? []) listener(this.reason as Error);
}
