#!/usr/bin/env node
// Drives the TypeScript library for the conformance suite. ../README.md has the protocol.

import { createHook } from "node:async_hooks";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import {
  bounds,
  Client,
  type ClientOptions,
  decode,
  type FollowedRing,
  SnowflakedError,
} from "snowflaked-client";
import * as thrift from "thrift";
import { Client as Stub } from "../dist/gen-node/Snowflaked.js";

const MAX_ATTEMPTS = 10_000;
const KEEP_THEIR_SUFFIX = ["InvalidUserAgentError", "ProtocolError", "ServerError", "TlsError"];

const given = new Map(process.argv.slice(2).map((word) => word.split(/=(.*)/s, 2) as [string, string]));
const useragent = given.get("useragent") ?? "driver";
const attempts: string[] = [];
const rings = new Map<string, FollowedRing>();
const changes = new Map<string, number>();

function options(): ClientOptions {
  const number = (name: string) => (given.has(name) ? Number(given.get(name)) : undefined);
  const [ca, cert, key] = ["tls_ca", "tls_cert", "tls_key"].map((name) => {
    const path = given.get(name);
    return path === undefined ? undefined : readFileSync(path);
  });
  return {
    servers: given.get("servers"),
    useragent,
    timeoutMs: number("timeout_ms"),
    attemptTimeoutMs: number("attempt_timeout_ms"),
    maxConnections: number("max_connections"),
    maxConnectionAgeMs: number("max_connection_age_ms"),
    prefetch: number("prefetch"),
    prefetchMaxAgeMs: number("prefetch_max_age_ms"),
    ordered: given.get("ordered") === "1",
    failFast: given.get("fail_fast") === "1",
    discover: given.get("discover") === "1",
    tls: (ca ?? cert ?? key) ? { ca, cert, key } : false,
    onAttempt({ call, server, error }) {
      if (attempts.length === 2 * MAX_ATTEMPTS) attempts.splice(0, MAX_ATTEMPTS);
      attempts.push(`${call} ${server} ${error ? "failed" : "ok"}`);
    },
  };
}

// Node lists only what keeps the process alive, which the library's sockets never do. So watch them all.
const resources = new Set<number>();
const watcher = createHook({
  init(id, type) {
    if (["TCPWRAP", "Timeout"].includes(type) && !ownTimer) resources.add(id);
  },
  destroy: (id) => resources.delete(id),
}).enable();
let ownTimer = false;

function unwatched<T>(start: () => T): T {
  ownTimer = true;
  const started = start();
  ownTimer = false;
  return started;
}

async function leftOver(): Promise<number> {
  for (let waits = 0; resources.size > 0 && waits < 100; waits++) await unwatched(() => sleep(20));
  return resources.size;
}

async function rate(getId: () => Promise<unknown>, callers: number, ms: number): Promise<number> {
  watcher.disable(); // it slows every promise
  resources.clear();
  const end = performance.now() + ms;
  let count = 0;
  const caller = async () => {
    for (; performance.now() < end; count++) await getId();
  };
  await Promise.all(Array.from({ length: callers }, caller));
  return count;
}

/** The callers would take turns on the one connection, so a single loop gets as many IDs as they would. */
async function stubRate(ms: number): Promise<number> {
  const { hostname, port } = new URL(`thrift://${String(given.get("servers")?.split(",")[0])}`);
  const connection = thrift.createConnection(hostname, Number(port), {
    transport: thrift.TFramedTransport,
    protocol: thrift.TBinaryProtocol,
  });
  try {
    await once(connection, "connect");
    const stub = thrift.createClient(Stub, connection);
    return await rate(() => stub.get_id(useragent), 1, ms);
  } finally {
    connection.end();
  }
}

function followed(name: string): FollowedRing {
  const ring = rings.get(name);
  if (!ring) throw new Error(`${name} is not followed`);
  return ring;
}

async function run(client: Client, command: string, words: string[]): Promise<unknown[]> {
  const [first = "", second = "", third = ""] = words;
  switch (command) {
    case "id": {
      const signal = first ? unwatched(() => AbortSignal.timeout(Number(first))) : undefined;
      return [await client.getId({ signal })];
    }
    case "ids":
      return client.getIds(Number(first));
    case "lookup":
      return [await client.lookup(first, second)];
    case "lookup_many":
      return client.lookupMany(first, words.slice(1));
    case "replicas":
      return client.lookupReplicas(first, second, Number(third));
    case "counter_id":
      return [await client.getCounterId(first)];
    case "counter_ids":
      return client.getCounterIds(first, Number(second));
    case "follow": {
      const onChange = () => changes.set(first, (changes.get(first) ?? 0) + 1);
      rings.set(first, await client.followRing(first, { onChange }));
      return [];
    }
    case "unfollow":
      followed(first).close();
      return [];
    case "local":
      return followed(first).lookupMany(words.slice(1));
    case "local_replicas":
      return followed(first).lookupReplicas(second, Number(third));
    case "changes":
      return [changes.get(first) ?? 0];
    case "decode": {
      const { timestampMs, datacenterId, workerId, sequence } = decode(first);
      return [timestampMs, datacenterId, workerId, sequence];
    }
    case "bounds":
      return bounds(Number(first), Number(second));
    case "attempts":
      return attempts.splice(0).slice(-MAX_ATTEMPTS);
    case "close":
      await client.close();
      return [await leftOver()];
    case "rate":
      if (first === "stub") return [await stubRate(Number(third))];
      return [await rate(() => client.getId(), Number(second), Number(third))];
    default:
      throw new Error(`${command} is not a command`);
  }
}

function describe(error: Error & { retryAfterMs?: number }): unknown[] {
  let kind = error.name === "TimeoutError" ? "Cancelled" : error.name;
  if (error instanceof SnowflakedError && !KEEP_THEIR_SUFFIX.includes(kind))
    kind = kind.replace(/Error$/, "");
  return [kind, error.retryAfterMs ?? 0, error.message.replace(/\s/g, " ")];
}

async function main(): Promise<void> {
  const client = new Client(options());
  console.log("ready");
  for await (const line of createInterface({ input: process.stdin })) {
    const [tag = "", command = "", ...words] = line.split("\t");
    void run(client, command, words)
      .then(
        (values) => ["ok", ...values],
        (error: unknown) => ["error", ...describe(error as Error)],
      )
      .then((fields) => process.stdout.write(`${tag}\t${fields.join("\t")}\n`));
  }
}

main().catch((error: unknown) => {
  console.error((error as Error).message);
  process.exitCode = 2;
});
