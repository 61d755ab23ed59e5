// Gets an ID and a batch from snowflaked, and looks up a key.
"use strict";

const { Client, NotFoundError } = require("snowflaked-client");
const { PlainStub, WORDS } = require("./plain-stub");

const USAGE = "Usage: example HOST:PORT[,...] RING KEY COUNT [unframed] [compact|nonstrict] [multiplexed]";

async function main(servers, ring, key, count, ...words) {
  if (!/^\d{1,9}$/.test(count) || !words.every((word) => WORDS.includes(word))) return fail(2, USAGE);
  const options = { servers, useragent: "example-node", onAttempt };
  // The library speaks framed binary only.
  const client = words.length === 0 ? new Client(options) : new PlainStub(options, words);
  try {
    console.log(`id ${await client.getId()}`);
    console.log(`ids ${(await client.getIds(Number(count))).join(" ")}`);
    console.log(`owner ${await client.lookup(ring, key)}`);
  } finally {
    await client.close();
  }
}

function onAttempt({ server, error }) {
  if (error) console.error(`${server} failed: ${error.name}: ${error.message}`);
}

function fail(status, message) {
  console.error(message);
  process.exitCode = status;
}

main(...process.argv.slice(2)).catch((error) => {
  if (error instanceof NotFoundError) fail(1, `Not found: ${error.message}`);
  else fail(2, `Error: ${error.name}: ${error.message}`);
});
