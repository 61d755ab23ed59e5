"""Finds out whether the node that we are connected to has split off from the others."""

import asyncio
import logging
import re
from dataclasses import replace
from typing import NamedTuple

from snowflaked.zookeeper.errors import Denied, Unreachable
from snowflaked.zookeeper.session import Session
from snowflaked_client._common.zookeeper import ZooKeeperConfig, split_hosts

ANSWER_WAIT_S = 1.5

_silent = logging.Logger("silent", logging.CRITICAL + 1)  # a host that is down is no news here


class Answer(NamedTuple):
    """What one of the hosts in the connect string holds."""

    host: str
    on_ensemble: bool | None
    has_znode: bool


async def is_on_ensemble(session: Session) -> bool | None:
    """Whether the connected node has other members. None if it hides its configuration, or is too old."""
    try:
        config = await session.get("/zookeeper/config")
    except Denied:
        return None
    return config and len(re.findall(rb"(?m)^server\.", config.data)) > 1


async def ask_each_host(config: ZooKeeperConfig, path: str) -> list[Answer]:
    """Opens a short session with each host, if there are several. Those that are slow are left out."""
    hosts = [str(host) for host in split_hosts(config.hosts)[0]]
    answers = await asyncio.gather(*(_ask(config, host, path) for host in hosts if len(hosts) > 1))
    return [answer for answer in answers if answer]


async def _ask(config: ZooKeeperConfig, host: str, path: str) -> Answer | None:
    session = Session(replace(config, hosts=host), _silent)
    try:
        async with asyncio.timeout(ANSWER_WAIT_S):
            await session.start(ANSWER_WAIT_S)
            return Answer(host, await is_on_ensemble(session), await session.get(path) is not None)
    except (Unreachable, TimeoutError):
        return None
    finally:
        await session.close()
