"""Commands that talk to ZooKeeper itself."""

import logging
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, TypeVar

from snowflaked.base.errors import UserError
from snowflaked.base.times import monotonic_ms, wall_ms
from snowflaked.cli.output import warn
from snowflaked_client._common.zookeeper import LiveServer, ZooKeeperConfig

if TYPE_CHECKING:
    from snowflaked.leases.rules.cluster_record import ClusterRecord
    from snowflaked.zookeeper.session import Session

CONNECT_TIMEOUT_S = 10
CLOCK_WARNING_MS = 10_000

T = TypeVar("T")


def with_session(config: ZooKeeperConfig, work: "Callable[[Session], Awaitable[T]]") -> T:
    """Runs `work` in a session of its own. Raises UserError, with the reason, if it cannot connect."""
    import asyncio

    from snowflaked.zookeeper.session import Session

    async def run() -> T:
        session = Session(config)
        try:
            await session.start(CONNECT_TIMEOUT_S)
            if not session.connected:
                raise UserError(session.why_unreachable)
            await session.sync()
            return await work(session)
        finally:
            await session.close()

    logging.getLogger("kazoo").setLevel(logging.CRITICAL + 1)  # the error says why attempts failed
    return asyncio.run(run())


async def read_cluster(session: "Session") -> "ClusterRecord":
    """Reads the cluster's record. Raises UserError if there is none."""
    from snowflaked.leases.rules.cluster_record import ClusterRecord

    path = f"{session.root}/cluster"
    if (znode := await session.get(path)) is None:
        raise UserError(
            f"{session.config.hosts} holds no snowflaked cluster. Check the address and its chroot."
        )
    return ClusterRecord.from_json(znode.data, path)


async def zookeeper_time(session: "Session") -> int:
    """The time by ZooKeeper's clock, which commands use for all that they write. Warns if ours differs."""
    from snowflaked.leases.rules.clock import describe_skew
    from snowflaked.zookeeper.clock import ZooKeeperClock

    now_ms = await ZooKeeperClock(session).offset_ms() + monotonic_ms()
    if abs(skew_ms := wall_ms() - now_ms) > CLOCK_WARNING_MS:
        difference = describe_skew(skew_ms, "ZooKeeper's")
        warn(
            f"This machine's clock is {difference}, and ZooKeeper's is used. If that is the wrong one,"
            " correct it and run this again before any server starts."
        )
    return now_ms


def live_servers(config: ZooKeeperConfig) -> list[LiveServer]:
    """The servers that are in discovery now."""
    from snowflaked.leases.cluster.discovery import read_live_servers

    return with_session(config, read_live_servers)
