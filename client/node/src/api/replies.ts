// Turns what the generated code gives into the library's own values and errors.

import type Int64 from "node-int64";
import { Thrift } from "thrift";
import * as errors from "../errors.js";
import type * as idl from "../gen-node/snowflake_types.js";
import { show } from "./arguments.js";

/** What decides whether a server can repeat another's IDs or numbers. */
export interface Identity {
  /** As the server advertises it. */
  readonly address: string;
  readonly layout: string;
  /** DATACENTER-WORKER, if it is ready. */
  readonly slot: string | undefined;
  /** Absent on a standalone server, and on one that has yet to join. */
  readonly cluster: string | undefined;
}

/** As a number, an Int64 as large as an ID is Infinity. Its eight bytes are exact. */
function toBigInt(value: Int64): bigint {
  return value.buffer.readBigInt64BE(value.offset);
}

export function sized<T>(items: T[], count: number): T[] {
  if (items.length === count) return items;
  throw new errors.ProtocolError(`it sent ${items.length} values where ${count} were asked for`);
}

export function readIds(ids: Int64[], count: number): bigint[] {
  return sized(ids, count).map(toBigInt);
}

export function readIdentity({ address, layout, ready, ...info }: idl.ServerInfo): Identity {
  const bits = [layout.datacenter_bits, layout.worker_bits, layout.sequence_bits].join("/");
  return {
    address,
    layout: `epoch ${toBigInt(layout.epoch_ms)} with ${bits} bits`,
    slot: ready ? `${info.datacenter_id}-${String(info.worker_id)}` : undefined,
    cluster: info.cluster_id ?? undefined,
  };
}

/** The error for whatever a stub rejected with. */
export function readError(thrown: unknown): errors.SnowflakedError {
  if (thrown instanceof errors.SnowflakedError) return thrown;
  if (thrown instanceof Thrift.TApplicationException) return applicationError(thrown);
  if (thrown instanceof Thrift.TException) {
    const fields = thrown as { retry_after_ms?: Int64 | null; max_count?: number | null };
    const detail = fields.retry_after_ms?.toNumber(true) ?? fields.max_count ?? undefined;
    const error = declaredError(thrown.name, thrown.message, detail);
    if (error) return error;
  }
  return new errors.ProtocolError("its reply cannot be read", { cause: thrown });
}

/** `get_id` declares no exceptions, so its errors are named in the message. */
function applicationError(thrown: Thrift.TApplicationException): errors.SnowflakedError {
  const { type, message } = thrown as unknown as { type: Thrift.TApplicationExceptionType; message: string };
  if (type === Thrift.TApplicationExceptionType.UNKNOWN_METHOD) {
    return new errors.UnsupportedCallError("it does not have this call");
  }
  const [, name = "", text = "", wait] = /^(\w+): (.*?)(?: retry_after_ms=(\d{1,18}))?$/s.exec(message) ?? [];
  return (
    declaredError(name, text, wait === undefined ? undefined : Number(wait)) ??
    new errors.ServerError(`it failed with ${show(message)}`)
  );
}

function declaredError(name: string, message: string, detail?: number): errors.SnowflakedError | undefined {
  switch (name) {
    case "InvalidUserAgentError":
      return new errors.InvalidUserAgentError(message);
    case "InvalidSystemClock":
      return new errors.InvalidSystemClockError(message);
    case "InvalidRequest":
      return new errors.InvalidRequestError(message, detail);
    case "Unavailable":
      return new errors.UnavailableError(message, detail);
    case "RateLimited":
      return new errors.RateLimitedError(message, detail);
    case "NotFound":
      return new errors.NotFoundError(message);
    default:
      return undefined;
  }
}
