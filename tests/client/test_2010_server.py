"""A stock thriftpy2 server with only the four calls of 2010."""

import asyncio
import contextlib
import io
import itertools
import threading
import types

import pytest
import thriftpy2
from thriftpy2.rpc import make_server
from thriftpy2.thrift import TApplicationException
from thriftpy2.transport import TFramedTransportFactory

from harness.processes import accepts, free_port, wait_for
from snowflaked_client import AsyncClient, ServerError, UnsupportedCall

IDL = """
service Snowflake {
  i64 get_worker_id()
  i64 get_timestamp()
  i64 get_id(1: string useragent)
  i64 get_datacenter_id()
}
"""


@pytest.fixture(scope="module")
def old():
    numbers, port = itertools.count(2**62), free_port()

    def get_id(useragent):
        if useragent == "broken":
            raise TApplicationException(TApplicationException.INTERNAL_ERROR, "Internal error\x1b[2J")
        return next(numbers)

    handler = types.SimpleNamespace(get_id=get_id, get_worker_id=lambda: 9, get_datacenter_id=lambda: 4)
    service = thriftpy2.load_fp(io.StringIO(IDL), "snowflake_2010_thrift").Snowflake
    server = make_server(service, handler, "127.0.0.1", port, trans_factory=TFramedTransportFactory())
    server.daemon = True

    def serve():
        with contextlib.suppress(OSError):
            server.serve()

    thread = threading.Thread(target=serve, daemon=True)
    thread.start()
    wait_for(lambda: accepts(port))
    yield f"127.0.0.1:{port}"
    server.close()
    accepts(port)  # wakes its accept
    thread.join()
    server.trans.close()


def test_it_gives_ids_one_by_one_in_batches_and_ahead_of_need(connect, old):
    client = connect(old, prefetch=50, prefetch_max_age_s=600, datacenter_id=4)
    ids = [*client.get_ids(1234), *client.get_ids(1), *(client.get_id() for _ in range(120))]
    assert ids == list(range(ids[0], ids[0] + 1355))
    assert client.get_worker_id() == 9


def test_it_gives_ids_to_merged_calls(old):
    async def main():
        async with AsyncClient(old) as client:
            return await asyncio.gather(*(client.get_id() for _ in range(700)))

    assert len(set(asyncio.run(main()))) == 700


def test_a_newer_call_is_unsupported_or_goes_to_a_newer_server(connect, old, server):
    with pytest.raises(UnsupportedCall, match="no call describe"):
        connect(old).describe()
    mixed = connect([old, server.address])
    assert all(mixed.describe().ready for _ in range(4))


def test_an_error_with_no_name_is_a_server_error_that_is_safe_to_print(connect, old):
    with pytest.raises(ServerError, match="Internal error") as failure:
        connect(old, useragent="broken").get_ids(3)
    assert failure.value.message.isprintable()
