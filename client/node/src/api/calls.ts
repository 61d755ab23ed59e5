// The calls that the library makes. Each function checks its arguments.

import type { Client as Stub } from "../gen-node/Snowflaked.js";
import { checkCount, checkKeys, checkText, MAX_BATCH } from "./arguments.js";
import { type Identity, readIdentity, readIds, sized } from "./replies.js";

/** A request that is safe to repeat, on any connection. */
export interface Call<T> {
  /** Its name in the IDL. */
  readonly name: string;
  send(stub: Stub): Promise<T>;
}

export function getIds(useragent: string, count: number): Call<bigint[]> {
  checkCount(count, MAX_BATCH);
  return { name: "get_ids", send: async (stub) => readIds(await stub.get_ids(useragent, count), count) };
}

/** Gives a list of one, so that it can stand in for `getIds`. */
export function getId(useragent: string): Call<bigint[]> {
  return { name: "get_id", send: async (stub) => readIds([await stub.get_id(useragent)], 1) };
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
  checkCount(count, 2 ** 31 - 1);
  return { name: "lookup_replicas", send: (stub) => stub.lookup_replicas(ring, key, count) };
}

export const describe: Call<Identity> = {
  name: "describe",
  send: async (stub) => readIdentity(await stub.describe()),
};

export const listServers: Call<string[]> = {
  name: "get_ring",
  send: async (stub) => (await stub.get_ring("servers")).nodes.map((node) => node.name),
};
