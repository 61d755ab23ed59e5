// When two servers must not be used together.

import type { Takes } from "../api/calls.js";
import type { Identity } from "../api/replies.js";

export interface ClashRule {
  /** Why two servers clash, if they do. It continues a sentence that begins with their names. */
  reason(a: Identity, b: Identity): string | undefined;
  /** Whether it has said all that the rule needs. If not, it is described again once it has given something. */
  settled(identity: Identity): boolean;
  /** Whether a server that is not settled can be judged before it has given anything. */
  readonly judgesEarly: boolean;
}

export const CLASH_RULES: Readonly<Record<Takes, ClashRule>> = {
  ids: {
    reason(a, b) {
      if (a.layout !== b.layout) {
        return (
          `differ in layout (${a.layout}, and ${b.layout}), so they can issue the same ID. Give the client` +
          " only servers of one layout."
        );
      }
      if (a.slot === undefined || a.slot !== b.slot || a.address === b.address) return undefined;
      return (
        `both hold the slot ${a.slot}, so they can issue the same ID. Stop one, and give it another` +
        " --worker-id or use --zookeeper."
      );
    },
    settled: ({ slot }) => slot !== undefined,
    judgesEarly: true,
  },
  numbers: {
    reason(a, b) {
      if (a.address === b.address || (a.cluster !== undefined && a.cluster === b.cluster)) return undefined;
      return (
        "are not in one cluster, so their counters can give the same number. Join them with --zookeeper, or" +
        " use only one of them for counters."
      );
    },
    settled: ({ slot, cluster }) => slot !== undefined || cluster !== undefined,
    judgesEarly: false, // a server that has yet to join its cluster looks like a standalone one
  },
};
