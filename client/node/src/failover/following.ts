import { setTimeout as sleep } from "node:timers/promises";
import { show } from "../api/arguments.js";
import { getRingPoints, type RingCopy } from "../api/calls.js";
import { now } from "./budget.js";
import type { Caller } from "./caller.js";
import type { LocalRing } from "./local-ring.js";
import { jitter } from "./servers.js";

const POLL_MS = 500;
/** How long a server's confirmation keeps older copies out. They may be from a server that is cut off. */
const CONFIRMED_FOR_MS = 5000;

/** Keeps a ring current until it is closed. It never rejects. */
export async function follow(ring: LocalRing, name: string, held: RingCopy, caller: Caller): Promise<void> {
  const { closed: signal } = ring;
  let confirmedAt = now();
  let warned = false;
  for (;;) {
    try {
      // Without jitter, two rings could take two servers in turn, and each always ask the same one.
      await sleep(jitter(POLL_MS, 0.2), undefined, { ref: false, signal });
      const seen = await caller.callInBackground(getRingPoints(name, held.table), signal);
      warned = false;
      const changed = seen.table !== held.table;
      const older = seen.changedMs < held.changedMs;
      if (changed && older && now() < confirmedAt + CONFIRMED_FOR_MS) continue;
      confirmedAt = now();
      if (changed || !older) held = seen;
      if (changed) ring.swap(seen.table);
    } catch (error) {
      if (signal.aborted) return;
      warned ||= caller.hooks.warn(() => `keeping the last copy of the ring ${show(name)}. ${String(error)}`);
    }
  }
}
