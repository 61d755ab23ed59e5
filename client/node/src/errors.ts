/** The base of every error that a server or this library reports. */
export class SnowflakedError extends Error {
  override name = "SnowflakedError";
}

/** The useragent does not match `[a-zA-Z][a-zA-Z0-9-]*`, or is over 128 characters. */
export class InvalidUserAgentError extends SnowflakedError {
  override name = "InvalidUserAgentError";
}

/** The server's clock is behind its last ID, or outside the layout. */
export class InvalidSystemClockError extends SnowflakedError {
  override name = "InvalidSystemClockError";
}

/** The request is wrong and will fail again. */
export class InvalidRequestError extends SnowflakedError {
  override name = "InvalidRequestError";
  /** For a batch that is too large, the largest size allowed. */
  readonly maxCount: number | undefined;

  constructor(message: string, maxCount?: number) {
    super(message);
    this.maxCount = maxCount;
  }
}

/** No server can answer now. */
export class UnavailableError extends SnowflakedError {
  override name = "UnavailableError";
  /** When one can, if that is known. */
  readonly retryAfterMs: number | undefined;

  constructor(message: string, retryAfterMs?: number) {
    super(message);
    this.retryAfterMs = retryAfterMs;
  }
}

/** The useragent is over its quota. */
export class RateLimitedError extends SnowflakedError {
  override name = "RateLimitedError";
  /** How long to wait before the next call. */
  readonly retryAfterMs: number;

  constructor(message: string, retryAfterMs = 0) {
    super(message);
    this.retryAfterMs = retryAfterMs;
  }
}

/** There is no ring or counter of that name. */
export class NotFoundError extends SnowflakedError {
  override name = "NotFoundError";
}

/** No server answered within `timeoutMs`. The message names each one that was tried, and what happened. */
export class DeadlineExceededError extends SnowflakedError {
  override name = "DeadlineExceededError";
}

/** What came back is not Thrift, or not the answer to the call that was made. */
export class ProtocolError extends SnowflakedError {
  override name = "ProtocolError";
}

/** The TLS handshake failed, as it does for a certificate that is not trusted. */
export class TlsError extends SnowflakedError {
  override name = "TlsError";
}

/** The server does not have this call, or its ring has a key hash that this library does not know. */
export class UnsupportedCallError extends SnowflakedError {
  override name = "UnsupportedCallError";
}

/** The server failed with an error that the IDL does not name. */
export class ServerError extends SnowflakedError {
  override name = "ServerError";
}

/** Two servers could repeat an ID or a number: they share a slot, differ in layout, or are not in one cluster. */
export class ServerMismatchError extends SnowflakedError {
  override name = "ServerMismatchError";
}

/** The client was closed before the call was answered, or a followed ring is closed. */
export class ClientClosedError extends SnowflakedError {
  override name = "ClientClosedError";

  constructor(message = "This client is closed. Make a new one, or close it later.") {
    super(message);
  }
}
