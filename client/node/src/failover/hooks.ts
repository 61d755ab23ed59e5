import type { Settings } from "../api/options.js";
import { now } from "./budget.js";
import type { Server } from "./servers.js";

const LOG_EVERY_MS = 1000;

/** Calls the application's hook and logger. Nothing that they throw reaches a call. */
export class Hooks {
  readonly #settings: Settings;
  #quietUntil = 0;

  constructor(settings: Settings) {
    this.#settings = settings;
  }

  attempted(call: string, server: Server, startedAt: number, error?: Error): void {
    const { onAttempt } = this.#settings;
    if (!onAttempt) return;
    try {
      const result = onAttempt({ call, server: server.address.text, durationMs: now() - startedAt, error });
      if (result instanceof Promise) result.catch(this.#hookFailed);
    } catch (thrown) {
      this.#hookFailed(thrown);
    }
  }

  warn(message: () => string): void {
    if (!this.#settings.logger || now() < this.#quietUntil) return;
    this.#quietUntil = now() + LOG_EVERY_MS;
    try {
      this.#settings.logger.warn(`snowflaked: ${message()}`);
    } catch {
      // There is nowhere left to report it.
    }
  }

  readonly #hookFailed = (thrown: unknown) => {
    this.warn(() => `onAttempt threw ${String(thrown)}`);
  };
}
