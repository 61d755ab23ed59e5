// The failures of one call: which server to ask again, when, and what error to give in the end.

import {
  DeadlineExceededError,
  InvalidSystemClockError,
  ProtocolError,
  ServerError,
  TlsError,
  UnavailableError,
  UnsupportedCallError,
} from "../errors.js";
import { jitter, type Server } from "./servers.js";
import { NoAnswerError, type NoAnswerKind } from "./transport.js";

const BACKOFF_MS = 20;
const MAX_BACKOFF_MS = 500;
// An address may be a balancer's, where a new connection can reach another server. So a call takes this many
// refusals in quick succession before it believes them.
const QUICK_REFUSALS = 16;
const QUICK_RETRY_MS = 4;

/** The errors after which a call does not ask that server again, and how to fix each. */
const LASTING = [
  [
    ProtocolError,
    "Is that snowflaked's Thrift port (7609 by default), and do both sides use TLS or neither?",
  ],
  [
    TlsError,
    "Check that the server uses TLS, that its certificate is for that host name and from a CA that the" +
      " client trusts, and whether it wants a client certificate.",
  ],
  [
    UnsupportedCallError,
    "Upgrade the server or this library, whichever is older. A 2010 Snowflake server only gives single IDs.",
  ],
  [ServerError, "See the server's log."],
] as const;

const NO_ANSWER_FIXES: Record<NoAnswerKind, string> = {
  dns: "Check the host name, and this machine's DNS.",
  refused: "Is a server running there? Start one with `snowflaked serve`, or correct the address.",
  closed: "Is the server restarting, or is that a balancer with no healthy backend?",
  cut: "Is the server restarting, or the network losing connections?",
  timeout: "Is the server stopped, overloaded or behind a firewall, and is that its Thrift port?",
};

export function isRefusal(error: unknown): error is UnavailableError | InvalidSystemClockError {
  return error instanceof UnavailableError || error instanceof InvalidSystemClockError;
}

/** Whether another server may do better. Any other error is the call's answer. */
export function isFault(error: unknown): boolean {
  return error instanceof NoAnswerError || isRefusal(error) || lasting(error) !== undefined;
}

function lasting(error: unknown) {
  return LASTING.find(([type]) => error instanceof type);
}

export class Failures {
  /** Each server's last error. */
  readonly errors = new Map<Server, Error>();
  readonly #retries = new Map<Server, { at: number; backoffs: number }>();
  readonly #waitUntil: number;
  #refusals = 0;

  /** A server that refuses is waited for, if it expects to be ready before `waitUntil`. */
  constructor(waitUntil: number) {
    this.#waitUntil = waitUntil;
  }

  add(server: Server, error: Error, time: number): void {
    let backoffs = this.#retries.get(server)?.backoffs ?? 0;
    let at = Infinity;
    if (isRefusal(error) && ++this.#refusals < QUICK_REFUSALS) {
      at = time + QUICK_RETRY_MS;
    } else if (isRefusal(error) ? time + statedWaitMs(error) < this.#waitUntil : !lasting(error)) {
      // Sooner than any stated wait, in case the cause goes away: a clock can be corrected.
      at = time + jitter(Math.min(BACKOFF_MS * 2 ** backoffs++, MAX_BACKOFF_MS), 0.5);
    }
    this.errors.set(server, error);
    this.#retries.set(server, { at, backoffs });
  }

  /** The servers that may be asked now. Untried ones come before any is asked again. */
  due(servers: readonly Server[], time: number): Server[] {
    const untried = servers.filter((server) => !this.errors.has(server));
    return untried.length > 0 ? untried : servers.filter((server) => this.#retryAt(server) <= time);
  }

  /** When the first of them may be asked again, or Infinity. */
  nextDue(servers: readonly Server[]): number {
    return Math.min(...servers.map((server) => this.#retryAt(server)));
  }

  #retryAt(server: Server): number {
    return this.#retries.get(server)?.at ?? 0;
  }
}

function statedWaitMs(error: UnavailableError | InvalidSystemClockError): number {
  if (error instanceof UnavailableError) return error.retryAfterMs ?? 0;
  return Number(/Refusing to generate id for (\d{1,18}) milliseconds/.exec(error.message)?.[1] ?? 0);
}

/** Each server that failed, and why. */
export function report(errors: ReadonlyMap<Server, Error>): string {
  const lines = [...errors].map(([server, error]) => `${server.address.text}: ${error.message}`);
  return `${lines.map((line) => line.replace(/\.$/, "")).join("; ")}.`;
}

/** The report, and what to do about it. */
export function explain(errors: ReadonlyMap<Server, Error>): string {
  const fixes = [...errors.values()].flatMap((error) =>
    error instanceof NoAnswerError ? NO_ANSWER_FIXES[error.kind] : (lasting(error)?.[1] ?? []),
  );
  return [report(errors), ...new Set(fixes)].join(" ");
}

/** The error of a call that gives up. */
export function finalError(errors: ReadonlyMap<Server, Error>, timeoutMs: number): Error {
  const late = `No server answered within ${timeoutMs} ms.`;
  if (errors.size === 0) {
    return new DeadlineExceededError(`${late} Is the client overloaded, or its event loop blocked?`);
  }
  const all = [...errors.values()];
  const refusal = all.find(isRefusal);
  const message = explain(errors);
  if (refusal instanceof UnavailableError) return new UnavailableError(message, refusal.retryAfterMs);
  if (refusal) return new InvalidSystemClockError(message);
  const Lasting = all.every(lasting) ? lasting(all[0])?.[0] : undefined;
  const options = { cause: all[0] };
  return Lasting ? new Lasting(message, options) : new DeadlineExceededError(`${late} ${message}`, options);
}
