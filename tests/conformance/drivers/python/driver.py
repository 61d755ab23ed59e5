"""The driver of both Python clients. ../README.md has the protocol."""

import asyncio
import collections
import contextlib
import dataclasses
import functools
import queue
import signal
import sys
import threading
import time

from snowflaked_client import AsyncClient, Client, SnowflakedError, bounds, decode
from snowflaked_client._common.address import parse_address
from snowflaked_client._common.wire.idl import load_idl

OURS = "driver"  # the name of the driver's own threads and tasks
attempts = collections.deque(maxlen=10_000)
rings, changes = {}, collections.Counter()
printing = threading.Lock()


class Cancelled(BaseException):
    pass


def read_options(arguments):
    options = {"on_attempt": lambda call, server, _, error: attempts.append((call, server, error is None))}
    for name, _, value in (argument.partition("=") for argument in arguments):
        if name.endswith("_ms"):
            options[name.removesuffix("_ms") + "_s"] = int(value) / 1000
        elif name in ("ordered", "fail_fast", "discover"):
            options[name] = value == "1"
        else:
            options[name] = int(value) if name in ("max_connections", "prefetch") else value
    return options


def say(*words):
    with printing:
        print("\t".join(str(word).replace("\t", " ").replace("\n", " ") for word in words), flush=True)


@contextlib.contextmanager
def answering(tag):
    """Gives a function that prints the values, and prints any error."""
    try:
        yield lambda values: say(tag, "ok", *(values if isinstance(values, list | tuple) else [values]))
    except SnowflakedError as error:
        say(tag, "error", type(error).__name__, getattr(error, "retry_after_ms", 0) or 0, error.message)
    except (Cancelled, TimeoutError):
        say(tag, "error", "Cancelled", 0, "The caller gave up.")


def follow(client, name):
    def keep(ring):
        rings[name] = ring
        return []

    async def keep_later(following):
        return keep(await following)

    ring = client.follow_ring(name, on_change=lambda _: changes.update([name]))
    return keep_later(ring) if asyncio.iscoroutine(ring) else keep(ring)


def start(client, command, arguments):
    """The values, or from an AsyncClient a coroutine that gives them."""
    match command, *arguments:
        case "id", *_:
            return client.get_id()
        case "ids", count:
            return client.get_ids(int(count))
        case "lookup", ring, key:
            return client.lookup(ring, key)
        case "lookup_many", ring, *keys:
            return client.lookup_many(ring, keys)
        case "replicas", ring, key, count:
            return client.lookup_replicas(ring, key, int(count))
        case "counter_id", counter:
            return client.get_counter_id(counter)
        case "counter_ids", counter, count:
            return client.get_counter_ids(counter, int(count))
        case "follow", name:
            return follow(client, name)
        case "unfollow", name:
            return rings.pop(name).close() or []
        case "local", name, key:
            return rings[name].lookup(key)
        case "local", name, *keys:
            return rings[name].lookup_many(keys)
        case "local_replicas", name, key, count:
            return rings[name].lookup_replicas(key, int(count))
        case "changes", name:
            return changes[name]
        case "decode", id:
            return dataclasses.astuple(decode(int(id)))
        case "bounds", from_ms, to_ms:
            return bounds(int(from_ms), int(to_ms))
        case ("attempts",):
            seen = [attempts.popleft() for _ in range(len(attempts))]
            return [f"{call} {server} {'ok' if ok else 'failed'}" for call, server, ok in seen]
    raise ValueError(f"unknown command: {command} {arguments}")


def threads_left():
    others = set(threading.enumerate()) - {threading.main_thread()}
    return sum(not thread.name.startswith(OURS) for thread in others)


def in_thread(work, *arguments):
    thread = threading.Thread(target=work, args=arguments, name=OURS, daemon=True)
    thread.start()
    return thread


def rate_of_threads(get_id, callers, seconds):
    counts, began = [], threading.Barrier(callers + 1)
    ends_at = time.monotonic() + 3600

    def work():
        count = 0
        began.wait()
        while time.monotonic() < ends_at:
            get_id()
            count += time.monotonic() < ends_at
        counts.append(count)

    threads = [in_thread(work) for _ in range(callers)]
    ends_at = time.monotonic() + seconds
    began.wait()
    for thread in threads:
        thread.join()
    return sum(counts)


def rate_of_stub(options, callers, seconds):
    """thriftpy2's client, with its compiled protocol and no timeout, which would cost system calls."""
    from thriftpy2.protocol import TCyBinaryProtocolFactory
    from thriftpy2.rpc import make_client
    from thriftpy2.transport import TCyFramedTransportFactory

    stub = make_client(
        load_idl().Snowflaked,
        *parse_address(options["servers"].split(",")[0]),
        proto_factory=TCyBinaryProtocolFactory(),
        trans_factory=TCyFramedTransportFactory(),
        timeout=None,
    )
    get_id, one_at_a_time = (
        functools.partial(stub.get_id, options.get("useragent", "python")),
        threading.Lock(),
    )

    def shared():
        with one_at_a_time:
            get_id()

    with contextlib.closing(stub):
        return rate_of_threads(shared if callers > 1 else get_id, callers, seconds)


