// From IDs to times and back, with no server.

import { types } from "node:util";
import { InvalidRequestError } from "../errors.js";
import { isWhole, show } from "./arguments.js";

/** How an ID is packed: milliseconds since the epoch in the top bits, then these three fields. */
export interface Layout {
  /** The epoch, in milliseconds since 1970. */
  readonly epochMs: number;
  /** The width of the datacenter ID. */
  readonly datacenterBits: number;
  /** The width of the worker ID. */
  readonly workerBits: number;
  /** The width of the sequence. */
  readonly sequenceBits: number;
}

/** The fields of an ID. */
export interface IdParts {
  /** When it was made, in milliseconds since 1970. */
  readonly timestampMs: number;
  /** The datacenter of the server that made it. */
  readonly datacenterId: number;
  /** That server's worker ID. */
  readonly workerId: number;
  /** Its place among that server's IDs of that millisecond. */
  readonly sequence: number;
}

const MAX_ID = 2n ** 63n - 1n;
const LAYOUTS = new Map<unknown, Layout>([
  ["snowflaked", { epochMs: 1288834974657, datacenterBits: 5, workerBits: 5, sequenceBits: 12 }],
  ["js53", { epochMs: 1767225600000, datacenterBits: 0, workerBits: 5, sequenceBits: 7 }],
]);

/**
 * Splits an ID into its time, datacenter, worker and sequence, with no call to a server.
 *
 * @param id - A bigint or a string of digits. A number is refused, because it may have been rounded.
 * @param layout - The servers' layout, if it is not the default.
 * @throws {@link InvalidRequestError} for a bad argument.
 */
export function decode(id: bigint | string, layout: Layout | "snowflaked" | "js53" = "snowflaked"): IdParts {
  const { epochMs, datacenterBits, workerBits, sequenceBits } = readLayout(layout);
  let rest = readId(id);
  const take = (bits: number) => {
    const field = BigInt.asUintN(bits, rest);
    rest >>= BigInt(bits);
    return Number(field);
  };
  const sequence = take(sequenceBits);
  const workerId = take(workerBits);
  const datacenterId = take(datacenterBits);
  return { timestampMs: epochMs + Number(rest), datacenterId, workerId, sequence };
}

/**
 * Returns the least and the greatest ID of a time span, for SQL's `BETWEEN`, with no call to a server.
 *
 * @param start - The first millisecond, as a Date or in milliseconds since 1970.
 * @param end - The last millisecond, which is included.
 * @param layout - The servers' layout, if it is not the default.
 * @throws {@link InvalidRequestError} for a bad argument, or a span in which the layout has no ID.
 */
export function bounds(
  start: Date | number,
  end: Date | number,
  layout: Layout | "snowflaked" | "js53" = "snowflaked",
): [least: bigint, greatest: bigint] {
  const { epochMs, datacenterBits, workerBits, sequenceBits } = readLayout(layout);
  const [fromMs, toMs] = [readTime("start", start), readTime("end", end)];
  if (fromMs > toMs) throw new InvalidRequestError("start is after end. Swap them.");
  const firstAt = (ms: number) => BigInt(ms - epochMs) << BigInt(datacenterBits + workerBits + sequenceBits);
  const [first, last] = [firstAt(fromMs), firstAt(toMs + 1) - 1n];
  if (last < 0n || first > MAX_ID) {
    throw new InvalidRequestError("No ID falls in that span. Check the times, the layout and its epoch.");
  }
  return [first < 0n ? 0n : first, last > MAX_ID ? MAX_ID : last];
}

function readId(id: unknown): bigint {
  const value = typeof id === "string" && /^\d{1,19}$/.test(id) ? BigInt(id) : id;
  if (typeof value === "bigint" && value >= 0n && value <= MAX_ID) return value;
  throw new InvalidRequestError(
    `id must be a bigint or a string of digits, from 0 to ${MAX_ID}, not ${show(id)}.`,
  );
}

function readTime(name: string, time: unknown): number {
  const ms = types.isDate(time) ? time.getTime() : time;
  if (typeof ms !== "number" || !Number.isInteger(ms)) {
    throw new InvalidRequestError(`${name} must be a Date, or whole milliseconds, not ${show(time)}.`);
  }
  if ((ms >= 1e9 && ms < 1e10) || ms >= 1e15) {
    throw new InvalidRequestError(`${name} looks like Unix time in another unit. Give milliseconds.`);
  }
  return ms;
}

function readLayout(given: unknown): Layout {
  const layout = LAYOUTS.get(given) ?? (Object(given) as Layout);
  const widths = [layout.datacenterBits, layout.workerBits, layout.sequenceBits];
  const fits = widths.every((bits) => isWhole(bits, 0, 48)) && widths.reduce((a, b) => a + b) <= 48;
  if (fits && isWhole(layout.epochMs, -(2 ** 47), 2 ** 47)) return layout;
  throw new InvalidRequestError(
    'layout must be "snowflaked", "js53" or { epochMs, datacenterBits, workerBits, sequenceBits } with at' +
      ` most 48 bits in all, not ${show(given)}.`,
  );
}
