"""The failures of one call: which server to ask again, when, and what error to raise in the end."""

import math
import random
import re
import socket
import sys
from functools import partial
from typing import NamedTuple

from snowflaked_client._api.settings import Settings
from snowflaked_client._common.address import DEFAULT_PORT
from snowflaked_client._common.certificates import strict_check_fix
from snowflaked_client._failover.servers import Server
from snowflaked_client.errors import (
    DeadlineExceeded,
    InvalidSystemClock,
    ProtocolError,
    ServerError,
    SnowflakedError,
    TlsError,
    Unavailable,
    UnsupportedCall,
)

BACKOFF_S = (0.02, 0.5)  # after a server's first failure in a call, and at most; it doubles in between
# An address may be a balancer's, where a new connection can reach another server. So a call takes this many
# refusals in quick succession before it believes them.
QUICK_REFUSALS = 16
QUICK_RETRY_S = 0.004
SLOW_DNS = "DNS did not answer in time"

# Any other error is the answer to the call, and would be the same elsewhere.
REFUSALS = (InvalidSystemClock, Unavailable)
FAULTS = (OSError, ProtocolError, ServerError, UnsupportedCall, *REFUSALS)

_CLOCK_WAIT = re.compile(r"Refusing to generate id for ([0-9]{1,18}) milliseconds")
_FIXES: dict[type[SnowflakedError], str] = {
    ProtocolError: f"Is that snowflaked's Thrift port ({DEFAULT_PORT} by default), and do both sides use TLS"
    " or neither?",
    TlsError: "Check that the server uses TLS, that its certificate is for that host name and from a CA"
    " that the client trusts, and whether it wants a client certificate.",
    UnsupportedCall: "A 2010 Snowflake server only gives IDs: call a snowflaked server. If it is one,"
    " upgrade the older of it and this client.",
    ServerError: "See the server's log.",
}


class _Failure(NamedTuple):
    """One server's last error in a call, how often it has failed, and when to ask it again."""

    error: Exception
    times: int
    retry_at: float  # infinite if this call will not ask the server again


class Failures:
    """The last failure of each server in one call."""

    def __init__(self, settings: Settings, deadline: float, *, waits: bool) -> None:
        """`waits` says whether a refusal is waited out."""
        self._settings = settings
        self._refusals = 0
        self._deadline = deadline
        self._waits = waits
        self._last: dict[Server, _Failure] = {}

    def add(self, server: Server, error: Exception, now: float, *, cut_short: bool) -> None:
        """Records a failed attempt, and decides when to ask that server again.

        `cut_short` says that the deadline left the attempt too little time for a timeout to mean much.
        """
        earlier = self._last.get(server)
        timed_out = isinstance(error, TimeoutError)
        if not isinstance(error, UnsupportedCall):
            server.failed(now, silent=timed_out and not cut_short)
        if earlier and timed_out and cut_short:
            error = earlier.error
        times = earlier.times + 1 if earlier else 1
        backoff_s = min(BACKOFF_S[0] * 2 ** min(times - 1, 16), BACKOFF_S[1]) * random.uniform(0.5, 1)
        self._refusals += isinstance(error, REFUSALS)
        if not self._settings.retry:
            retry_at = math.inf
        elif isinstance(error, REFUSALS) and self._refusals < QUICK_REFUSALS:
            retry_at, times = now + QUICK_RETRY_S, times - 1  # the backoff has not begun
        elif isinstance(error, REFUSALS) and self._waits:
            ready_at = now + _wait_ms(error) / 1000
            # It is asked again sooner, in case the cause goes away: a clock can be put right.
            retry_at = now + backoff_s if ready_at < self._deadline else math.inf
        elif unanswered(error):
            retry_at = now + backoff_s
        else:
            retry_at = math.inf
        self._last[server] = _Failure(error, times, retry_at)

    def due(self, servers: list[Server], now: float) -> list[Server]:
        """The servers that may be asked now. Untried ones come before any is asked again."""
        untried = [server for server in servers if server not in self._last]
        return untried or [server for server in servers if self._last[server].retry_at <= now]

    def next_due(self, servers: list[Server]) -> float:
        """When the first of them may be asked again, or infinity."""
        return min(self._last[server].retry_at for server in servers)

    def none_answered(self, servers: list[Server]) -> bool:
        """Whether each of them was tried, and gave no answer at all."""
        return all(server in self._last and unanswered(self._last[server].error) for server in servers)

    def report(self) -> str:
        """Each server that failed, and why."""
        failed = self._last.copy().items()  # a merged caller reads this from another thread
        return "; ".join(f"{server.address}: {explain(last.error)}" for server, last in failed)

    def error(self) -> SnowflakedError:
        """What to raise when the call gives up."""
        errors = [failure.error for failure in self._last.copy().values()]
        report = self.report()
        for error in errors:
            if isinstance(error, REFUSALS):
                vars(error)["__notes__"] = [f"Tried {report}"]  # Python 3.10 has no add_note
                return error
        kinds = [TlsError if _is_tls(error) else type(error) for error in errors]
        tls = bool(self._settings.tls or self._settings.tls_files)
        cures = " ".join(dict.fromkeys(map(partial(_cure, tls=tls), errors, kinds)))
        if all(kind in _FIXES for kind in kinds):
            return next(kind for kind in _FIXES if kind in kinds)(f"{report}. {cures}")
        within = f" within {self._settings.timeout_s:g} s" if self._settings.retry else ""
        return DeadlineExceeded(f"No server answered{within}. {report}. {cures}")


