import time
from uuid import UUID

import pytest
from thrift.Thrift import TApplicationException, TMessageType

from snowflaked.ids.layout import Layout
from wire import DIALECTS, Wire, call

every_dialect = pytest.mark.parametrize("dialect", DIALECTS.values(), ids=DIALECTS)


@every_dialect
def test_pipelined_calls_of_every_kind_are_answered_in_order_and_in_kind(server, dialect):
    burst = [("get_id", "a")] * 300 + [("get_ids", "b", 10_000), ("get_id", "b"), ("get_ids", "a", 3)]
    burst += [("lookup_many", "servers", ["k"] * 20), ("lookup", "servers", "k"), ("get_id", "a")]
    before_ms = time.time() * 1000 - 1
    with Wire(server, dialect) as wire:
        wire.send(b"".join(call(*each, dialect=dialect, seqid=n) for n, each in enumerate(burst * 2)))
        replies = [wire.reply() for _ in burst * 2]
    assert [reply[:2] for reply in replies] == [(each[0], n) for n, each in enumerate(burst * 2)]
    results = [fields[0] for name, _, fields in replies if name.startswith("get_id")]
    ids = [id_ for result in results for id_ in (result if isinstance(result, list) else [result])]
    assert len(ids) == 2 * 10_305 and ids == sorted(set(ids))
    assert before_ms <= Layout().decompose(ids[0])[0] <= Layout().decompose(ids[-1])[0] <= time.time() * 1000
    assert replies[-3][2] == {0: [server.address] * 20}


@every_dialect
def test_an_unknown_method_and_a_service_prefix_keep_the_connection(server, dialect):
    with Wire(server, dialect) as wire:
        assert wire.ask("__can__finagle__trace__v3__", ()).type == TApplicationException.UNKNOWN_METHOD
        wire.send(call("get_id", "a", dialect=dialect, kind=TMessageType.ONEWAY))
        for seqid in (7, -8, 9):
            wire.send(call("Snowflake:get_id", "a", dialect=dialect, seqid=seqid))
            name, answered, fields = wire.reply()
            assert (name, answered) == ("get_id", seqid) and fields[0] > 0


@pytest.mark.parametrize("useragent", ["", "9a", "a b", "a\n", "a_b", "é", "a" * 129, b"\xff", None, 7])
def test_a_bad_useragent_is_refused_in_the_way_that_each_call_declares(server, useragent):
    with Wire(server) as wire:
        assert wire.ask("get_id", "a" * 128)[0] > 0
        assert wire.ask("get_id", useragent).message.startswith("InvalidUserAgentError: ")
        assert "is not a useragent" in wire.ask("get_ids", useragent, 1)[1][1]


@pytest.mark.parametrize("count", [0, -1, 10_001])
def test_a_batch_out_of_range_names_the_largest(server, stub, idl, count):
    with pytest.raises(idl.InvalidRequest) as refused:
        stub(server).get_ids("a", count)
    assert refused.value.max_count == 10_000


def test_a_missing_or_garbled_argument_is_named(server):
    with Wire(server) as wire:
        assert "'count' is missing" in wire.ask("get_ids", "a", "ten")[3][1]
        assert (
            "'keys' holds bytes that are not UTF-8"
            in wire.ask("lookup_many", "servers", ["a", b"\xff"])[1][1]
        )
        assert "not UTF-8" in wire.ask("put_ring", server.admin_token, ("r", [(b"\xff",)]))[1][1]


@every_dialect
def test_an_unknown_uuid_field_is_skipped(server, dialect):
    uuid = UUID(bytes=b"\x0b\0\1\x7f" + b"\xff" * 12)  # read as fields, it is a huge string
    with Wire(server, dialect) as wire:
        for unknown in (uuid, [uuid] * 20, {uuid: uuid}, (uuid, [(uuid,)])):
            assert wire.ask("get_id", "a", unknown, "more")[0] > 0
        assert "'ring' is missing" in wire.ask("lookup", uuid, "key")[1][1]


@every_dialect
def test_a_list_of_another_element_type_is_an_invalid_request(server, dialect):
    token = server.admin_token
    with Wire(server, dialect) as wire:
        for wrong in ([1, 2], [True], [["a"]], [("a",)], [UUID(int=1)]):
            assert "'keys' is missing, or has another type" in wire.ask("lookup_many", "servers", wrong)[1][1]
        assert wire.ask("lookup_many", "servers", []) == {0: []}
        for refused in (
            wire.ask("put_ring", token, ("r", ["a"])),
            wire.ask("add_ring_nodes", token, "r", ["a"]),
            wire.ask("remove_ring_nodes", token, "r", [("a", 1)]),
        ):
            assert "'nodes' is missing, or has another type" in refused[1][1]


@pytest.mark.parametrize("token", [None, "", "wrong", b"\xff", "é"])
def test_a_wrong_token_is_refused_with_the_cure(server, token):
    with Wire(server) as wire:
        assert "every server the same --admin-token-file" in wire.ask("delete_ring", token, "r")[3][1]
    assert (server.state_dir / "admin-token").stat().st_mode & 0o777 == 0o600
    assert server.admin_token not in server.log()


def test_the_server_describes_itself_and_decodes_by_its_own_layout(new_server, stub, idl):
    flags = ["--datacenter-id", 2, "--worker-id", 300, "--datacenter-bits", 2, "--worker-bits", 9]
    server = new_server(*flags, "--epoch-ms", 1600000000000, "--sequence-start", "zero").start()
    client = stub(server)
    before_ms, id_, after_ms = client.get_timestamp(), client.get_id("a"), client.get_timestamp()
    parts = client.decode_id(id_)
    assert id_ == (parts.timestamp_ms - 1600000000000) << 23 | 2 << 21 | 300 << 12
    assert before_ms <= parts.timestamp_ms <= after_ms
    assert (parts.datacenter_id, parts.worker_id, parts.sequence) == (2, 300, 0)
    assert (client.get_datacenter_id(), client.get_worker_id()) == (2, 300)
    info = client.describe()
    assert (info.ready, info.worker_id, info.address, info.cluster_id) == (True, 300, server.address, None)
    assert info.layout == idl.IdLayout(1600000000000, 2, 9, 12)
    with pytest.raises(idl.InvalidRequest, match="negative"):
        client.decode_id(-1)


def test_every_call_of_the_idl_has_a_handler(server, idl):
    with Wire(server) as wire:
        for name in idl.Snowflaked.thrift_services:  # with no arguments, so that none changes anything
            assert getattr(wire.ask(name), "type", None) != TApplicationException.UNKNOWN_METHOD, name
