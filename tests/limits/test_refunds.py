"""A call that gets no IDs costs nothing, on every path through the handlers."""

import asyncio

import pytest

from snowflaked.ids.generator import Generator
from snowflaked.ids.issuer import Issuer
from snowflaked.ids.layout import Layout
from snowflaked.limits.quota import Quota
from snowflaked.limits.quotas import Quotas
from snowflaked.rpc.handlers.ids import IdHandlers
from snowflaked.store.local import LocalStore
from snowflaked_client.errors import Unavailable


@pytest.fixture(params=["server", "cluster"])
def quotas(request, tmp_path):
    """Ten IDs, on a clock that stands still."""
    quota = Quota(1000, burst_s=0.01, max_wait_ms=100, scope=request.param)
    return Quotas({"job": quota}, LocalStore(tmp_path), clock=lambda: 5.0)


@pytest.fixture
def handlers(quotas):
    """Those of a server with no slot."""
    return IdHandlers(Issuer(Generator(Layout()), 500), quotas, None)


def test_the_fast_path_refunds(handlers, quotas):
    assert handlers.take_now("job", 10) == 0
    assert quotas.admit("job", 10)


def test_a_refused_call_refunds(handlers, quotas):
    with pytest.raises(Unavailable):
        handlers.get_ids("job", 10)
    assert quotas.admit("job", 10)


def test_a_call_that_is_refused_after_its_wait_refunds(handlers, quotas):
    assert quotas.admit("job", 5)
    with pytest.raises(Unavailable):
        asyncio.run(handlers.get_ids("job", 10))
    assert quotas.admit("job", 5)
