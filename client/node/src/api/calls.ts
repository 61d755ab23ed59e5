// The calls that the library makes. Each function checks its arguments.

import type { Client as Stub } from "../gen-node/Snowflaked.js";
import { checkCount, checkKeys, checkText, MAX_BATCH, MAX_REPLICAS } from "./arguments.js";
import { PointTable } from "./placement.js";
import { type Identity, readIdentity, readIds, sized } from "./replies.js";

/** What a server must never give out twice: IDs, or the numbers of a counter. */
export type Takes = "ids" | "numbers";

/** A request that is safe to repeat, on any connection. */
export interface Call<T> {
  /** Its name in the IDL. */
  readonly name: string;
  /** Such a call goes only to servers that do not clash, and waits for one that will soon be ready. */
  readonly takes?: Takes;
  send(stub: Stub): Promise<T>;
}

export function getIds(useragent: string, count: number): Call<bigint[]> {
  checkCount(count, MAX_BATCH);
  return {
    name: "get_ids",
    takes: "ids",
    send: async (stub) => readIds(await stub.get_ids(useragent, count), count),
  };
}

/** Gives a list of one, so that it can stand in for `getIds`. */
export function getId(useragent: string): Call<bigint[]> {
  return { name: "get_id", takes: "ids", send: async (stub) => readIds([await stub.get_id(useragent)], 1) };
}

export function getCounterIds(useragent: string, counter: string, count: number): Call<bigint[]> {
  checkText("counter", counter);
  checkCount(count, MAX_BATCH);
  return {
    name: "get_counter_ids",
    takes: "numbers",
    send: async (stub) => readIds(await stub.get_counter_ids(useragent, counter, count), count),
  };
}

export function lookup(ring: string, key: string): Call<string> {
  checkText("ring", ring);
  checkText("key", key);
  return { name: "lookup", send: (stub) => stub.lookup(ring, key) };
}

export function lookupMany(ring: string, keys: Iterable<string>): Call<string[]> {
  checkText("ring", ring);
  const list = checkKeys(keys);
  return {
    name: "lookup_many",
    send: async (stub) => sized(await stub.lookup_many(ring, list), list.length),
  };
}

export function lookupReplicas(ring: string, key: string, count: number): Call<string[]> {
  checkText("ring", ring);
  checkText("key", key);
  checkCount(count, MAX_REPLICAS);
  return { name: "lookup_replicas", send: (stub) => stub.lookup_replicas(ring, key, count) };
}

export interface RingCopy {
  readonly table: PointTable;
  /** In a cluster, the later of two copies has the greater value. */
  readonly changedMs: number;
}

/** Gives `held` itself as the table, if the server has the same. */
export function getRingPoints(ring: string, held?: PointTable): Call<RingCopy> {
  checkText("ring", ring);
  return {
    name: "get_ring_points",
    async send(stub) {
      const reply = await stub.get_ring_points(ring, held?.digest ?? "");
      const table = held && held.digest === reply.digest ? held : new PointTable(reply);
      return { table, changedMs: reply.changed_ms.toNumber(true) };
    },
  };
}

export const describe: Call<Identity> = {
  name: "describe",
  send: async (stub) => readIdentity(await stub.describe()),
};

export const listServers: Call<string[]> = {
  name: "get_ring",
  send: async (stub) => (await stub.get_ring("servers")).nodes.map((node) => node.name),
};
