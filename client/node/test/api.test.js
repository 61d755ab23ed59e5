// What needs no server: layouts, options, arguments and the fake.
"use strict";

const assert = require("node:assert/strict");
const { test } = require("node:test");
const library = require("snowflaked-client");

const { bounds, Client, decode, FakeClient } = library;
const MAX_ID = 2n ** 63n - 1n;

test("decode keeps all 63 bits, in any layout", () => {
  const id = (400n << 22n) | (21n << 17n) | (13n << 12n) | 4095n;
  assert.deepEqual(decode(id), {
    timestampMs: 1288834975057,
    datacenterId: 21,
    workerId: 13,
    sequence: 4095,
  });
  assert.equal(decode(String(MAX_ID)).timestampMs, 1288834974657 + 2 ** 41 - 1);
  assert.deepEqual(Object.values(decode((9n << 12n) | (3n << 7n) | 5n, "js53")), [1767225600009, 0, 3, 5]);
  const wide = { epochMs: 7, datacenterBits: 0, workerBits: 0, sequenceBits: 48 };
  assert.deepEqual(Object.values(decode(2n ** 49n - 1n, wide)), [8, 0, 0, 2 ** 48 - 1]);
});

test("decode refuses what it could misread", () => {
  for (const id of [2 ** 60, 1, -1n, MAX_ID + 1n, "", "0x10", "1e3", null]) {
    assert.throws(() => decode(id), /id must be a bigint/);
  }
  const tooWide = { epochMs: 0, datacenterBits: 1, workerBits: 0, sequenceBits: 48 };
  for (const layout of ["discord", null, {}, tooWide]) assert.throws(() => decode(1n, layout), /layout must/);
});

test("bounds include both ends, and are cut to the layout", () => {
  const ms = 1_700_000_000_000;
  const [least, greatest] = bounds(new Date(ms), ms + 1);
  const times = [least - 1n, least, greatest, greatest + 1n].map((id) => decode(id).timestampMs - ms);
  assert.deepEqual(times, [-1, 0, 1, 2]);
  assert.deepEqual(bounds(0, 1e14), [0n, MAX_ID]);
  assert.throws(() => bounds(ms, ms - 1), /Swap them/);
  assert.throws(() => bounds(ms / 1000, ms), /another unit/);
  assert.throws(() => bounds(0, 1), /No ID falls/);
  assert.throws(() => bounds(new Date("never"), ms), /start must be a Date/);
});

test("a bad option is refused by name", () => {
  for (const [options, message] of [
    [{ servers: [] }, /servers must be/],
    [{ servers: "7609" }, /'7609' is not an address/],
    [{ servers: ["a:1", "b:70000"] }, /'b:70000' is not an address/],
    [{ servers: "::1" }, /\[::1\]:7609/],
    [{ useragent: "orders\n" }, /not a useragent/],
    [{ useragent: undefined }, /not a useragent/],
    [{ timeoutMs: 0.5 }, /timeoutMs must be/],
    [{ attemptTimeoutMs: NaN }, /attemptTimeoutMs must be/],
    [{ prefetch: 10_001 }, /prefetch must be/],
    [{ ordered: "false" }, /ordered must be/],
    [{ timeout: 100 }, /'timeout' is not an option/],
    [{ logger: console.warn }, /logger must be/],
    [{ tls: "a secret" }, /tls must be a boolean or an object, not string/],
    [{ tls: { ca: "/etc/ca.pem" } }, /contents of PEM files/],
    [{ tls: { cert: "x" } }, /go together/],
    [{ tls: { cert: "x", key: "y" } }, /Cannot use the option tls/],
  ]) {
    assert.throws(() => new Client({ useragent: "test", ...options }), message);
  }
  assert.throws(() => new Client("a:7609"), /as an object/);
});

test("the client and the fake reject the same bad arguments", async () => {
  const real = new Client({ servers: "127.0.0.1:1", useragent: "test" });
  await real.close(); // so that nothing can be sent
  for (const client of [real, new FakeClient({ rings: { r: ["a"] } })]) {
    for (const call of [
      client.getIds(0),
      client.getIds(1.5),
      client.getIds(10_001),
      client.getCounterId(42),
      client.getCounterIds("c", 0),
      client.followRing("r", { onChange: "log" }),
      client.lookup("r", 42),
      client.lookup("r", "\ud83d"),
      client.lookupMany("r", "key"),
      client.lookupMany("r", Array(10_001).fill("k")),
      client.lookupReplicas("r", "k", 2 ** 32 + 1),
    ]) {
      await assert.rejects(call, library.InvalidRequestError);
    }
  }
});

test("fakes give rising IDs of the present time", async () => {
  const [since, ids] = [Date.now(), await new FakeClient().getIds(3)];
  ids.push(await new FakeClient().getId());
  assert.ok(ids.every((id, index) => index === 0 || id > ids[index - 1]));
  assert.ok(since <= decode(ids[0]).timestampMs && decode(ids[0]).timestampMs <= Date.now());
});

test("a fake has counters, and rings to follow", async () => {
  const fake = new FakeClient({ counters: { c: 1000 }, rings: { r: ["a"] } });
  assert.deepEqual([await fake.getCounterId("c"), await fake.getCounterIds("c", 2)], [1000n, [1001n, 1002n]]);
  await assert.rejects(fake.getCounterId("other"), library.NotFoundError);
  const seen = [];
  const ring = await fake.followRing("r", { onChange: ({ version, nodes }) => seen.push([version, nodes]) });
  fake.setRing("r", ["c", "b"]);
  assert.deepEqual(ring.lookupReplicas("k", 9), await fake.lookupReplicas("r", "k", 9));
  fake.setRing("r", []);
  assert.equal(ring.lookupMany(Array(10_001).fill("k")).length, 10_001);
  ring.close();
  fake.setRing("r", ["d"]);
  assert.deepEqual(seen, [[2, ["b", "c"]]]);
  assert.throws(() => ring.lookup("k"), library.ClientClosedError);
});

test("a fake's lookups agree with each other, and it fails on request", async () => {
  const fake = new FakeClient({ rings: { r: ["a", "b", "c"] } });
  const keys = Array.from({ length: 30 }, (_, index) => `key-${index}`);
  const owners = await fake.lookupMany("r", new Set(keys));
  assert.equal(new Set(owners).size, 3);
  assert.equal(await fake.lookup("r", keys[7]), owners[7]);
  assert.equal((await fake.lookupReplicas("r", keys[7], 2))[0], owners[7]);
  assert.deepEqual((await fake.lookupReplicas("r", "k", 9)).sort(), ["a", "b", "c"]);
  await assert.rejects(fake.lookup("constructor", "k"), library.NotFoundError);
  await assert.rejects(fake.getId({ signal: AbortSignal.abort() }), { name: "AbortError" });
  fake.failWith(new library.RateLimitedError("slow down", 7));
  await assert.rejects(fake.getId(), { retryAfterMs: 7 });
  fake.failWith(undefined);
  await fake.getId();
  await fake.close();
  await assert.rejects(fake.getId(), library.ClientClosedError);
});
