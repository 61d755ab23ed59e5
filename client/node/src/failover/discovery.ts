import { type Address, parseAddress } from "../api/address.js";
import type { Servers } from "./servers.js";

const REFRESH_MS = 5000;
const AFTER_FAILURE_MS = 1000;
const MAX_SERVERS = 2000;

/** Keeps the list of servers current. Calls drive it, so an idle client has no timer and sends nothing. */
export class Discovery {
  readonly #servers: Servers;
  readonly #read: () => Promise<string[]>;
  #readAt = -Infinity;
  #reading = false;
  #failed = false;

  constructor(servers: Servers, read: () => Promise<string[]>) {
    this.#servers = servers;
    this.#read = read;
  }

  /** Starts to read the list, if that is due. */
  poll(time: number): void {
    if (this.#reading || time < this.#readAt + (this.#failed ? AFTER_FAILURE_MS : REFRESH_MS)) return;
    this.#readAt = time;
    this.#reading = true;
    this.#failed = false;
    void this.#refresh();
  }

  sawFailure(time: number): void {
    this.#failed = true;
    this.poll(time);
  }

  async #refresh(): Promise<void> {
    const addresses = (await this.#read().catch(() => [])).slice(0, MAX_SERVERS).flatMap(addressIfValid);
    // An empty list more often means that the servers lost their sessions than that all of them are gone.
    if (addresses.length > 0) this.#servers.list(addresses);
    this.#reading = false;
  }
}

function addressIfValid(name: string): Address[] {
  try {
    return [parseAddress(name)];
  } catch {
    return [];
  }
}
