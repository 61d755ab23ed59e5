"""Health: the server's report on itself."""

from snowflaked.features.feature import Feature, Process
from snowflaked.ops.health.own import HealthHandlers, Parts


class HealthFeature(Feature):
    """Reads the other features, and changes nothing."""

    def __init__(self, process: Process, parts: Parts) -> None:
        self._process = process
        self._calls = HealthHandlers(parts)
        self.handlers = [self._calls]

    async def start(self) -> None:
        """Starts to measure the rate of IDs."""
        self._process.run_in_background(self._calls.measure())
