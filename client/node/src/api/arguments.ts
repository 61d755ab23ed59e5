// Checks the values that types cannot, and those of callers in plain JavaScript.

import { inspect } from "node:util";
import { InvalidRequestError } from "../errors.js";

export const MAX_BATCH = 10_000;
export const MAX_REPLICAS = 2 ** 31 - 1;

/** A value for an error message: short, and on one line. */
export function show(value: unknown): string {
  return inspect(value, { depth: 0, maxArrayLength: 3, maxStringLength: 140, breakLength: Infinity });
}

export function isWhole(value: unknown, least: number, most: number): value is number {
  return typeof value === "number" && Number.isInteger(value) && value >= least && value <= most;
}

export function checkCount(count: unknown, most: number): void {
  if (!isWhole(count, 1, most)) {
    throw new InvalidRequestError(
      `count must be a whole number from 1 to ${most.toLocaleString("en")}, not ${show(count)}.`,
      most,
    );
  }
}

export function checkText(name: string, value: unknown): string {
  if (typeof value !== "string") {
    throw new InvalidRequestError(`${name} must be a string, not ${show(value)}.`);
  }
  // Node would send U+FFFD in its place, and the server would look up another key.
  if (/\p{Surrogate}/u.test(value)) {
    throw new InvalidRequestError(`${name} has a lone surrogate. Was it cut in the middle of a character?`);
  }
  return value;
}

export function checkKeys(keys: unknown, most = MAX_BATCH): string[] {
  if (typeof keys !== "object" || keys === null || !(Symbol.iterator in keys)) {
    throw new InvalidRequestError(`keys must be an array or another iterable, not ${show(keys)}.`);
  }
  const checked: string[] = [];
  for (const key of keys as Iterable<unknown>) {
    if (checked.push(checkText("Each key", key)) > most) {
      throw new InvalidRequestError("One call takes at most 10,000 keys. Split them.", MAX_BATCH);
    }
  }
  return checked;
}