async def rate_of_asyncio_stub(options, callers, seconds):
    """thriftpy2's asyncio client."""
    from thriftpy2.contrib.aio.transport import TAsyncFramedTransportFactory
    from thriftpy2.rpc import make_aio_client

    host, port = parse_address(options["servers"].split(",")[0])
    stub = await make_aio_client(
        load_idl().Snowflaked, host, port, trans_factory=TAsyncFramedTransportFactory(), timeout=None
    )
    useragent, one_at_a_time = options.get("useragent", "python"), asyncio.Lock()
    ends_at = time.monotonic() + seconds

    async def count():
        ids = 0
        while time.monotonic() < ends_at:
            async with one_at_a_time:
                await stub.get_id(useragent)
            ids += time.monotonic() < ends_at
        return ids

    with contextlib.closing(stub):
        return sum(await asyncio.gather(*(count() for _ in range(callers))))


def run_blocking(client, options):
    """A blocking caller gives up through a signal. Only the main thread gets one, so they take turns."""
    timed = queue.SimpleQueue()

    def serve(tag, command, *arguments):
        with answering(tag) as answer:
            if command == "close":
                client.close()
                ends_at = time.monotonic() + 2
                while threads_left() and time.monotonic() < ends_at:
                    time.sleep(0.01)
                answer(threads_left())
            elif command == "rate":
                load = int(arguments[1]), int(arguments[2]) / 1000
                stub = arguments[0] == "stub"
                answer(rate_of_stub(options, *load) if stub else rate_of_threads(client.get_id, *load))
            else:
                answer(start(client, command, arguments))

    def read():
        for line in sys.stdin:
            words = line.rstrip("\n").split("\t")
            if words[1] == "id" and words[2:]:
                timed.put(words)
            else:
                in_thread(serve, *words)
        timed.put(None)

    def give_up(*_):
        raise Cancelled

    signal.signal(signal.SIGALRM, give_up)
    in_thread(read)
    for tag, _, ms in iter(timed.get, None):
        with answering(tag) as answer:
            signal.setitimer(signal.ITIMER_REAL, int(ms) / 1000)
            try:
                id = client.get_id()
            finally:
                signal.setitimer(signal.ITIMER_REAL, 0)
            answer(id)


async def run_asyncio(client, options):
    loop, lines, tasks = asyncio.get_running_loop(), asyncio.Queue(), set()

    def left():
        others = [task for task in asyncio.all_tasks() if task.get_name() != OURS]
        timers = [timer for timer in loop._scheduled if not timer.cancelled()]
        return threads_left() + len(others) + len(timers)

    async def count_ids(ends_at):
        count = 0
        while time.monotonic() < ends_at:
            await client.get_id()
            count += time.monotonic() < ends_at
        return count

    async def serve(tag, command, *arguments):
        with answering(tag) as answer:
            if command == "close":
                await client.close()
                ends_at = time.monotonic() + 2
                while left() and time.monotonic() < ends_at:
                    await asyncio.sleep(0.01)
                answer(left())
            elif command == "rate":
                callers, seconds = int(arguments[1]), int(arguments[2]) / 1000
                if arguments[0] == "stub":
                    answer(await rate_of_asyncio_stub(options, callers, seconds))
                else:
                    ends_at = time.monotonic() + seconds
                    answer(sum(await asyncio.gather(*(count_ids(ends_at) for _ in range(callers)))))
            else:
                async with asyncio.timeout(
                    int(arguments[0]) / 1000 if command == "id" and arguments else None
                ):
                    values = start(client, command, arguments)
                    answer(await values if asyncio.iscoroutine(values) else values)

    def read():
        for line in sys.stdin:
            loop.call_soon_threadsafe(lines.put_nowait, line)
        loop.call_soon_threadsafe(lines.put_nowait, None)

    asyncio.current_task().set_name(OURS)
    in_thread(read)
    while line := await lines.get():
        task = asyncio.create_task(serve(*line.rstrip("\n").split("\t")), name=OURS)
        tasks.add(task)
        task.add_done_callback(tasks.discard)


def main(kind, *arguments):
    for stream in (sys.stdin, sys.stdout):
        stream.reconfigure(encoding="utf-8")
    try:
        options = read_options(arguments)
        client = {"blocking": Client, "asyncio": AsyncClient}[kind](**options)
    except (ValueError, SnowflakedError) as error:
        print(error, file=sys.stderr)
        sys.exit(2)
    say("ready")
    if kind == "blocking":
        run_blocking(client, options)
    else:
        asyncio.run(run_asyncio(client, options))


if __name__ == "__main__":
    main(*sys.argv[1:])
