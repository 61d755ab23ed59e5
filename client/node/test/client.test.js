// What tests/conformance cannot reach: Node's own behaviour, and replies that no real server sends.
"use strict";

const assert = require("node:assert/strict");
const { getEventListeners, once } = require("node:events");
const net = require("node:net");
const { test } = require("node:test");
const { setTimeout: sleep } = require("node:timers/promises");
const library = require("snowflaked-client");
const { Budget, now } = require("../dist/failover/budget");
const { Counters } = require("../dist/failover/counters");
const { Merger } = require("../dist/failover/merging");
const { Peer, until } = require("./peer");

const times = (count, call) => Array.from({ length: count }, call);
const errorsOf = (calls) => Promise.all(calls.map((call) => call.then(assert.fail, (error) => error)));

/** Keeps the peer's replies until the returned function is called. */
function hold(peer) {
  const [reply, held] = [peer.reply, []];
  peer.reply = (...args) => held.push(args);
  return () => {
    peer.reply = reply;
    for (const args of held) reply(...args);
  };
}

test("a reply that comes byte by byte is read whole", async (t) => {
  const peer = await Peer.start(t);
  peer.reply = async (socket, frame) => {
    for (const byte of frame) await sleep(1, socket.write(Buffer.of(byte)));
  };
  assert.deepEqual(await peer.client().getIds(2), [1n, 2n]);
});

for (const [name, spoil] of Object.entries({
  "is HTTP": () => Buffer.from("HTTP/1.1 400 Bad Request\r\n\r\n"),
  "is empty": () => Buffer.alloc(4),
  "comes twice": (frame) => Buffer.concat([frame, frame]),
  "has another sequence number": (frame) => frame.fill(99, 22, 23),
  "has another call's name": (frame) => frame.fill("x", 12, 13),
  "has no result": (frame) => frame.fill(0, 23, 24),
  "has too few IDs": (frame) => frame.fill(1, 30, 31).fill(0, 39),
  "ends inside its list": (frame) => frame.fill(127, 27, 28),
})) {
  test(`a reply that ${name} is a ProtocolError, and ends its connection`, async (t) => {
    const peer = await Peer.start(t);
    peer.reply = (socket, frame) => socket.write(spoil(frame));
    await assert.rejects(peer.client().getIds(2), library.ProtocolError);
    await until(() => peer.sockets.size === 0);
  });
}

test("a reply that came while the event loop was blocked is no timeout", async (t) => {
  const peer = await Peer.start(t);
  const socket = net.connect(peer.address.split(":")[1], "127.0.0.1");
  await Promise.all([once(socket, "connect"), until(() => peer.sockets.size === 1)]);
  await new Promise(setImmediate); // timers run next, and then I/O
  const reply = new Budget(Infinity).wait(once(socket, "data"), now() + 5);
  [...peer.sockets][0].write("in time");
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 30);
  assert.equal(String(await reply), "in time");
});

test("a signal rejects its own calls with its reason, and leaves no listener", async (t) => {
  const peer = await Peer.start(t);
  const [client, release, controller] = [
    peer.client({ maxConnections: 4 }),
    hold(peer),
    new AbortController(),
  ];
  const { signal } = controller;
  const cancelled = errorsOf([
    ...times(20, () => client.getId({ signal })),
    ...times(20, () => client.lookup("r", "k", { signal })),
  ]);
  const others = Promise.all([client.getId(), client.lookup("r", "k")]);
  await until(() => peer.batches.length === 4);
  assert.equal(getEventListeners(signal, "abort").length, 1);
  controller.abort("enough");
  assert.deepEqual(new Set(await cancelled), new Set(["enough"]));
  release();
  assert.deepEqual(await others, [5n, "r k"]);
  assert.equal(getEventListeners(signal, "abort").length, 0);
  await assert.rejects(client.getId({ signal }), (reason) => reason === "enough");

  hold(peer); // every place in the pool came back
  const last = errorsOf(times(4, () => client.getIds(2)));
  await until(() => peer.batches.filter((count) => count === 2).length === 4);
  await client.close();
  await last;
});

test("close rejects the calls in flight and in each queue", async (t) => {
  const peer = await Peer.start(t);
  const client = peer.client({ maxConnections: 2 });
  hold(peer);
  const errors = errorsOf([...times(10, () => client.getId()), client.lookup("r", "k")]);
  await until(() => peer.batches.length === 2);
  await client.close();
  assert.deepEqual(new Set((await errors).map((error) => error.name)), new Set(["ClientClosedError"]));
  await until(() => peer.sockets.size === 0);
});

test("callers that ask again at once stay in one batch", async (t) => {
  const peer = await Peer.start(t);
  const client = peer.client();
  const release = hold(peer);
  const stuck = times(4, () => client.getId());
  await until(() => peer.batches.length === 4);
  peer.reply = (socket, frame) => socket.write(frame);
  const twice = times(30, () => client.getId().then(() => client.getId()));
  [...peer.sockets][0].destroy(); // one of the four is sent again, and then frees its place
  await Promise.all(twice);
  assert.deepEqual(peer.batches.slice(5), [30, 30]);
  release();
  await Promise.all(stuck);
});

test("a merged caller fails at its own deadline, and a younger one goes on", async () => {
  const answers = [];
  const source = {
    maxInFlight: 1,
    take: () => undefined,
    fetch: () => new Promise((answer) => answers.push(answer)),
    overdue: () => new Error("overdue"),
  };
  const merger = new Merger(source, 100);
  const [first, older] = times(2, () => merger.next());
  await sleep(20);
  const younger = merger.next();
  answers[0]([1]);
  await assert.rejects(older, /overdue/);
  answers[1]([2, 3]);
  assert.deepEqual([await first, await younger], [1, 2]);
});

