"use strict";

const { once } = require("node:events");
const net = require("node:net");
const { Int64, TBinaryProtocol, TFramedTransport } = require("thrift");
const { Client } = require("snowflaked-client");
const { Processor } = require("../dist/gen-node/Snowflaked");
const { IdLayout, RingPoints, ServerInfo } = require("../dist/gen-node/snowflake_types");

/** Thrift's generated server on loopback. A test can hold up its replies, or change their bytes. */
class Peer {
  /** The size of each request for IDs. */
  batches = [];
  workerId = 1;
  ready = true;
  clusterId = undefined;
  /** Fields of its one ring, which replace those of a valid one. */
  ring = {};
  lastId = 0;
  /** Sends the reply to a call. */
  reply = (socket, frame) => socket.write(frame);
  sockets = new Set();

  static async start(t) {
    const peer = new Peer();
    const server = net.createServer({ noDelay: true }, (socket) => peer.serve(socket));
    await once(server.listen(0, "127.0.0.1"), "listening");
    peer.stopListening = () => server.close();
    peer.address = `127.0.0.1:${server.address().port}`;
    t.after(() => {
      server.close();
      for (const socket of peer.sockets) socket.destroy();
    });
    return peer;
  }

  client(options) {
    return new Client({ servers: this.address, useragent: "test", timeoutMs: 30_000, ...options });
  }

  serve(socket) {
    this.sockets.add(socket);
    socket.on("close", () => this.sockets.delete(socket)).on("error", () => socket.destroy());
    const answer = (input) => {
      const { fname } = new TBinaryProtocol(new TFramedTransport(input.inBuf)).readMessageBegin();
      const output = new TFramedTransport(undefined, (frame) => {
        if (fname === "describe") socket.write(frame);
        else this.reply(socket, frame);
      });
      new Processor(this).process(new TBinaryProtocol(input), new TBinaryProtocol(output));
    };
    socket.on("data", TFramedTransport.receiver(answer));
  }

  // The generated processor tells a handler that returns its answer by the number of its parameters.

  describe() {
    const layout = new IdLayout({ epoch_ms: 0, datacenter_bits: 5, worker_bits: 5, sequence_bits: 12 });
    return new ServerInfo({
      layout,
      ready: this.ready,
      cluster_id: this.clusterId,
      datacenter_id: 0,
      worker_id: this.workerId,
      address: this.address,
    });
  }

  get_ids(useragent, count) {
    this.batches.push(count);
    return Array.from({ length: count }, () => new Int64(++this.lastId));
  }

  get_id(useragent) {
    return this.get_ids(useragent, 1)[0];
  }

  get_counter_ids(useragent, counter, count) {
    return this.get_ids(useragent, count);
  }

  // eslint-disable-next-line no-unused-vars
  get_ring_points(name, digest) {
    return new RingPoints({
      digest: JSON.stringify(this.ring),
      changed_ms: 0,
      version: 1,
      key_hash: "crc32",
      nodes: [{ name: "a" }, { name: "b" }],
      points: Buffer.from("80000000ffffffff", "hex"),
      owners: Buffer.from("00000001", "hex"),
      ...this.ring,
    });
  }

  lookup(ring, key) {
    return `${ring} ${key}`;
  }
}

exports.Peer = Peer;

exports.until = async (condition) => {
  const deadline = Date.now() + 20_000;
  while (!condition()) {
    if (Date.now() > deadline) throw new Error(`Timed out: ${condition}`);
    await new Promise((resolve) => setTimeout(resolve, 2));
  }
};
