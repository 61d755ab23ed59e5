// Gets an ID and a batch from snowflaked, and looks up a key.
"use strict";

const thrift = require("thrift");
const { Failover, toBigInt } = require("./failover");
const { NotFound } = require("./gen-node/snowflake_types");

const USAGE = "Usage: example HOST:PORT[,...] RING KEY COUNT [unframed] [compact|nonstrict] [multiplexed]";
const WORDS = ["unframed", "compact", "nonstrict", "multiplexed"];
const USERAGENT = "example-node";

async function main(addresses, ring, key, count, ...words) {
  if (!/^\d{1,9}$/.test(count) || !words.every((word) => WORDS.includes(word))) return fail(2, USAGE);
  const servers = new Failover(addresses.split(","), { timeoutMs: 2000, ...dialect(words) });
  try {
    const id = toBigInt(await servers.call((client) => client.get_id(USERAGENT)));
    console.log(`id ${id}`);

    const ids = (await servers.call((client) => client.get_ids(USERAGENT, Number(count)))).map(toBigInt);
    console.log(`ids ${ids.join(" ")}`);

    const owner = await servers.call((client) => client.lookup(ring, key));
    console.log(`owner ${owner}`);
  } catch (error) {
    if (!(error instanceof NotFound)) throw error;
    fail(1, `Not found: ${error.message}`);
  } finally {
    servers.close();
  }
}

function dialect(words) {
  // Not a class, because Thrift's Multiplexer calls a protocol without `new`.
  function NonstrictProtocol(transport) {
    thrift.TBinaryProtocol.call(this, transport, false, false);
  }
  NonstrictProtocol.prototype = thrift.TBinaryProtocol.prototype;
  const binary = words.includes("nonstrict") ? NonstrictProtocol : thrift.TBinaryProtocol;
  return {
    transport: words.includes("unframed") ? thrift.TBufferedTransport : thrift.TFramedTransport,
    protocol: words.includes("compact") ? thrift.TCompactProtocol : binary,
    multiplexed: words.includes("multiplexed"),
  };
}

function fail(status, message) {
  console.error(message);
  process.exitCode = status;
}

main(...process.argv.slice(2)).catch((error) => fail(2, `Error: ${error.message}`));