test("with ordered, prefetched IDs below one that was returned are skipped", async (t) => {
  const peer = await Peer.start(t);
  const client = peer.client({ ordered: true, prefetch: 100, prefetchMaxAgeMs: 60_000 });
  assert.equal(await client.getId(), 1n);
  peer.lastId = 49; // as from a request that was served in the middle of the batch
  assert.deepEqual(await client.getIds(1), [50n]);
  assert.equal(await client.getId(), 51n);
});

test("a clash behind one balancer is found, and stops prefetched IDs too", async (t) => {
  const peers = [await Peer.start(t), await Peer.start(t)];
  let turn = 0;
  const balancer = net.createServer((socket) => peers[turn++ % 2].serve(socket));
  await once(balancer.listen(0, "127.0.0.1"), "listening");
  t.after(() => balancer.close());
  const servers = `127.0.0.1:${balancer.address().port}`;
  const client = peers[0].client({ servers, maxConnectionAgeMs: 1, prefetch: 10, prefetchMaxAgeMs: 60_000 });
  await client.getId();
  await sleep(5);
  await assert.rejects(client.getIds(1), library.ServerMismatchError);
  await assert.rejects(client.getId(), library.ServerMismatchError);
  assert.deepEqual(peers[1].batches, []);
});

for (const [what, take] of Object.entries({
  IDs: (client) => client.getId(),
  numbers: (client) => client.getCounterId("c"),
})) {
  test(`a server that turns ready just after describe is judged before its ${what} are used`, async (t) => {
    const peers = [await Peer.start(t), await Peer.start(t)];
    for (const peer of peers) {
      peer.ready = false;
      peer.reply = (socket, frame) => {
        peer.ready = true;
        socket.write(frame);
      };
    }
    const client = peers[0].client({ servers: peers.map((peer) => peer.address) });
    assert.equal(await take(client), 1n);
    await assert.rejects(take(client), library.ServerMismatchError);
  });

  test(`${what} that were held up while their server was replaced are not used`, async (t) => {
    const peers = [await Peer.start(t), await Peer.start(t)];
    const releases = peers.map(hold);
    const client = peers[0].client({ servers: peers.map((peer) => peer.address) });
    const late = take(client);
    await until(() => peers.some((peer) => peer.batches.length > 0));
    const old = peers.findIndex((peer) => peer.batches.length > 0);
    peers[old].stopListening();
    releases[1 - old]();
    assert.equal(await take(client), 1n);
    releases[old]();
    await assert.rejects(late, library.ServerMismatchError);
  });
}

test("servers of one cluster share a counter, and those of two do not", async (t) => {
  const peers = [await Peer.start(t), await Peer.start(t)];
  const askBoth = (...clusters) => {
    for (const [index, peer] of peers.entries()) peer.clusterId = clusters[index];
    const client = peers[0].client({ servers: peers.map((peer) => peer.address) });
    return client.getCounterId("c").then(() => client.getCounterId("c"));
  };
  await askBoth("x", "x");
  assert.deepEqual([peers[0].batches, peers[1].batches], [[1], [1]]);
  await assert.rejects(askBoth("x", "y"), /not in one cluster/);
});

test("nothing is kept of a counter once its calls have ended", async () => {
  const counts = [];
  const call = (request) =>
    request.send({
      get_counter_ids(useragent, counter, count) {
        counts.push(count);
        if (count > 2) throw new library.InvalidRequestError("too many", 2);
        return times(count, () => ({ buffer: Buffer.alloc(8), offset: 0 }));
      },
    });
  const counters = new Counters({ useragent: "test", timeoutMs: 30_000 }, { call });
  for (let round = 0; round < 2; round++) {
    await Promise.all(times(7, () => counters.next("c")));
    await new Promise(setImmediate);
    assert.deepEqual(counts.splice(0), [1, 1, 1, 1, 3, 2, 1]); // the limit of 2 is learned again
  }
});

test("points that would misplace keys are refused", async (t) => {
  const peer = await Peer.start(t);
  const hex = (text) => Buffer.from(text, "hex");
  for (peer.ring of [
    { points: hex("ffffffff80000000") },
    { points: hex("ffffffff") },
    { points: hex("7fffffff7fffffff") },
    { points: hex(""), owners: hex("") },
    { nodes: [] },
    { hash_tag: "{" },
    { key_hash: null },
  ]) {
    await assert.rejects(peer.client().followRing("r"), /ProtocolError.*points cannot be used/);
  }
});

test("a ring outlives a listener that fails, and closes with its client", async (t) => {
  const peer = await Peer.start(t);
  const warnings = [];
  const client = peer.client({ logger: { warn: (line) => warnings.push(line) } });
  const ring = await client.followRing("r", {
    onChange: async ({ version }) => assert.fail(`at ${version}`),
  });
  assert.deepEqual([ring.lookup("123456789"), ring.lookup("")], ["b", "a"]);
  for (const version of [2, 3]) {
    peer.ring = { version };
    await until(() => ring.version === version);
  }
  assert.match(warnings[0], /onChange threw .*at 2/);
  assert.throws(() => ring.lookup("\ud83d"), library.InvalidRequestError);
  await client.close();
  assert.throws(() => ring.lookup("k"), library.ClientClosedError);
});

test("a hook or logger that throws fails no call", async (t) => {
  const peer = await Peer.start(t);
  const warnings = [];
  const logger = { warn: (line) => warnings.push(line) && assert.fail() };
  for (const onAttempt of [() => assert.fail("at once"), async () => assert.fail("later")]) {
    await peer.client({ logger, onAttempt }).getId();
  }
  assert.match(warnings.join(), /onAttempt threw .*at once.*onAttempt threw .*later/);
});
