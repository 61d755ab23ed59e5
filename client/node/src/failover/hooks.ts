import type { Settings } from "../api/options.js";
import { now } from "./budget.js";
import type { Server } from "./servers.js";

const LOG_EVERY_MS = 1000;

type HookSettings = Partial<Pick<Settings, "onAttempt" | "logger">>;

/** Calls the application's hooks and logger. Nothing that they throw reaches a call. */
export class Hooks {
  readonly #settings: HookSettings;
  #quietUntil = 0;

  constructor(settings: HookSettings) {
    this.#settings = settings;
  }

  attempted(call: string, server: Server, startedAt: number, error?: Error): void {
    const { onAttempt } = this.#settings;
    if (!onAttempt) return;
    this.run("onAttempt", onAttempt, {
      call,
      server: server.address.text,
      durationMs: now() - startedAt,
      error,
    });
  }

  /** Calls a function of the application's, and does not wait for it. */
  run<T>(name: string, hook: (value: T) => unknown, value: T): void {
    const failed = (thrown: unknown) => this.warn(() => `${name} threw ${String(thrown)}`);
    try {
      const result = hook(value);
      if (result instanceof Promise) result.catch(failed);
    } catch (thrown) {
      failed(thrown);
    }
  }

  /** Returns false if the message was dropped, as it is soon after another. */
  warn(message: () => string): boolean {
    if (!this.#settings.logger || now() < this.#quietUntil) return false;
    this.#quietUntil = now() + LOG_EVERY_MS;
    try {
      this.#settings.logger.warn(`snowflaked: ${message()}`);
    } catch {
      // There is nowhere left to report it.
    }
    return true;
  }
}
