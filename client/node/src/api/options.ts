import type { ConnectionOptions } from "node:tls";
import { InvalidUserAgentError } from "../errors.js";
import { type Address, parseAddress } from "./address.js";
import { isWhole, MAX_BATCH, show } from "./arguments.js";

/** One try of one call on one server. */
export interface Attempt {
  /** The call's name in the IDL, such as `get_id`. Merged `getId` calls are one `get_ids`. */
  readonly call: string;
  /** The server, as HOST:PORT. */
  readonly server: string;
  /** How long it took, with any wait for a connection. */
  readonly durationMs: number;
  /** Why it failed, if it did. The call may still succeed on another server. */
  readonly error: Error | undefined;
}

/** Takes the client's warnings. `console`, pino and winston all fit. */
export interface Logger {
  /** Logs one line. */
  warn(message: string): void;
}

/** The options of a {@link Client}. */
export interface ClientOptions {
  /** Each server or balancer as HOST:PORT, in an array or with commas. The default is `127.0.0.1:7609`. */
  servers?: string | readonly string[] | undefined;
  /** Names your service in quotas, metrics and the ledger: a letter, then letters, digits and hyphens. */
  useragent: string;
  /** The time for a whole call, with queueing, DNS and every attempt. The default is 5,000. */
  timeoutMs?: number | undefined;
  /** The time for one server. The default is a fifth of `timeoutMs`, or half of what is left for a lone address. */
  attemptTimeoutMs?: number | undefined;
  /** The most connections to each address. The default is 16. */
  maxConnections?: number | undefined;
  /** When to replace a connection, so that a balancer can choose again. The default is 60,000. */
  maxConnectionAgeMs?: number | undefined;
  /** How many IDs `getId` fetches at once, to serve later calls from memory. Up to 10,000; off by default. */
  prefetch?: number | undefined;
  /** When to drop prefetched IDs. The default is 1,000. */
  prefetchMaxAgeMs?: number | undefined;
  /** Makes each ID greater than all that this client returned before the call began, even across failover. */
  ordered?: boolean | undefined;
  /** While no server answers, rejects at once with an {@link UnavailableError} instead of at the deadline. */
  failFast?: boolean | undefined;
  /** Treats `servers` as seeds, and follows the cluster's own list of servers. */
  discover?: boolean | undefined;
  /** `true` for TLS with Node's trusted CAs, or the options of `tls.connect`, such as `ca`, `cert` and `key`. */
  tls?: boolean | ConnectionOptions | undefined;
  /** Called after each attempt, for metrics and traces. What it throws is logged, and fails no call. */
  onAttempt?: ((attempt: Attempt) => void) | undefined;
  /** Hears of failovers and of rings that cannot be read, at most once a second. By default nothing is logged. */
  logger?: Logger | undefined;
}

/** The options, checked and with their defaults. */
export interface Settings {
  readonly servers: readonly Address[];
  readonly useragent: string;
  readonly timeoutMs: number;
  readonly attemptTimeoutMs: number | undefined;
  readonly maxConnections: number;
  readonly maxConnectionAgeMs: number;
  readonly prefetch: number;
  readonly prefetchMaxAgeMs: number;
  readonly ordered: boolean;
  readonly failFast: boolean;
  readonly discover: boolean;
  readonly tls: ConnectionOptions | undefined;
  readonly onAttempt: ((attempt: Attempt) => unknown) | undefined;
  readonly logger: Logger | undefined;
}

const MAX_MS = 86_400_000;

export function readOptions(options: ClientOptions): Settings {
  if (!isObject(options) || Array.isArray(options)) {
    throw new TypeError('Give the options as an object: { servers: ["HOST:PORT"], useragent: "orders" }.');
  }

  function read<K extends keyof ClientOptions>(name: K, rule: string, obeys: (value: unknown) => boolean) {
    const value = options[name];
    if (value === undefined || obeys(value)) return value;
    // A mistaken `tls` may be a private key.
    throw new TypeError(`${name} must be ${rule}, not ${name === "tls" ? typeof value : show(value)}.`);
  }
  const duration = (name: keyof ClientOptions & `${string}Ms`) =>
    read(name, "a number from 1 to 86,400,000", (ms) => typeof ms === "number" && ms >= 1 && ms <= MAX_MS);
  const count = (name: "maxConnections" | "prefetch", least: number) =>
    read(name, `a whole number from ${least} to 10,000`, (value) => isWhole(value, least, MAX_BATCH));
  const flag = (name: "ordered" | "failFast" | "discover") =>
    read(name, "true or false", (value) => typeof value === "boolean") ?? false;

  const servers = read("servers", "HOST:PORT, or an array of at least one", isList) ?? "127.0.0.1";
  const tls = read("tls", "a boolean or an object", (value) => typeof value === "boolean" || isObject(value));
  const settings: Settings = {
    servers: (typeof servers === "string" ? servers.split(",") : servers).map(parseAddress),
    useragent: checkUseragent(options.useragent),
    timeoutMs: duration("timeoutMs") ?? 5000,
    attemptTimeoutMs: duration("attemptTimeoutMs"),
    maxConnections: count("maxConnections", 1) ?? 16,
    maxConnectionAgeMs: duration("maxConnectionAgeMs") ?? 60_000,
    prefetch: count("prefetch", 0) ?? 0,
    prefetchMaxAgeMs: duration("prefetchMaxAgeMs") ?? 1000,
    ordered: flag("ordered"),
    failFast: flag("failFast"),
    discover: flag("discover"),
    tls: typeof tls === "object" ? tls : tls ? {} : undefined,
    onAttempt: read("onAttempt", "a function", (value) => typeof value === "function"),
    logger: read("logger", "an object with a method warn", isLogger),
  };
  const unknown = Object.keys(options).find((name) => !Object.hasOwn(settings, name));
  if (unknown !== undefined) {
    throw new TypeError(`${show(unknown)} is not an option. Use ${Object.keys(settings).join(", ")}.`);
  }
  return settings;
}

function checkUseragent(useragent: unknown): string {
  if (typeof useragent === "string" && /^[a-zA-Z][a-zA-Z0-9-]{0,127}$/.test(useragent)) return useragent;
  throw new InvalidUserAgentError(
    `${show(useragent)} is not a useragent. Use a letter, then letters, digits and hyphens,` +
      " 128 characters at most.",
  );
}

function isObject(value: unknown): value is object {
  return typeof value === "object" && value !== null;
}

function isList(value: unknown): boolean {
  return typeof value === "string" || (Array.isArray(value) && value.length > 0);
}

function isLogger(value: unknown): boolean {
  return isObject(value) && "warn" in value && typeof value.warn === "function";
}
