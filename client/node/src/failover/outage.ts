import { UnavailableError } from "../errors.js";
import { explain } from "./failures.js";
import type { Server } from "./servers.js";
import { NoAnswerError } from "./transport.js";

const PROBE_EVERY_MS = 500;

/** For `failFast`: the time from when every address has failed to answer until one answers. */
export class Outage {
  readonly #message: string;
  #probeAt: number;
  #probing = false;
  #turn = 0;

  private constructor(errors: ReadonlyMap<Server, Error>, time: number) {
    this.#message = `No server is answering, and failFast is on. ${explain(errors)}`;
    this.#probeAt = time + PROBE_EVERY_MS;
  }

  /** The outage that one call's errors show, if they show one. */
  static detect(servers: readonly Server[], errors: ReadonlyMap<Server, Error>, time: number) {
    const total = servers.every((server) => errors.get(server) instanceof NoAnswerError);
    return total ? new Outage(errors, time) : undefined;
  }

  error(time: number): UnavailableError {
    const waitMs = this.#probeAt > time ? Math.ceil(this.#probeAt - time) : PROBE_EVERY_MS;
    return new UnavailableError(this.#message, waitMs);
  }

  /** The server that this call may try, if it is time. One call probes at once, so that few ever wait. */
  startProbe(servers: readonly Server[], time: number): Server | undefined {
    if (this.#probing || time < this.#probeAt) return undefined;
    this.#probing = true;
    this.#probeAt = time + PROBE_EVERY_MS;
    return servers[this.#turn++ % servers.length];
  }

  endProbe(): void {
    this.#probing = false;
  }
}
