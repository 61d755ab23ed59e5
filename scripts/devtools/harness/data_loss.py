"""Makes a ZooKeeper come back empty, or from an earlier copy of its data."""

import shutil
from collections.abc import Sequence

from harness.zookeeper import ZooKeeper


def copy_data(nodes: Sequence[ZooKeeper]) -> None:
    """Copies each node's data while it is paused, as a disk snapshot would."""
    for node in nodes:
        node.pause()
    try:
        for node in nodes:
            shutil.rmtree(node.data_dir / "copy", ignore_errors=True)
            shutil.copytree(node.data_dir / "version-2", node.data_dir / "copy")
    finally:
        for node in nodes:
            node.resume()


def lose_data(nodes: Sequence[ZooKeeper], *, back_to_copy: bool = False) -> None:
    """Kills the nodes, and leaves them with no data or with what `copy_data` saved."""
    for node in nodes:
        node.kill()
    for node in nodes:
        shutil.rmtree(node.data_dir / "version-2")
        if back_to_copy:
            shutil.copytree(node.data_dir / "copy", node.data_dir / "version-2")
