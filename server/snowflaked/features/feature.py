"""What a feature gives to the server, and what the server's process gives to a feature."""

import asyncio
import contextlib
from collections.abc import Coroutine, Sequence

from prometheus_client.registry import Collector

from snowflaked.config.settings import Settings
from snowflaked.rpc.http.routes import Route


class Feature:
    """A part of the server. A subclass overrides only what it needs.

    Its constructor checks settings and builds objects. The server then runs each phase for all features
    before the next phase, so their order does not matter: `open`, `start`, `warm_up`, and at the end `drain`.
    To clean up, a phase registers a callback with `Process.on_exit`.
    """

    handlers: Sequence[object] = ()  # each has a method for each of its calls in the IDL
    routes: Sequence[Route] = ()
    collectors: Sequence[Collector] = ()

    async def open(self) -> None:
        """Reads what is on disk. The server has no slot and no ZooKeeper session yet."""

    async def start(self) -> None:
        """Starts to use ZooKeeper, and starts background tasks."""

    async def warm_up(self) -> None:
        """Waits for what the first call needs. The ports open after this phase."""

    def health(self) -> list[str]:
        """Lines for /readyz to show below its verdict."""
        return []

    async def drain(self) -> None:
        """Tells others that the server is stopping. Calls are still answered for --drain-s."""


class Process:
    """The settings, the background tasks and the clean-up of one server."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.on_exit = contextlib.AsyncExitStack()  # runs in reverse order, so the ports close first
        self.tasks: list[asyncio.Task[None]] = []

    def run_in_background(self, work: Coroutine[None, None, None]) -> None:
        """Runs a task until shutdown. If it ends or fails before that, the server stops."""
        task = asyncio.create_task(work)
        self.tasks.append(task)
        self.on_exit.push_async_callback(asyncio.wait, [task])
        self.on_exit.callback(task.cancel)
