"""One class for each error of the IDL. The server raises them, and the client raises them again."""


class SnowflakedError(Exception):
    """The base of every error that snowflaked or its client reports."""

    def __init__(self, message: str) -> None:
        super().__init__(message)
        self.message = message


class InvalidUserAgentError(SnowflakedError):
    """The useragent does not match `[a-zA-Z][a-zA-Z0-9-]*`, or is over 128 characters."""


class InvalidSystemClock(SnowflakedError):
    """The server's clock is behind its last ID, or outside the layout."""


class InvalidRequest(SnowflakedError):
    """The request is wrong and will fail again. For a batch, `max_count` is the largest size allowed."""

    def __init__(self, message: str, max_count: int | None = None) -> None:
        super().__init__(message)
        self.max_count = max_count


class Unavailable(SnowflakedError):
    """No answer can be had now. `retry_after_ms` says when one can, where that is known.

    A server sets `outcome_unknown` where a change may have been made. The client then raises OutcomeUnknown.
    """

    def __init__(
        self, message: str, retry_after_ms: int | None = None, *, outcome_unknown: bool | None = None
    ) -> None:
        super().__init__(message)
        self.retry_after_ms = retry_after_ms
        self.outcome_unknown = outcome_unknown


class RateLimited(SnowflakedError):
    """The useragent is over its quota until `retry_after_ms` have passed."""

    def __init__(self, message: str, retry_after_ms: int = 0) -> None:
        super().__init__(message)
        self.retry_after_ms = retry_after_ms


class NotFound(SnowflakedError):
    """There is no ring, node, quota or counter of that name."""


class Conflict(SnowflakedError):
    """A ring is not at the expected version, because someone else changed it; or a counter exists."""


class Unauthorized(SnowflakedError):
    """The admin token is missing or wrong."""


# The rest are the client's own.


class DeadlineExceeded(SnowflakedError):
    """No server answered within `timeout_s`. The message names each one that was tried, and what happened."""


class ProtocolError(SnowflakedError):
    """What came back is not Thrift, or not the answer to the call that was made."""


class TlsError(SnowflakedError):
    """The TLS handshake failed, as it does for a certificate that is not trusted."""


class OutcomeUnknown(SnowflakedError):
    """A change was sent, and may or may not have been made. It was not sent again."""


class UnsupportedCall(SnowflakedError):
    """The server does not have this call."""


class ServerError(SnowflakedError):
    """The server failed with an error that the IDL does not name."""


class ServerMismatch(SnowflakedError):
    """Two of the client's servers could repeat IDs, or a counter's numbers. The message says why."""


class ClientClosed(SnowflakedError):
    """The client was used after `close()`."""
