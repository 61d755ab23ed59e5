import { isIPv6 } from "node:net";
import { show } from "./arguments.js";

const DEFAULT_PORT = 7609;
const ADDRESS = /^(?:\[(?<ipv6>[^\]]+)\]|(?<name>(?:[\w-]{1,63}\.)*[\w-]{1,63}\.?))(?::(?<port>\d{1,5}))?$/;

export interface Address {
  readonly host: string;
  readonly port: number;
  /** HOST:PORT. */
  readonly text: string;
}

/** Reads `host`, `host:port` or `[ipv6]:port`. Throws a TypeError. */
export function parseAddress(text: unknown): Address {
  const parts = typeof text === "string" ? ADDRESS.exec(text.trim())?.groups : undefined;
  const { ipv6, name } = parts ?? {};
  const port = Number(parts?.port ?? DEFAULT_PORT);
  if (port >= 1 && port <= 65_535) {
    if (ipv6 && isIPv6(ipv6)) return { host: ipv6, port, text: `[${ipv6}]:${port}` };
    if (name && isHostName(name)) return { host: name, port, text: `${name}:${port}` };
  }
  throw new TypeError(
    `${show(text)} is not an address. Write HOST:PORT, as in ids-1.example.com:7609 or [::1]:7609.`,
  );
}

function isHostName(name: string): boolean {
  // The resolver would read 7609 as 0.0.29.185. But Docker's names have 12 hexadecimal digits.
  return name.length <= 253 && (!/^\d+\.?$/.test(name) || name.length === 12);
}
