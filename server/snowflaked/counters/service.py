"""Issues the numbers of every counter on one server: from its reserve, or when the store has answered."""

import asyncio
import contextlib
import logging
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from snowflaked.base.throttled_log import ThrottledLog
from snowflaked.counters import rules
from snowflaked.counters.keeper import RETRY_AFTER_MS, Change, Keeper
from snowflaked.counters.record import MAX_COUNTERS, Record, check_name
from snowflaked.counters.reserve import Reserve
from snowflaked.ids.generator import Run
from snowflaked.zookeeper.errors import failed_change
from snowflaked_client.errors import InvalidRequest, NotFound, RateLimited, SnowflakedError, Unavailable

WAIT_S = 3.0  # the longest that a call waits for the store
MAX_WAITING = 10_000  # calls
MAX_WRITERS = 32  # counters that are being reserved from at once
MAX_LOOKUPS = 8  # the same for names that we do not know, so that wrong names cannot starve the rest
PAUSE_MS = 1000  # after reserving ahead has failed, or fell short
MAX_RATE_WAIT_MS = 250  # a call that the counter's rate delays by more is refused
GIVE_BACK_S = 3.0
OLD_RESERVE_MS = 30_000  # the longest that a reserve is used after a jump
LAST_SHARE = 16  # near the max, a server reserves ahead at most this part of what is left

log = logging.getLogger(__name__)


class _Call(NamedTuple):
    size: int
    answer: asyncio.Future[list[Run]]


class _Counter(Reserve):
    """A counter that this server has been asked for: its reserve, and the calls that wait."""

    __slots__ = ("calls", "connection", "paused_until_ms", "task")

    def __init__(self, now_ms: int) -> None:
        super().__init__(now_ms)
        self.calls: list[_Call] = []
        self.task: asyncio.Task[None] | None = None
        self.paused_until_ms = 0
        self.connection = 0  # the store's, at the last reservation


