"""The locked file that holds the State: two checksummed copies, in space that is already allocated.

A write goes to both, one after the other, each with its own fsync. So a torn write leaves a whole copy,
a copy that rots later has an equal twin, and a full disk is no obstacle.
"""

import errno
import fcntl
import json
import os
import re
import zlib
from pathlib import Path

from snowflaked.base.disk_thread import DiskThread
from snowflaked.base.durable import sync_directory, write_durably
from snowflaked.base.errors import UserError
from snowflaked.leases.rules.state import State

FORMAT = 1
COPY_BYTES = 32 * 1024

# Later formats keep this first line's start, so that this version can tell that they are later.
_FORMAT = re.compile(rb"snowflaked-state ([0-9]{1,9}) ")
_COPY = re.compile(rb"snowflaked-state 1 ([0-9a-f]{8}) (([0-9]+)\n([^\n]*))\n")


class StateFile:
    """Reads and writes the state file, and holds the directory's lock until `close`.

    `state` is None in a new directory.
    """

    def __init__(self, directory: Path) -> None:
        self.path = directory / "state"
        self._descriptors: list[int] = []
        self._serial = self._first_copy = 0
        self._thread = DiskThread("state-file")
        try:
            self._lock(directory)
            self.state = self._read() if os.path.lexists(self.path) else None
        except BaseException:
            self.close()
            raise

    @property
    def inode(self) -> int:
        """The state file's inode, which tells the original from a copy."""
        return os.fstat(self._descriptors[-1]).st_ino

    @property
    def lock_changed_ns(self) -> int:
        """The ctime of the lock file. Nothing of ours changes it, and `tar` and `cp` cannot keep it."""
        return os.fstat(self._descriptors[1]).st_ctime_ns

    def create(self, state: State) -> None:
        """Creates the state file at its full size, and opens it."""
        write_durably(self.path, _encode(state, 0).ljust(COPY_BYTES) * 2)
        sync_directory(self.path.resolve().parent.parent)  # the state directory may be new too
        self.state = self._read()

    async def write(self, state: State) -> None:
        """Saves the state durably, on a thread. Writes land in the order of the calls. Raises OSError."""
        await self._thread.run(lambda: self.write_now(state))

    def write_now(self, state: State) -> None:
        """Writes and syncs both copies, and blocks meanwhile. Raises OSError."""
        descriptor = self._descriptors[-1]
        self._serial += 1
        data = _encode(state, self._serial)
        for copy in (self._first_copy, 1 - self._first_copy):
            self._first_copy = copy  # if this write tears, the next must spare the other copy
            if os.pwrite(descriptor, data, copy * COPY_BYTES) != len(data):
                raise OSError(errno.EIO, "the write was cut short")
            os.fsync(descriptor)
        if not os.path.samestat(os.fstat(descriptor), os.stat(self.path)):
            raise OSError(errno.ESTALE, "the file was replaced under the running server")
        self.state = state

    def close(self) -> None:
        """Stops the disk thread, closes the files and frees the lock."""
        self._thread.stop()
        while self._descriptors:
            os.close(self._descriptors.pop())

    def _lock(self, directory: Path) -> None:
        """Locks the directory, since a file could be deleted while it is held; and a file, since NFS keeps
        a directory's lock from other hosts (its `nfs_dir_operations` has no `flock`)."""
        try:
            directory.mkdir(mode=0o700, parents=True, exist_ok=True)
            for path, flags in ((directory, os.O_DIRECTORY), (directory / "lock", os.O_RDWR | os.O_CREAT)):
                self._descriptors.append(os.open(path, flags, 0o600))
                fcntl.flock(self._descriptors[-1], fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise UserError(
                f"The state directory {directory} is in use by another snowflaked. Stop that one, or give"
                " this one its own --state-dir and --worker-id."
            ) from None
        except OSError as error:
            raise UserError(
                f"Cannot use {directory} as the state directory: {error.strerror}. Give a writable"
                " --state-dir on a local disk."
            ) from None

    def _read(self) -> State:
        self._descriptors.append(os.open(self.path, os.O_RDWR))
        self._serial, state, newest = _newest(os.pread(self._descriptors[-1], 2 * COPY_BYTES, 0), self.path)
        self._first_copy = 1 - newest
        return state


def read_state(directory: Path) -> State:
    """Reads the state without the lock. A running server writes one copy at a time, so the other is whole."""
    with (path := directory / "state").open("rb") as file:
        return _newest(file.read(2 * COPY_BYTES), path)[1]


def _newest(data: bytes, path: Path) -> tuple[int, State, int]:
    """The serial number, the state and the place of the newer whole copy."""
    copies = data[:COPY_BYTES], data[COPY_BYTES:]
    for copy in copies:
        if (found := _FORMAT.match(copy)) and int(found[1]) > FORMAT:
            raise UserError(
                f"{path} has format {int(found[1])}, and this snowflaked knows only {FORMAT}."
                " It is left untouched: upgrade snowflaked."
            )
    whole = [(*decoded, index) for index, copy in enumerate(copies) if (decoded := _decode(copy))]
    if not whole:
        raise UserError(
            f"{path} is corrupt: neither copy of the mark passes its checksum, so it is not known"
            " which IDs were issued. Check the clock, move the file away, and start with --not-before set"
            " to the newest ID in use."
        )
    return max(whole, key=lambda entry: entry[0])


def _encode(state: State, serial: int) -> bytes:
    body = f"{serial}\n{json.dumps(state.to_dict())}".encode()
    data = b"snowflaked-state %d %08x %s\n" % (FORMAT, zlib.crc32(body), body)
    assert len(data) <= COPY_BYTES  # MAX_MARKS and MAX_SERVERS see to it
    return data


def _decode(copy: bytes) -> tuple[int, State] | None:
    found = _COPY.match(copy)
    if not found or zlib.crc32(found[2]) != int(found[1], 16):
        return None
    return int(found[3]), State.from_dict(json.loads(found[4]))
