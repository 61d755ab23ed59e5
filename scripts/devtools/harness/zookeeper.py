"""Debian's ZooKeeper, alone or as an ensemble."""

import os
import socket
from collections.abc import Mapping
from pathlib import Path
from typing import Self

from harness.processes import Process, free_port, wait_for

CLASSPATH = "/usr/share/java/zookeeper.jar:/usr/share/java/slf4j-nop.jar"


class ZooKeeper(Process):
    """Keeps its port and data across restarts. `settings` and `classpath` can be changed before a start."""

    def __init__(self, home: Path, settings: Mapping[str, object] | None = None) -> None:
        super().__init__(home / "log")
        self.data_dir = home / "data"
        self.data_dir.mkdir(parents=True, exist_ok=True)
        self.port = free_port()
        self.classpath = CLASSPATH
        self.env: dict[str, str] = {}
        self.settings: dict[str, object] = {
            "dataDir": self.data_dir,
            "clientPort": self.port,
            "clientPortAddress": "127.0.0.1",
            # As in the zoo.cfg that ZooKeeper ships. Limits and session timeouts are its defaults.
            "tickTime": 2000,
            "initLimit": 10,
            "syncLimit": 5,
            "preAllocSize": 1024,
            "admin.enableServer": "false",
            "4lw.commands.whitelist": "srvr,mntr",
            **(settings or {}),
        }

    @property
    def address(self) -> str:
        """HOST:PORT of the client port."""
        return f"127.0.0.1:{self.port}"

    def launch(self) -> Self:
        """Starts the process, without waiting for it."""
        config = self.log_file.with_name("zoo.cfg")
        config.write_text("".join(f"{key}={value}\n" for key, value in self.settings.items()))
        java = ["java", "-Xmx256m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-cp", self.classpath]
        self.spawn(
            [*java, "org.apache.zookeeper.server.quorum.QuorumPeerMain", config], os.environ | self.env
        )
        return self

    def start(self) -> Self:
        """Starts the process, and waits until it serves."""
        return self.launch().wait_until_serving()

    def wait_until_serving(self) -> Self:
        """Waits until it takes sessions, which in an ensemble needs a quorum."""
        wait_for(lambda: not self.running or self.mode(), "ZooKeeper", 60)
        if not self.running:
            raise RuntimeError(f"ZooKeeper exited. Is Debian's zookeeper installed?\n{self.log()}")
        return self

    def mode(self) -> str | None:
        """standalone, leader or follower; None while it does not serve."""
        return self.ask("srvr").partition("Mode: ")[2].partition("\n")[0] or None

    def ask(self, word: str) -> str:
        """The answer to a four-letter command, or nothing."""
        try:
            with socket.create_connection(("127.0.0.1", self.port), 1) as connection:
                connection.sendall(word.encode())
                return b"".join(iter(lambda: connection.recv(65536), b"")).decode()
        except OSError:
            return ""


def ensemble(home: Path, size: int = 3) -> list[ZooKeeper]:
    """The nodes of one ensemble, not yet started. A short tick makes its elections quick."""
    timing = {"tickTime": 500, "initLimit": 20, "syncLimit": 6}
    peers = {f"server.{n}": f"127.0.0.1:{free_port()}:{free_port()}" for n in range(1, size + 1)}
    nodes = [ZooKeeper(home / f"zookeeper-{n}", {**timing, **peers}) for n in range(1, size + 1)]
    for number, node in enumerate(nodes, 1):
        (node.data_dir / "myid").write_text(f"{number}\n")
    return nodes
