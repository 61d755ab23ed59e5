"""A primary key for Django models."""

import os
import threading
from collections import deque
from time import monotonic
from typing import Any

from django.db import models  # type: ignore[import-untyped]

from snowflaked_client._common.wire.idl import MAX_BATCH
from snowflaked_client._default import default_client
from snowflaked_client.errors import InvalidRequest, RateLimited

__all__ = ["IdField"]

_GROWTH = 4
_MAX_AGE_S = 1.0


class _Insert(threading.local):
    """The IDs for the rows of the INSERT that this thread is preparing.

    Django asks for keys one row at a time, and never says how many rows there are. So each request is larger
    than the last, until Django writes the SQL: `save` takes one ID, and 1,000 rows take six requests.
    """

    def __init__(self) -> None:
        self.end()

    def end(self) -> None:
        self._ids: deque[int] = deque()
        self._count = 1
        self._pid, self._stale_at = 0, 0.0

    def next_id(self) -> int:
        # An error can keep an INSERT from ending, and its IDs must not reach both sides of a fork.
        if self._pid != os.getpid() or monotonic() >= self._stale_at:
            self.end()
        if not self._ids:
            self._pid, self._stale_at = os.getpid(), monotonic() + _MAX_AGE_S
            self._ids = deque(self._fetch())
            self._count = min(len(self._ids) * _GROWTH, MAX_BATCH)
        return self._ids.popleft()

    def _fetch(self) -> list[int]:
        if self._count > 1:
            try:
                return default_client().get_ids(self._count)
            except (InvalidRequest, RateLimited):  # the quota may still allow one
                pass
        return [default_client().get_id()]


_insert = _Insert()


class IdField(models.BigIntegerField):  # type: ignore[misc]
    """A 64-bit column that takes an ID when its row is first saved, unless it has a value.

    It uses the client of `new_id`. Until the row is saved the value is None, and no server is needed.
    """

    description = "A snowflaked ID"

    def __init__(self, *args: Any, **options: Any) -> None:
        # With a default, even None, Django inserts a new row without first trying to update one.
        super().__init__(*args, **{"default": None, "editable": False, "blank": True} | options)

    def deconstruct(self) -> Any:
        """The arguments for a migration."""
        name, path, args, options = super().deconstruct()
        options |= {"editable": self.editable, "blank": self.blank}
        for option, usual in (("default", None), ("editable", False), ("blank", True)):
            if options.get(option) is usual:
                options.pop(option, None)
        return name, path, args, options

    def get_pk_value_on_save(self, instance: Any) -> int:
        """Django calls this for each new row that has no primary key."""
        return _insert.next_id()

    def pre_save(self, model_instance: Any, add: bool) -> Any:
        """Django calls this as it writes the SQL. A column that is not the primary key gets its ID here."""
        _insert.end()
        if add and getattr(model_instance, self.attname) is None:
            setattr(model_instance, self.attname, default_client().get_id())
        return super().pre_save(model_instance, add)
