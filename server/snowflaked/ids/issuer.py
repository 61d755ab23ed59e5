"""Issues IDs on the event loop: at once if it can, and otherwise through one queue of waiting requests."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from snowflaked.base.counts import Durations, LabelCounts
from snowflaked.base.throttled_log import ThrottledLog
from snowflaked.base.times import monotonic_ms
from snowflaked.ids.generator import Generator, Run
from snowflaked.ids.layout import Slot
from snowflaked.ids.lead import Lead
from snowflaked.ids.refusals import RETRY_AFTER_MS, refusal
from snowflaked_client.errors import SnowflakedError, Unavailable

MAX_QUEUED_MS = 1000  # the queue holds at most this many milliseconds' worth of IDs
CEILING_WAIT_MS = 500  # how long requests wait for the mark, or for the clock check after a leap
TIMER_SLACK_MS = 50

log = logging.getLogger(__name__)


class Recorder(Protocol):
    """Is told of every ID that is issued. The ledger implements it."""

    def begin(self, slot: Slot, since_ms: int) -> None:
        """Starts recording for a slot, which only this process uses from `since_ms` on."""

    def record(self, useragent: str, first_id: int, count: int) -> None:
        """Records consecutive IDs that a useragent was given."""

    def record_each(self, useragents: list[str], first_id: int) -> None:
        """Records consecutive IDs, of which each useragent was given one."""

    def advance(self, until_ms: int) -> None:
        """Notes that every ID up to this millisecond has been recorded."""

    def end(self) -> None:
        """Stops recording for the slot."""


@dataclass(slots=True)
class _Waiter:
    """A queued request, and the IDs that it has so far."""

    useragent: str
    left: int
    since_ms: int
    answer: asyncio.Future[list[Run]]
    rollback_since_s: float | None
    runs: list[Run] = field(default_factory=list)


class Issuer:
    """Issues IDs from the generator, queues the requests that must wait, and reports to the recorder.

    The Renewer and its slot call `grant`, `limit` and `revoke`. `problem` and `clock_hint` add detail to
    errors.
    """

    def __init__(
        self,
        generator: Generator,
        max_rollback_wait_ms: int,
        clock_ns: Callable[[], int] = time.time_ns,
        *,
        max_lead_ms: int = 0,
    ) -> None:
        self.generator = generator
        self.clock_ns = clock_ns
        self.lead = Lead(generator, monotonic_ms, max_lead_ms, max_rollback_wait_ms)
        self.recorder: Recorder | None = None
        self.problem: Callable[[], str | None] = lambda: None
        self.clock_hint = ""
        self.not_before_ms = 0
        self.ceiling_wanted = asyncio.Event()

        self.issued = LabelCounts()
        self.rollbacks = 0
        self.rollback_waits = Durations()
        self.full_milliseconds = 0

        self._patience_ms = max_rollback_wait_ms
        self._per_ms = generator.ids_per_ms
        self._queue: deque[_Waiter] = deque()
        self._queued = 0
        self._strict_order = False
        self._progress_s = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self._served_ms = self._rolled_back_after = 0
        self._rollback_log = ThrottledLog(log)

    @property
    def last_ms(self) -> int:
        """The timestamp of the last ID, or the floor if none has been issued."""
        return self.generator.last_ms

    @property
    def lead_ms(self) -> int:
        """How far the next timestamp is ahead of the wall clock."""
        wall_ms = self.clock_ns() // 1_000_000
        return self.lead.timestamp(wall_ms) - wall_ms

    def grant(self, slot: Slot, floor_ms: int) -> None:
        """Starts using a slot, for timestamps above `floor_ms`. Nothing is issued until `limit` is called."""
        self.generator.grant(slot, floor_ms)
        self.lead.end()
        if self.recorder:
            self.recorder.begin(slot, self.generator.floor_ms + 1)

    def limit(self, ceiling_ms: int) -> None:
        """Sets the ceiling: the last millisecond that may be used."""
        self.generator.limit(ceiling_ms)
        self.report_progress()

    def revoke(self) -> None:
        """Stops using the slot, and fails every queued request."""
        held = self.generator.slot is not None
        self.generator.revoke()
        self._refuse_all(Unavailable("The server has just given up its slot.", RETRY_AFTER_MS))
        if held and self.recorder:
            self.recorder.end()

    def report_progress(self) -> None:
        """Tells the recorder the last millisecond up to which it has been given every ID."""
        if self.recorder and self.generator.slot:
            self.recorder.advance(max(self.last_ms, min(self._now_ms(), self.generator.ceiling_ms)))

    def why_not_ready(self) -> str | None:
        """The reason why IDs cannot be issued now, or None if they can."""
        now_ms = self._now_ms()
        self._notice_rollback(now_ms)
        rolled_back = self.generator.floor_ms < self.last_ms and now_ms <= self.generator.ceiling_ms
        error = self._refusal(now_ms, self._patience_ms if rolled_back else None)
        return error.message if error else None

    def take(self, useragent: str, count: int) -> int:
        """Issues `count` consecutive IDs now and returns the first, or 0 if the request needs `issue`."""
        now_ms = self._now_ms() if self.lead.max_ms else self.clock_ns() // 1_000_000
        if self._queue and not self._may_overtake(count, now_ms):
            return 0
        if first := self.generator.take(count, now_ms):
            self._record(useragent, first, count)
        return first

    def take_one_each(self, useragents: list[str]) -> int:
        """Like `take`, with one ID for each useragent. It never goes ahead of the queue."""
        count = len(useragents)
        if self._queue or not (first := self.generator.take(count, self._now_ms())):
            return 0
        self.issued.add_one_each(useragents)
        if not (first + count) & (self._per_ms - 1):
            self.full_milliseconds += 1
        if self.recorder:
            self.recorder.record_each(useragents, first)
        return first

    def issue(self, useragent: str, count: int) -> list[Run] | asyncio.Future[list[Run]]:
        """Issues `count` IDs as runs, or queues the request and returns a future of them.

        Raises Unavailable or InvalidSystemClock if waiting would not help.
        """
        if first := self.take(useragent, count):
            return [(first, count)]
        now_ms = self._now_ms()
        rolled_back = self._notice_rollback(now_ms)
        if error := self._refusal(now_ms, self._patience_ms):
            raise error
        if self._queue and self._queued + count > MAX_QUEUED_MS * self._per_ms:
            raise Unavailable("Requests exceed what one worker can issue. Add a server.", MAX_QUEUED_MS)
        loop = asyncio.get_running_loop()
        if not self._queue:
            self._progress_s = time.monotonic()
            self._strict_order = False
        self._strict_order |= rolled_back
        waiter = _Waiter(
            useragent, count, now_ms, loop.create_future(), time.monotonic() if rolled_back else None
        )
        self._queue.append(waiter)
        self._queued += count
        self._timer = self._timer or loop.call_later(0.001, self._tick)
        return waiter.answer

    def _now_ms(self) -> int:
        return self.lead.timestamp(self.clock_ns() // 1_000_000)

    def _refusal(self, now_ms: int, patience_ms: int | None) -> SnowflakedError | None:
        if now_ms > self.generator.ceiling_ms:
            self.ceiling_wanted.set()
        return refusal(
            self.generator,
            now_ms,
            patience_ms=patience_ms,
            problem=self.problem(),
            clock_hint=self.clock_hint,
            not_before_ms=self.not_before_ms,
        )

    def _notice_rollback(self, now_ms: int) -> bool:
        last_ms = self.last_ms
        if now_ms >= last_ms or last_ms == self.generator.floor_ms:
            return False
        if self.generator.next_id != self._rolled_back_after:  # until an ID is issued, it is the same one
            self._rolled_back_after = self.generator.next_id
            self.rollbacks += 1
            self._rollback_log.warning("The clock is %d ms behind the last ID", last_ms - now_ms)
        return True

    def _may_overtake(self, count: int, now_ms: int) -> bool:
        """Whether a request may go ahead of the queue.

        Queued batches use only past milliseconds, so half of the current one is free for small requests.
        """
        if now_ms != self._served_ms:
            self._serve(now_ms)
        if not self._queue:
            return True
        return not self._strict_order and self.generator.left_in(now_ms) - count >= self._per_ms // 2

    def _tick(self) -> None:
        self._timer = None
        now_ms = self._now_ms()
        self._serve(now_ms)
        if not self._queue:
            return
        self._strict_order |= self._notice_rollback(now_ms)
        stalled_ms = (time.monotonic() - self._progress_s) * 1000
        overdue = stalled_ms > max(self._patience_ms, CEILING_WAIT_MS) + TIMER_SLACK_MS
        if error := self._refusal(now_ms, None if overdue else self._patience_ms):
            self._refuse_all(error)
        elif stalled_ms > self._patience_ms + MAX_QUEUED_MS:
            self._refuse_all(
                Unavailable("The clock is not advancing. Check this machine's time.", RETRY_AFTER_MS)
            )
        else:
            self._timer = asyncio.get_running_loop().call_later(0.001, self._tick)

    def _serve(self, now_ms: int) -> None:
        """Fills the queued requests in order, from the milliseconds that elapsed while they waited."""
        self._served_ms = now_ms
        while self._queue:
            waiter = self._queue[0]
            if not waiter.answer.cancelled():
                waiter.since_ms = min(waiter.since_ms, now_ms)
                self._fill(waiter, now_ms - 1)
                if 0 < waiter.left <= max(self._per_ms // 16, 1):
                    self._fill(waiter, now_ms)
                if waiter.left:
                    return
                waiter.answer.set_result(waiter.runs)
            self._dismiss()

    def _fill(self, waiter: _Waiter, until_ms: int) -> None:
        for first, count in self.generator.fill(waiter.left, waiter.since_ms, until_ms):
            self._record(waiter.useragent, first, count)
            waiter.runs.append((first, count))
            waiter.left -= count
            self._queued -= count
            self._progress_s = time.monotonic()

    def _refuse_all(self, error: SnowflakedError) -> None:
        while self._queue:
            if not (answer := self._queue[0].answer).cancelled():
                answer.set_exception(error)
            self._dismiss()

    def _dismiss(self) -> None:
        waiter = self._queue.popleft()
        self._queued -= waiter.left
        if waiter.rollback_since_s is not None:
            self.rollback_waits.add(time.monotonic() - waiter.rollback_since_s)

    def _record(self, useragent: str, first: int, count: int) -> None:
        self.issued.add(useragent, count)
        if not (first + count) & (self._per_ms - 1):
            self.full_milliseconds += 1
        if self.recorder:
            self.recorder.record(useragent, first, count)
