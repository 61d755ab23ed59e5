"""What a client with `ordered=True` remembers."""

import threading


class Order:
    """The highest ID that any of a client's threads or event loops has been given."""

    def __init__(self, highest: int = -1) -> None:
        self.highest = highest
        self._lock = threading.Lock()

    def saw(self, id: int) -> None:
        """Records an ID. It must be recorded before any caller gets it."""
        with self._lock:
            self.highest = max(self.highest, id)