class Counters:
    """The counters of one server. One task at a time reserves for each, and only while there is need."""

    def __init__(self, keeper: Keeper, monotonic_ms: Callable[[], int]) -> None:
        self.keeper = keeper
        self.records = keeper.copies.records
        self.in_use: dict[str, _Counter] = {}
        self._monotonic_ms = monotonic_ms
        self._waiting = 0
        self._writers, self._lookups = asyncio.Semaphore(MAX_WRITERS), asyncio.Semaphore(MAX_LOOKUPS)
        self._creating = asyncio.Lock()
        self._stopped = False
        self._log = ThrottledLog(log)
        keeper.on_change = self._changed

    def take_now(self, name: str, count: int) -> int:
        """Issues `count` consecutive numbers. Returns the first, or 0 if the call must go through `take`."""
        counter = self.in_use.get(name)
        if counter is None or (first := counter.next) + count > counter.stop:
            return 0
        counter.next = first + count
        return first

    def take(self, name: str, count: int) -> list[Run] | asyncio.Future[list[Run]]:
        """Issues `count` numbers in rising order, now or after the store has answered."""
        if first := self.take_now(name, count):
            return [(first, count)]
        if self._stopped:
            raise Unavailable("The server is stopping. Try another.")
        counter = self.in_use.get(name)
        if counter and not counter.calls and counter.left >= count:
            runs = counter.take(count)
            counter.open()
            self._wake(name, counter)
            return runs
        if self._waiting >= MAX_WAITING:
            raise Unavailable(f"{MAX_WAITING:,} calls are waiting for counters. Slow down.", RETRY_AFTER_MS)
        counter = counter or self.in_use.setdefault(check_name(name), _Counter(self._monotonic_ms()))
        counter.drop_below(0)  # so that later calls cannot pass this one
        return self._wait(name, counter, count)

    def reserve_seconds(self) -> dict[str, float]:
        """How long each reserve would last at its recent rate. Idle and ordered counters are left out."""
        now_ms = self._monotonic_ms()
        rates = ((name, counter, counter.measure(now_ms)) for name, counter in self.in_use.items())
        return {name: counter.left / rate for name, counter, rate in rates if rate > 0.001}

    def top_up(self) -> None:
        """Reserves ahead wherever that is due, as after the store was out of reach."""
        for name, counter in self.in_use.items():
            counter.paused_until_ms = 0
            self._wake(name, counter)

    async def create(self, name: str, change: Change) -> Record:
        """As `edit`, for a counter that may be new."""
        async with self._creating:
            is_new = await self.keeper.read(check_name(name), fresh=True) is None
            if is_new and await self.keeper.store.count() >= MAX_COUNTERS:
                raise InvalidRequest(
                    f"There are {MAX_COUNTERS:,} counters, with the deleted ones, which is the limit. Use"
                    " the name of a deleted one."
                )
            return await self.edit(name, change)

    async def edit(self, name: str, change: Change) -> Record:
        """Makes an operator's change, and returns the counter as it is stored."""
        tried = False

        def note_try(record: Record | None, now_ms: int) -> Record | None:
            nonlocal tried
            record, tried = change(record, now_ms), True
            return record

        try:
            record = await self.keeper.update(check_name(name), note_try, fresh=True)
        except Unavailable as error:
            if not tried:
                raise
            raise failed_change(error, f"counter {name}") from None
        assert record is not None
        return record

    async def stop(self) -> None:
        """Stops issuing, and gives back each unused range that is still its counter's last."""
        self._stopped = True
        for counter in self.in_use.values():
            counter.drop_below(0)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(GIVE_BACK_S):
                await asyncio.gather(*(self._give_back(*entry) for entry in list(self.in_use.items())))

    async def _give_back(self, name: str, counter: _Counter) -> None:
        if counter.task:
            await counter.task
        if unused := counter.give_up():
            # Not tried again after an error: the write may have happened, and the range be another's by now.
            with contextlib.suppress(SnowflakedError):
                async with self._writers:
                    await self.keeper.update(name, lambda old, now: old and rules.give_back(old, unused, now))

    def _wait(self, name: str, counter: _Counter, count: int) -> asyncio.Future[list[Run]]:
        loop = asyncio.get_running_loop()
        call = _Call(count, loop.create_future())

        def give_up() -> None:
            where = "ZooKeeper or the disk" if self.keeper.store.shared else "The disk"
            _fail([call], Unavailable(f"{where} is too slow for counter {name}.", RETRY_AFTER_MS))

        def forget(_: object) -> None:
            timer.cancel()
            self._waiting -= 1
            while counter.calls and counter.calls[0].answer.done():  # the task may be stuck on the store
                del counter.calls[0]

        timer = loop.call_later(WAIT_S, give_up)
        call.answer.add_done_callback(forget)
        self._waiting += 1
        counter.calls.append(call)
        self._wake(name, counter)
        return call.answer

    def _changed(self, name: str, known: Record | None, record: Record) -> None:
        if not (counter := self.in_use.get(name)) or record.floor <= counter.next:
            return
        if not known or record.changed_ms != known.changed_ms:
            counter.drop_below(record.floor)
        elif record.floor > known.floor:  # a jump
            # Either suggests that the reserve came from a store that had already lost its data.
            doubtful = counter.connection == self.keeper.store.connection or record.jumped_from > known.next
            by_ms = self._monotonic_ms() + (0 if doubtful else OLD_RESERVE_MS)
            self._replace_reserve(name, counter, record.floor, by_ms)

    def _replace_reserve(self, name: str, counter: _Counter, floor: int, by_ms: int) -> None:
        """Drops the old reserve once a new one is full, which takes seconds: a jump empties the bucket."""
        now_ms = self._monotonic_ms()
        if now_ms < by_ms and counter.left and counter.next < floor and counter.wanted(now_ms, floor):
            self._wake(name, counter)
            loop = asyncio.get_running_loop()
            loop.call_later(PAUSE_MS / 1000, self._replace_reserve, name, counter, floor, by_ms)
        else:
            counter.drop_below(floor)

    def _wants_more(self, name: str, counter: _Counter) -> bool:
        record, now_ms = self.records.get(name), self._monotonic_ms()
        if self._stopped or record is None or record.ordered or record.deleted:
            return False
        return counter.wanted(now_ms, record.floor) > 0 and now_ms >= counter.paused_until_ms

    def _wake(self, name: str, counter: _Counter) -> None:
        if counter.task is None and (counter.calls or self._wants_more(name, counter)):
            counter.task = asyncio.create_task(self._work(name, counter))

    async def _work(self, name: str, counter: _Counter) -> None:
        try:
            while self._serve(counter) or self._wants_more(name, counter):
                async with self._writers if name in self.records else self._lookups:
                    if self._serve(counter) or self._wants_more(name, counter):
                        await self._reserve(name, counter)
        finally:
            counter.task = None
            if name not in self.records or self.records[name].deleted:
                del self.in_use[name]

    def _serve(self, counter: _Counter) -> bool:
        """Answers waiting calls from the reserve, in their order. Returns whether any still waits."""
        calls = deque(call for call in counter.calls if not call.answer.done())
        while calls and calls[0].size <= counter.left:
            call = calls.popleft()
            call.answer.set_result(counter.take(call.size))
        counter.calls = list(calls)
        if not (calls or self._stopped):
            counter.open()
        return bool(calls)

    async def _reserve(self, name: str, counter: _Counter) -> None:
        """Makes one reservation, for the calls that wait now. Later ones must not get an earlier answer."""
        plan = _Plan(name, counter, self._monotonic_ms, self.keeper.skew_ms)
        try:
            record = await self.keeper.update(name, plan.change)
        except SnowflakedError as error:
            counter.paused_until_ms = self._monotonic_ms() + PAUSE_MS
            if isinstance(error, Unavailable):
                self._log.warning("Cannot reserve numbers of counter %s: %s", name, error)
                error = Unavailable(f"Counter {name} has too few numbers here. {error}", RETRY_AFTER_MS)
            _fail(plan.calls if isinstance(error, Unavailable | NotFound) else plan.refused, error)
            return
        assert record is not None
        first = record.next - plan.count
        if record.ordered:
            for call in plan.batch:  # the numbers of a call that has left are a gap, never a later call's
                if not call.answer.done():
                    call.answer.set_result([(first, call.size)])
                first += call.size
        else:
            counter.add(range(first, record.next))
            if plan.count:
                counter.connection = self.keeper.store.connection
            if (floor := self.records[name].floor) > first:  # it has risen since the write
                counter.drop_below(floor)
            if plan.fell_short:
                counter.paused_until_ms = self._monotonic_ms() + PAUSE_MS
        if plan.wait_ms:
            await asyncio.sleep(plan.wait_ms / 1000)


