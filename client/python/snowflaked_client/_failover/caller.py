"""Runs a call to completion: the choice of servers, failover and the deadline."""

import copy
import logging
import math
from collections.abc import Callable
from time import monotonic
from typing import Any, TypeVar

from snowflaked_client._api.calls import GET_DATACENTER_ID, Call
from snowflaked_client._api.settings import Settings
from snowflaked_client._failover.attempts import Attempts
from snowflaked_client._failover.connection import Driver
from snowflaked_client._failover.failures import FAULTS, Failures, unanswered
from snowflaked_client._failover.order import Order
from snowflaked_client._failover.servers import Outage, Server, Servers
from snowflaked_client.errors import DeadlineExceeded, OutcomeUnknown, SnowflakedError

LIST_POLL_S = 0.01
LOG_EVERY_S = 1.0

_log = logging.getLogger("snowflaked_client")
_log.addHandler(logging.NullHandler())  # silent, unless the application has set up logging

T = TypeVar("T")


class Caller:
    """Makes attempts until a call has its answer. `order` is None unless IDs must rise.

    `before_attempt` is told the time, and whether the call has met a failure.
    """

    def __init__(
        self,
        settings: Settings,
        servers: Servers,
        driver: Driver,
        order: Order | None = None,
        before_attempt: Callable[[float, bool], None] | None = None,
    ) -> None:
        self.settings = settings
        self.servers = servers
        self.order = order
        self.attempts = Attempts(settings, servers, driver)
        self._driver = driver
        self._before_attempt = before_attempt
        self._last: Server | None = None  # the last to answer
        self._recent: tuple[str | None, Failures] | None = None  # since the last answer, with their counter
        self._quiet_until = 0.0

    async def call(self, call: Call[T], deadline: float, ahead: int = 0) -> T:
        """Returns the first answer from any server, or raises by the deadline.

        `ahead` is how many of the IDs are prefetched, and so do not yet count as returned.
        """
        failures = None
        settings, servers, attempts = self.settings, self.servers, self.attempts
        floor = self.order.highest if self.order and call.ids and call.counter is None else None
        clashes = servers.clashes_for(call)
        while True:
            listed = attempts.prepare()
            if clashes and clashes.found:
                await attempts.recheck_clash(clashes, deadline)
            now = monotonic()
            if self._before_attempt:
                self._before_attempt(now, failures is not None)
            if outage := servers.outage:
                due = [outage.probe(listed, now, has_tried=failures is not None)]
            elif failures and now >= deadline:
                raise failures.error()
            elif not (due := failures.due(listed, now) if failures else listed):
                await self._pause(listed, failures, deadline)
                continue
            server = servers.choose(due, now, None if floor is None else self._last)
            attempt_s = settings.attempt_s(len(listed), deadline - now)
            until = min(now + attempt_s, deadline)
            locating = server.datacenter_id is None and servers.datacenter_id is not None
            sent: Call[Any] = GET_DATACENTER_ID if locating else call
            try:
                answer = await attempts.make(server, sent, now, until, deadline, None if locating else floor)
            except BaseException as error:
                self._report(sent, server, now, error)
                if not isinstance(error, FAULTS):
                    self._learn(server, now, error)
                    raise
                failures = failures or Failures(settings, deadline, waits=call.ids > 0)
                failures.add(server, error, monotonic(), cut_short=until - now < attempt_s / 2)
                self._recent = call.counter, failures
                if not unanswered(error):
                    servers.outage = None
                elif settings.fail_fast and not servers.outage and failures.none_answered(listed):
                    servers.outage = Outage(failures.report(), monotonic())
                continue
            if server.avoid_until:
                server.recovered()
            servers.outage = self._recent = None
            if settings.on_attempt:
                self._report(sent, server, now, None)
            if locating:
                server.datacenter_id = answer
                continue
            if failures:
                self._log_failover(call, server, failures)
            if floor is not None and self.order:
                self.order.saw(answer[-1 - ahead] if isinstance(answer, list) else answer)
            self._last = server
            return answer  # type: ignore[no-any-return]

    def overdue(self, counter: str | None = None) -> SnowflakedError:
        """The error for a caller whose time ran out while another made the request."""
        if self._recent and self._recent[0] == counter:
            return copy.copy(self._recent[1].error())
        addresses = ", ".join(str(server.address) for server in self.servers.all)
        return DeadlineExceeded(
            f"No server answered within {self.settings.timeout_s:g} s. "
            + (f"Is {addresses} stopped or overloaded?" if addresses else self.servers.problem)
        )

    def _learn(self, server: Server, began: float, error: BaseException) -> None:
        """Judges a server by an attempt that ends its call: with an error for an answer, or cancelled."""
        if not isinstance(error, SnowflakedError):
            server.abandoned(began, monotonic())
        elif not isinstance(error, OutcomeUnknown):
            server.recovered()
            self.servers.outage = None

    def _report(self, call: Call[Any], server: Server, began: float, error: BaseException | None) -> None:
        if hook := self.settings.on_attempt:
            try:
                hook(call.name.decode(), str(server.address), monotonic() - began, error)
            except Exception:  # a fault in the application's metrics must not cost it an ID
                _log.exception("on_attempt failed")

    def _log_failover(self, call: Call[Any], server: Server, failures: Failures) -> None:
        """A call that fails is not logged: its caller gets the error."""
        if (now := monotonic()) >= self._quiet_until:
            self._quiet_until = now + LOG_EVERY_S
            # A first call to a lone address has only waited for it to come up.
            level = logging.WARNING if self._last or len(self.servers.all) > 1 else logging.INFO
            _log.log(level, "%s failed over to %s. %s", call.name.decode(), server.address, failures.report())

    async def _pause(self, servers: list[Server], failures: Failures | None, deadline: float) -> None:
        """Waits until there is a server to ask, or raises where there will be none."""
        now = monotonic()
        if failures:
            wake_at = failures.next_due(servers)
            if wake_at == math.inf:
                raise failures.error()
        elif now < deadline:
            wake_at = now + LIST_POLL_S
        else:
            raise DeadlineExceeded(
                f"No server was found within {self.settings.timeout_s:g} s. {self.servers.problem}"
            )
        await self._driver.sleep(max(min(wake_at, deadline) - now, 0))
