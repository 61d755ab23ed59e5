import type { ConnectionOptions } from "node:tls";
import type { Address } from "../api/address.js";
import type { Settings } from "../api/options.js";
import { type Budget, now } from "../failover/budget.js";
import { jitter } from "../failover/servers.js";
import { type Connection, isNoAnswer, type Pool, type PoolFactory } from "../failover/transport.js";
import { ThriftConnection } from "./connection.js";
import { Resolver } from "./resolver.js";
import { loadTls, openSocket } from "./sockets.js";

interface Queued {
  admit(): void;
  reject(error: Error): void;
}

export function socketPools(settings: Settings): PoolFactory {
  const tls = settings.tls && loadTls(settings.tls);
  // Ports of one host share its lookup. Hosts that only discovery names come and go, so those are not kept.
  const resolvers = new Map(settings.servers.map(({ host }) => [host, new Resolver(host)]));
  return (address) =>
    new SocketPool(address, resolvers.get(address.host) ?? new Resolver(address.host), tls, settings);
}

class SocketPool implements Pool {
  readonly #address: Address;
  readonly #resolver: Resolver;
  readonly #tls: ConnectionOptions | undefined;
  readonly #maxAgeMs: number;
  readonly #queue = new Set<Queued>();
  readonly #idle: ThriftConnection[] = [];
  /** A connection that is not in here has expired. */
  #expiries = new WeakMap<Connection, number>();
  #places: number;
  #turn = Math.floor(Math.random() * 2 ** 20);
  #closed = false;

  constructor(address: Address, resolver: Resolver, tls: ConnectionOptions | undefined, settings: Settings) {
    this.#address = address;
    this.#resolver = resolver;
    this.#tls = tls;
    this.#maxAgeMs = settings.maxConnectionAgeMs;
    this.#places = settings.maxConnections;
  }

  enter(budget: Budget): Promise<void> | undefined {
    if (this.#places === 0) return this.#queueUp(budget);
    this.#places--;
    return undefined;
  }

  async #queueUp(budget: Budget): Promise<void> {
    let queued!: Queued;
    const turn = new Promise<void>((admit, reject) => this.#queue.add((queued = { admit, reject })));
    try {
      await budget.wait(turn, budget.deadline, "all of its connections were busy");
    } catch (error) {
      // Its turn may have come just as it gave up.
      if (!this.#queue.delete(queued)) turn.then(this.#passPlace, () => undefined);
      throw error;
    }
  }

  leave(connection: Connection | undefined): void {
    if (connection instanceof ThriftConnection && connection.usable) {
      if (!this.#closed && this.#expiries.has(connection)) this.#idle.push(connection);
      else connection.close();
    } else {
      this.#resolver.sawFailure();
    }
    this.#passPlace();
  }

  readonly #passPlace = () => {
    for (const next of this.#queue) {
      this.#queue.delete(next);
      next.admit();
      return;
    }
    this.#places++;
  };

  takeIdle(): Connection | undefined {
    for (let connection = this.#idle.pop(); connection; connection = this.#idle.pop()) {
      if (connection.usable && now() < (this.#expiries.get(connection) ?? 0)) return connection;
      connection.close();
    }
    return undefined;
  }

  async connect(budget: Budget, until: number): Promise<Connection> {
    const ips = await this.#resolver.resolve(budget, until);
    const first = this.#turn++ % ips.length;
    let refusal: unknown;
    // `localhost` is often ::1 and 127.0.0.1, with a server on only one of them.
    for (const ip of [...ips.slice(first), ...ips.slice(0, first)]) {
      if (budget.cancelled) throw budget.cancelled;
      const connection = new ThriftConnection(openSocket(this.#address, ip, this.#tls));
      try {
        await connection.opened(budget, until);
        this.#expiries.set(connection, now() + jitter(this.#maxAgeMs, 0.25));
        return connection;
      } catch (error) {
        if (!isNoAnswer(error, "refused")) throw error;
        refusal ??= error;
      }
    }
    throw refusal;
  }

  renew(): void {
    this.#expiries = new WeakMap();
    for (const connection of this.#idle.splice(0)) connection.close();
  }

  turnAway(error: Error): void {
    for (const queued of this.#queue) queued.reject(error);
    this.#queue.clear();
  }

  close(): void {
    this.#closed = true;
    this.renew();
  }
}
