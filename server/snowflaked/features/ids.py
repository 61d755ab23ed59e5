"""IDs: the calls and routes that issue and decode them."""

import random

from snowflaked.config.settings import Settings
from snowflaked.features.feature import Feature
from snowflaked.ids.generator import Generator
from snowflaked.ids.issuer import Issuer
from snowflaked.ids.status import ServerStatus
from snowflaked.limits.quotas import Quotas
from snowflaked.ops.metrics.ids import IdCollector
from snowflaked.rpc.handlers.ids import IdHandlers
from snowflaked.rpc.routes.ids import IdRoutes


def new_issuer(settings: Settings) -> Issuer:
    """An issuer with no slot yet."""
    random_bits = random.Random().getrandbits if settings.sequence_start == "random" else None
    generator = Generator(settings.id_layout, random_bits)
    return Issuer(generator, settings.max_rollback_wait_ms, max_lead_ms=settings.max_lead_ms)


class IdFeature(Feature):
    """Issues IDs within the quotas."""

    def __init__(self, status: ServerStatus, quotas: Quotas) -> None:
        self.calls = IdHandlers(status.issuer, quotas, status)
        self.handlers = [self.calls]
        self.routes = IdRoutes(self.calls, status).routes()
        self.collectors = [IdCollector(status)]
