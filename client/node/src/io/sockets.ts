import * as net from "node:net";
import * as tls from "node:tls";
import type { Address } from "../api/address.js";
import { TlsError } from "../errors.js";
import { NoAnswerError } from "../failover/transport.js";

/** Parses the certificates once, for all connections. Throws a TlsError. */
export function loadTls(options: tls.ConnectionOptions): tls.ConnectionOptions {
  const fix = "Give ca, cert and key as the contents of PEM files, with a key that matches its certificate.";
  // Node would take a file's name for a list of no CAs, and trust nobody.
  if ([options.ca ?? []].flat().some((ca) => !ca.toString().includes("-----BEGIN"))) {
    throw new TlsError(`tls.ca holds no certificate. ${fix}`);
  }
  if (!options.cert !== !options.key) throw new TlsError(`tls.cert and tls.key go together. ${fix}`);
  try {
    return { ...options, secureContext: options.secureContext ?? tls.createSecureContext(options) };
  } catch (cause) {
    throw new TlsError(`Cannot use the option tls (${reasonOf(cause as Error)}). ${fix}`, { cause });
  }
}

/** Starts to connect to one IP address of a host. The socket does not keep the process alive. */
export function openSocket({ host, port }: Address, ip: string, secure?: tls.ConnectionOptions): net.Socket {
  const named = net.isIP(host) ? {} : { servername: host.replace(/\.$/, "") };
  const socket = secure ? tls.connect({ ...named, ...secure, host: ip, port }) : net.connect(port, ip);
  return socket.setNoDelay().unref();
}

/** How far a connection had come. */
export type Stage = "opening" | "open" | "mid-reply";

/** The error for a socket that failed or closed. */
export function socketError(socket: net.Socket, stage: Stage, cause?: NodeJS.ErrnoException): Error {
  const code = cause?.code ?? "";
  const secure = socket instanceof tls.TLSSocket;
  const untrusted = secure && Boolean(socket.authorizationError);
  if (cause && (untrusted || /^(ERR_SSL_|ERR_TLS_|EPROTO$)/.test(code))) {
    return new TlsError(`TLS failed (${reasonOf(cause)})`, { cause });
  }
  if (cause?.syscall === "connect" && code !== "ECONNRESET") {
    const why = code === "ECONNREFUSED" ? "connection refused" : `cannot connect (${code})`;
    return new NoAnswerError("refused", why, { cause });
  }
  if (stage === "mid-reply") {
    return new NoAnswerError("cut", "it closed the connection in the middle of a reply", { cause });
  }
  const when = secure && stage === "opening" ? "during the handshake" : "without an answer";
  return new NoAnswerError("closed", `it closed the connection ${when}`, { cause });
}

function reasonOf(error: Error & { reason?: string }): string {
  return error.reason ?? error.message.trim();
}