class _Plan:
    """Decides how much one compare-and-set reserves, and for which calls."""

    def __init__(self, name: str, counter: _Counter, monotonic_ms: Callable[[], int], skew_ms: int) -> None:
        self.calls = list(counter.calls)  # those that came before the read
        self.batch: list[_Call] = []
        self.refused: list[_Call] = []
        self.count = self.wait_ms = 0
        self.fell_short = False
        self._name = name
        self._counter = counter
        self._monotonic_ms = monotonic_ms
        self._skew_ms = skew_ms

    def change(self, stored: Record | None, now_ms: int) -> Record:
        """The record after the reservation. Raises the error for `refused` if the first call cannot fit."""
        stored = rules.existing(self._name, stored)
        record = rules.refilled(stored, now_ms, self._skew_ms)
        held = 0 if record.ordered else self._counter.left
        calls = [call for call in self._counter.calls if not call.answer.done()]
        self.batch, self.wait_ms, total = [], 0, 0
        for call in calls:
            if total + call.size > held + rules.allowed(record):
                break
            self.batch.append(call)
            total += call.size
        if calls and not self.batch:
            self._refuse_or_wait(record, calls[0], calls[0].size - held)
        self.count = max(total - held, 0)
        if not record.ordered:
            # Half of the bucket is kept for calls that wait, on any server.
            spare = min(record.credit // 1000 - record.burst // 2, rules.left(record) // LAST_SHARE)
            wanted = self._counter.wanted(self._monotonic_ms(), record.floor)
            ahead = max(min(wanted, spare - self.count), 0)
            self.count, self.fell_short = self.count + ahead, ahead < wanted
        if self.count or record.reserved_ms < stored.reserved_ms:
            return rules.reserve(record, self.count)
        return stored

    def _refuse_or_wait(self, record: Record, call: _Call, missing: int) -> None:
        name, self.refused = self._name, [call] if call in self.calls else []
        if missing > rules.left(record):
            raise InvalidRequest(
                f"Counter {name} has too few numbers left below its max, {record.max}. Raise that with"
                f" `snowflaked counter raise {name} --max N`.",
                call.size - missing + rules.left(record) or None,
            )
        if missing > record.burst:
            raise InvalidRequest(
                f"A batch of {call.size} is more than the burst of counter {name}. Ask for {record.burst} at"
                " most, or raise its burst.",
                record.burst,
            )
        wait_ms = (missing * 1000 - record.credit) // record.rate + 1
        if wait_ms > MAX_RATE_WAIT_MS:
            raise RateLimited(
                f"Counter {name} is at its highest rate, {record.rate} a second. Slow down, or run"
                f" `snowflaked counter raise {name} --rate N`.",
                wait_ms,
            )
        self.wait_ms = wait_ms


def _fail(calls: list[_Call], error: SnowflakedError) -> None:
    for call in calls:
        if not call.answer.done():
            call.answer.set_exception(error)
