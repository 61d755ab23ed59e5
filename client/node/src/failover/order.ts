import { InvalidSystemClockError } from "../errors.js";
import { type Budget, now } from "./budget.js";

const CATCH_UP_MS = [1, 2, 4, 8];

/** For `ordered`: the highest ID that a caller has been given. IDs that are only prefetched do not count. */
export class Order {
  highest = -1n;

  /** Records an ID, before its caller gets it. */
  gave(id: bigint | undefined): void {
    if (id !== undefined && id > this.highest) this.highest = id;
  }
}

/** Discards IDs that are too low. Another server's can be, within one millisecond or its clock's lag. */
export async function idsAbove(
  floor: bigint,
  fetch: () => Promise<bigint[]>,
  budget: Budget,
): Promise<bigint[]> {
  for (let round = 0; ; round++) {
    const ids = await fetch();
    const [first = floor] = ids;
    if (first > floor) return ids;
    const waitMs = CATCH_UP_MS[round];
    if (waitMs === undefined) {
      throw new InvalidSystemClockError(
        `The server's ID ${first} is not above ${floor}, which this client already has, and \`ordered\`` +
          " forbids that. Check that the servers' clocks agree.",
      );
    }
    await budget.sleep(now() + waitMs);
  }
}
