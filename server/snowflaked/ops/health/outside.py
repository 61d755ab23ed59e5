"""Looks at a cluster from outside, as commands do: blocking, all servers at once, and within a deadline."""

import asyncio
import contextlib
import ssl
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, TypeVarTuple

from snowflaked.base.errors import UserError
from snowflaked.base.network import connections_possible
from snowflaked.base.steps import finish
from snowflaked.base.times import wall_ms
from snowflaked.leases.rules.cluster_record import ClusterRecord
from snowflaked.ops.health.diagnosis import diagnose
from snowflaked.ops.health.members import Members, read_members
from snowflaked.ops.health.snapshot import Problem, Snapshot
from snowflaked.ops.health.survey import Report, ask_all
from snowflaked_client._common.wire.idl import load_idl
from snowflaked_client._common.zookeeper import ZooKeeperConfig
from snowflaked_client.errors import Unavailable

Arguments = TypeVarTuple("Arguments")


def take_snapshot(
    addresses: Sequence[str], zookeeper: ZooKeeperConfig | None, tls: ssl.SSLContext | None, timeout_s: float
) -> Snapshot:
    """Asks these servers and those that ZooKeeper knows. ZooKeeper may use half of the time.

    Raises UserError if it cannot be read and there are no addresses, because nothing is known then.
    """
    members, known, started_s = Members(), [], time.monotonic()
    try:
        if zookeeper:
            members = asyncio.run(_list_members(zookeeper, timeout_s / 2))
    except Unavailable as error:
        if not addresses:
            raise UserError(
                f"{error} Servers that run issue IDs until their leases end. To see how long that is,"
                " name them with --server A,B,C."
            ) from None
        fix = "Check ZooKeeper. Only the servers of --server were asked."
        known.append(Problem("zookeeper", error.message, fix))
    if not (addresses := list(dict.fromkeys([*addresses, *members.leases]))):
        fix = "Start a server. If one runs, its log says why it has no slot."
        known.append(Problem("no_servers", "No server of this cluster holds a slot.", fix))
    left_s = max(started_s + timeout_s - time.monotonic(), timeout_s / 2)
    return finish(diagnose(ask_servers(addresses, tls, left_s), members, wall_ms(), known))


def ask_servers(addresses: Sequence[str], tls: ssl.SSLContext | None, timeout_s: float) -> list[Report]:
    """Each server's report, within the timeout."""
    load_idl()  # or it would count against the first server's time
    at_once = connections_possible(len(addresses) or 1)
    with asyncio.Runner(loop_factory=_ImpatientLoop) as runner:
        return runner.run(ask_all(addresses, tls, timeout_s, at_once))


async def _list_members(config: ZooKeeperConfig, timeout_s: float) -> Members:
    from snowflaked.zookeeper.session import Session  # only a cluster loads kazoo

    session = Session(config)
    try:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await session.start(2 * timeout_s)
                await session.sync()
                if (znode := await session.get(path := f"{session.root}/cluster")) is None:
                    raise Unavailable(
                        f"{config.hosts} holds no snowflaked cluster. Check the address and its chroot."
                    )
                return await read_members(session, ClusterRecord.from_json(znode.data, path).fence_ms)
        slow = f"ZooKeeper at {config.hosts} did not answer in time."
        raise Unavailable(slow if session.connected else session.why_unreachable)
    finally:
        await session.close()


class _ImpatientLoop(asyncio.SelectorEventLoop):
    """Looks up all host names at once, and exits without waiting for a slow DNS server."""

    def run_in_executor(self, executor: Any, func: Callable[[*Arguments], Any], *args: *Arguments) -> Any:
        """Runs the function on a daemon thread."""
        result: Future[Any] = Future()
        result.set_running_or_notify_cancel()

        def run() -> None:
            try:
                result.set_result(func(*args))
            except Exception as error:
                result.set_exception(error)

        threading.Thread(target=run, daemon=True).start()
        return asyncio.wrap_future(result, loop=self)
