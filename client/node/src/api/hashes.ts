// The hashes of a key, by their names in the IDL's RingPoints. Each gives an unsigned 32-bit integer.

import { createHash } from "node:crypto";

export type KeyHash = (key: string) => number;

const scratch = Buffer.alloc(1024);

const CRC_TABLE = Int32Array.from({ length: 256 }, (_, crc) => {
  for (let bit = 0; bit < 8; bit++) crc = crc & 1 ? (crc >>> 1) ^ 0xedb88320 : crc >>> 1;
  return crc;
});

/** Runs over a key's UTF-8 bytes, and allocates only for a long key. */
function reduceBytes(key: string, state: number, step: (state: number, byte: number) => number): number {
  const bytes = 3 * key.length <= scratch.length ? scratch : Buffer.alloc(3 * key.length);
  const length = bytes.write(key);
  for (let index = 0; index < length; index++) state = step(state, bytes[index] ?? 0);
  return state;
}

/** As the Java original: over UTF-16 units, in signed arithmetic. */
function fnv1_32(key: string): number {
  let hash = 0x811c9dc5;
  for (let index = 0; index < key.length; index++) hash = Math.imul(hash ^ key.charCodeAt(index), 16777619);
  hash = Math.imul(hash, 8193);
  hash = Math.imul(hash ^ (hash >> 7), 9);
  return Math.abs(Math.imul(hash ^ (hash >> 17), 33));
}

// twemproxy's fnv1a_64 keeps only 32 bits, reads signed chars, and is skipped for an empty key.
const twemproxyStep = (hash: number, byte: number) => Math.imul(hash ^ ((byte << 24) >> 24), 0x1b3);
// Node has zlib.crc32 only from version 20.15.
const crcStep = (crc: number, byte: number) => (crc >>> 8) ^ (CRC_TABLE[(crc ^ byte) & 0xff] ?? 0);

export const KEY_HASHES: ReadonlyMap<string, KeyHash> = new Map<string, KeyHash>([
  ["md5", (key) => createHash("md5").update(key).digest().readUInt32LE(0)],
  ["fnv1_32", fnv1_32],
  ["fnv1a_64", (key) => (key ? reduceBytes(key, 0x84222325, twemproxyStep) >>> 0 : 0)],
  ["crc32", (key) => ~reduceBytes(key, -1, crcStep) >>> 0],
]);

/** Hashes the text between the first opener and the next closer, or the whole key if there is none. */
export function tagged(hash: KeyHash, opener: string, closer: string): KeyHash {
  return (key) => {
    const start = key.indexOf(opener) + opener.length;
    const end = start < opener.length ? -1 : key.indexOf(closer, start);
    return hash(end > start ? key.slice(start, end) : key);
  };
}

/** The greatest value that the hash of this name gives. */
export function highestHash(name: string): number {
  return name === "fnv1_32" ? 2 ** 31 - 1 : 2 ** 32 - 1;
}
