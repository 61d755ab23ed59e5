import { ProtocolError, UnsupportedCallError } from "../errors.js";
import type { RingPoints } from "../gen-node/snowflake_types.js";
import { show } from "./arguments.js";
import { highestHash, KEY_HASHES, type KeyHash, tagged } from "./hashes.js";

/** One version of a ring. It never changes, and does not check its arguments. */
export interface Placement {
  readonly version: number;
  readonly nodes: readonly string[];
  owner(key: string): string;
  replicas(key: string, count: number): string[];
}

interface RingNode {
  readonly name: string;
  readonly zone: string;
}

/** Places keys as the server does, from the points that it sent. */
export class PointTable implements Placement {
  readonly digest: string;
  readonly version: number;
  readonly nodes: readonly string[];
  readonly #hash: KeyHash;
  readonly #points: Uint32Array;
  /** The node of each point. */
  readonly #owners: readonly RingNode[];
  readonly #members: readonly RingNode[];
  readonly #zoneCount: number;

  /** Throws unless the points are safe to use. */
  constructor({ digest, version, key_hash, hash_tag, nodes, points, owners }: RingPoints) {
    if (!version || !key_hash || !nodes || !points || !owners) throw invalid("a field is missing");
    const count = points.length / 4;
    if (count < 1 || !Number.isInteger(count) || owners.length !== 2 * count) throw invalid("wrong sizes");

    this.digest = digest;
    this.version = version.toNumber(true);
    this.nodes = Object.freeze(nodes.map(({ name }) => name));
    this.#hash = keyHash(key_hash, hash_tag ?? "");
    this.#members = nodes.map(({ name, zone }) => ({ name, zone: zone ?? "" }));
    this.#zoneCount = new Set(this.#members.map(({ zone }) => zone)).size;
    this.#points = new Uint32Array(count).map((_, index) => points.readUInt32BE(4 * index));
    if (this.#points.some((point, index, all) => point < (all[index - 1] ?? 0))) throw invalid("wrong order");
    if ((this.#points.at(-1) ?? 0) < highestHash(key_hash)) throw invalid("they end too low");
    this.#owners = Array.from({ length: count }, (_, index) => {
      const owner = this.#members[owners.readUInt16BE(2 * index)];
      if (!owner) throw invalid("an owner is not a node");
      return owner;
    });
  }

  owner(key: string): string {
    return (this.#owners[this.#position(key)] as RingNode).name;
  }

  /** Clockwise from the key: the first node of each zone, and then the others. */
  replicas(key: string, count: number): string[] {
    const [owners, start] = [this.#owners, this.#position(key)];
    const nodesWanted = Math.min(count, this.#members.length);
    const zonesWanted = Math.min(count, this.#zoneCount);
    const met = new Set<RingNode>();
    const firsts = new Map<string, RingNode>();
    for (let step = 0; met.size < nodesWanted || firsts.size < zonesWanted; step++) {
      // libmemcached gives a very light node no point at all. Such nodes come last.
      const node = (
        step < owners.length ? owners[(start + step) % owners.length] : this.#members[step - owners.length]
      ) as RingNode;
      met.add(node);
      if (!firsts.has(node.zone)) firsts.set(node.zone, node);
    }
    return [...new Set([...firsts.values(), ...met])].slice(0, count).map(({ name }) => name);
  }

  /** The first point at or after the key's hash. */
  #position(key: string): number {
    const hash = this.#hash(key);
    let low = 0;
    let high = this.#points.length - 1;
    while (low < high) {
      const middle = (low + high) >>> 1;
      if ((this.#points[middle] ?? 0) < hash) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}

function keyHash(name: string, tag: string): KeyHash {
  const hash = KEY_HASHES.get(name);
  if (!hash) throw new UnsupportedCallError(`its ring has the key hash ${show(name)}, which is unknown here`);
  const [opener, closer, extra] = tag;
  if (!opener) return hash;
  if (!closer || extra) throw invalid("the hash tag is not two characters");
  return tagged(hash, opener, closer);
}

function invalid(why: string): ProtocolError {
  return new ProtocolError(`its ring's points cannot be used (${why})`);
}
