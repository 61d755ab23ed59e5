import { checkCount, checkKeys, checkText, MAX_REPLICAS, show } from "../api/arguments.js";
import type { Placement } from "../api/placement.js";
import { ClientClosedError, InvalidRequestError } from "../errors.js";
import type { FollowedRing } from "../ring.js";
import { onAbort } from "./budget.js";
import type { Hooks } from "./hooks.js";

type RingListener = (ring: FollowedRing) => unknown;

export function checkListener(onChange: RingListener | undefined): void {
  if (onChange !== undefined && typeof onChange !== "function") {
    throw new InvalidRequestError(`onChange must be a function, not ${show(onChange)}.`);
  }
}

/** Holds the present version of a ring, for a client or a fake. */
export class LocalRing implements FollowedRing {
  readonly #onChange: RingListener | undefined;
  readonly #hooks: Hooks;
  readonly #closer = new AbortController();
  readonly #leaveClient: () => void;
  #placement: Placement;
  #open = true;

  constructor(first: Placement, onChange: RingListener | undefined, hooks: Hooks, clientClosed: AbortSignal) {
    if (clientClosed.aborted) throw new ClientClosedError();
    this.#placement = first;
    this.#onChange = onChange;
    this.#hooks = hooks;
    this.#leaveClient = onAbort(clientClosed, () => {
      this.close();
    });
  }

  get nodes(): readonly string[] {
    return this.#placement.nodes;
  }

  get version(): number {
    return this.#placement.version;
  }

  /** Aborts when the ring or its client is closed. */
  get closed(): AbortSignal {
    return this.#closer.signal;
  }

  lookup(key: string): string {
    return this.#current().owner(checkText("key", key));
  }

  lookupMany(keys: Iterable<string>): string[] {
    const placement = this.#current();
    return checkKeys(keys, Infinity).map((key) => placement.owner(key));
  }

  lookupReplicas(key: string, count: number): string[] {
    checkCount(count, MAX_REPLICAS);
    return this.#current().replicas(checkText("key", key), count);
  }

  close(): void {
    this.#open = false;
    this.#leaveClient();
    this.#closer.abort(new ClientClosedError("The ring was closed."));
  }

  swap(placement: Placement): void {
    if (!this.#open) return;
    this.#placement = placement;
    if (this.#onChange) this.#hooks.run("onChange", this.#onChange, this);
  }

  #current(): Placement {
    if (this.#open) return this.#placement;
    throw new ClientClosedError("This ring or its client is closed. Call followRing again.");
  }
}