def _wait_ms(error: InvalidSystemClock | Unavailable) -> int:
    if isinstance(error, Unavailable):
        return error.retry_after_ms or 0
    match = _CLOCK_WAIT.search(error.message)
    return int(match[1]) if match else 0


def _is_tls(error: Exception) -> bool:
    """Whether TLS itself said no, as opposed to a connection under it that was lost."""
    ssl = sys.modules.get("ssl")  # with no ssl there is no TLS, and importing it is slow
    return bool(
        ssl
        and isinstance(error, ssl.SSLError)
        and not isinstance(error, ssl.SSLEOFError | ssl.SSLZeroReturnError | ssl.SSLSyscallError)
    )


def unanswered(error: Exception) -> bool:
    """Whether an attempt got no answer at all, not even a refusal."""
    return isinstance(error, OSError) and not _is_tls(error)


def explain(error: Exception) -> str:
    """A few words on why an attempt failed."""
    if isinstance(error, SnowflakedError):
        return error.message.rstrip(".")
    if _is_tls(error):
        reason = getattr(error, "verify_message", None) or getattr(error, "reason", None) or error
        return f"TLS failed ({str(reason).rstrip('.')})"
    if isinstance(error, TimeoutError):
        return str(error) if SLOW_DNS in error.args else "timed out"
    if isinstance(error, ConnectionRefusedError):
        return "connection refused"
    if _hung_up(error):
        return "it closed the connection without an answer"
    return str(getattr(error, "strerror", None) or error)


def _hung_up(error: Exception) -> bool:
    lost = isinstance(error, ConnectionError) or type(error).__module__ == "ssl"
    return lost and not isinstance(error, ConnectionRefusedError)


def _cure(error: Exception, kind: type, *, tls: bool) -> str:
    if kind in _FIXES:
        return strict_check_fix(error) or _FIXES[kind]
    if isinstance(error, socket.gaierror) or SLOW_DNS in error.args:
        return "Check the host name, and this machine's DNS."
    if isinstance(error, TimeoutError):
        return "Is the server stopped, overloaded or behind a firewall, and is that its Thrift port?"
    if _hung_up(error):
        # A server that wants TLS says so to a client without it, so only a client with TLS can be wrong here.
        return "Is that a balancer with no healthy server behind it?" + tls * (
            " If not, do both sides use TLS, and does the server want a client certificate that it trusts?"
        )
    return "Is a server running there? Start one with `snowflaked serve`, or correct the address."
