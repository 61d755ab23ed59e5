// What failover needs from the network. `../io/` implements it.

import type { Address } from "../api/address.js";
import type { Call } from "../api/calls.js";
import type { Budget } from "./budget.js";

/** Why a server gave no answer. "closed" is before the first byte of a reply, and "cut" is after it. */
export type NoAnswerKind = "dns" | "refused" | "closed" | "cut" | "timeout";

export class NoAnswerError extends Error {
  override name = "NoAnswerError";

  constructor(
    readonly kind: NoAnswerKind,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

export function isNoAnswer(error: unknown, kind: NoAnswerKind): boolean {
  return error instanceof NoAnswerError && error.kind === kind;
}

/** Has one request in flight at most. It closes itself if a reply is late, unreadable or given up. */
export interface Connection {
  call<T>(call: Call<T>, budget: Budget, until: number): Promise<T>;
  close(): void;
}

/** The connections to one address. A caller takes a place, uses one connection, and leaves. */
export interface Pool {
  /** Takes a place. Returns a promise only if the caller has to wait for one. */
  enter(budget: Budget): Promise<void> | undefined;
  /** Gives up the place, and keeps the connection if it is still good. */
  leave(connection: Connection | undefined): void;
  takeIdle(): Connection | undefined;
  connect(budget: Budget, until: number): Promise<Connection>;
  /** Closes each present connection once it is idle. */
  renew(): void;
  /** Fails the callers that wait for a place, so that they can go elsewhere. */
  turnAway(error: Error): void;
  /** Closes each connection, present or future, once it is idle. */
  close(): void;
}

export type PoolFactory = (address: Address) => Pool;
