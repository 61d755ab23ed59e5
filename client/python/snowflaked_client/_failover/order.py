"""What a client with `ordered=True` remembers."""

import threading
from collections import deque


class Order:
    """The highest ID that the client has returned, in any thread or event loop."""

    def __init__(self, highest: int = -1) -> None:
        self.highest = highest
        self._lock = threading.Lock()

    def saw(self, id: int) -> None:
        """Records an ID. It must be recorded before any caller gets it."""
        with self._lock:
            self.highest = max(self.highest, id)

    def take_next(self, ids: deque[int]) -> int:
        """Takes and records the first of these rising IDs that is high enough. Raises IndexError."""
        with self._lock:
            if ids[-1] <= self.highest:
                ids.clear()
            while (id := ids.popleft()) <= self.highest:
                pass
            self.highest = id
            return id
