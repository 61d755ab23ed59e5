// The example's three calls on Thrift's own connection, in any dialect. Applications should use the library.
"use strict";

const thrift = require("thrift");
const { NotFoundError } = require("snowflaked-client");
const { parseAddress } = require("./dist/api/address");
const Snowflaked = require("./dist/gen-node/Snowflaked");

const TIMEOUT_MS = 2000;

exports.WORDS = ["unframed", "compact", "nonstrict", "multiplexed"];

/** As a number or a string, an Int64 as large as an ID is Infinity. Its eight bytes are exact. */
const toBigInt = (int64) => int64.buffer.readBigInt64BE(int64.offset);

// Not a class, because Thrift's Multiplexer calls a protocol without `new`.
function NonstrictProtocol(transport) {
  thrift.TBinaryProtocol.call(this, transport, false, false);
}
NonstrictProtocol.prototype = thrift.TBinaryProtocol.prototype;

/** Makes one call at a time, and leaves a server for the next once it fails. */
exports.PlainStub = class {
  #servers;
  #options;
  #words;
  #link;

  constructor(options, words) {
    this.#servers = options.servers.split(",").map(parseAddress);
    this.#options = options;
    this.#words = words;
  }

  async getId() {
    return toBigInt(await this.#call((stub) => stub.get_id(this.#options.useragent)));
  }

  async getIds(count) {
    return (await this.#call((stub) => stub.get_ids(this.#options.useragent, count))).map(toBigInt);
  }

  lookup(ring, key) {
    return this.#call((stub) => stub.lookup(ring, key));
  }

  close() {
    this.#link?.connection.destroy();
    this.#link = undefined;
  }

  async #call(call) {
    for (;;) {
      const { stub, lost } = (this.#link ??= this.#connect(this.#servers[0]));
      try {
        return await Promise.race([call(stub), lost]);
      } catch (error) {
        if (error.name === "NotFound") throw new NotFoundError(error.message);
        // get_id names its error in the message.
        const refused = [error.name, error.message].some((text) =>
          /^(InvalidSystemClock|Unavailable)/.test(text),
        );
        if (error instanceof thrift.Thrift.TException && !refused) throw error;
        this.close();
        this.#options.onAttempt({ server: this.#servers.shift().text, error });
        if (this.#servers.length === 0) throw error;
      }
    }
  }

  #connect({ host, port }) {
    const has = (word) => this.#words.includes(word);
    const binary = has("nonstrict") ? NonstrictProtocol : thrift.TBinaryProtocol;
    const connection = thrift.createConnection(host, port, {
      transport: has("unframed") ? thrift.TBufferedTransport : thrift.TFramedTransport,
      protocol: has("compact") ? thrift.TCompactProtocol : binary,
      timeout: TIMEOUT_MS,
    });
    // Thrift never settles a call whose connection has failed or fallen silent.
    const lost = new Promise((_, reject) => {
      connection.on("error", reject);
      connection.on("close", () => reject(new Error("the connection closed")));
      connection.on("timeout", () => reject(new Error("timed out")));
    });
    const stub = has("multiplexed")
      ? new thrift.Multiplexer().createClient("Snowflaked", Snowflaked, connection)
      : thrift.createClient(Snowflaked, connection);
    return { connection, stub, lost };
  }
};
