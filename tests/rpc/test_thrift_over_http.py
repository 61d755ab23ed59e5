"""Thrift over HTTP POST, from Apache Thrift's own HTTP clients and generated stubs."""

import io
import subprocess
import sys

import pytest

from harness.processes import ROOT
from wire import DIALECTS, HttpWire, call, read_reply, request

PYTHON = """
import sys
from thrift.protocol import TBinaryProtocol, TCompactProtocol
from thrift.transport.THttpClient import THttpClient
from snowflaked_thrift import Snowflaked, ttypes

for path, protocol in ("/thrift", TBinaryProtocol.TBinaryProtocol), ("", TCompactProtocol.TCompactProtocol):
    client = Snowflaked.Client(protocol(THttpClient(sys.argv[1] + path)))
    print(client.get_id("a"), *client.get_ids("a", 10_000))
    assert len(client.lookup_many("servers", ["k" * 100] * 2000)) == 2000
    try:
        client.lookup("none", "k")
        sys.exit("no error")
    except ttypes.NotFound:
        pass
"""
RUBY = """
require 'snowflaked'
[Thrift::BinaryProtocol, Thrift::CompactProtocol].each do |protocol|
  transport = Thrift::HTTPClientTransport.new("#{ARGV[0]}/thrift")
  client = SnowflakedThrift::Snowflaked::Client.new(protocol.new(transport))
  puts client.get_id('a'), client.get_ids('a', 10_000)
end
"""


@pytest.mark.full
@pytest.mark.parametrize(
    ("language", "command"), [("py", [sys.executable, "-c", PYTHON]), ("rb", ["ruby", "-I.", "-e", RUBY])]
)
def test_generated_stubs_work_over_apache_thrifts_http_transport(server, tmp_path, language, command):
    subprocess.run(["thrift", "--gen", language, "-out", tmp_path, ROOT / "idl/snowflake.thrift"], check=True)
    done = subprocess.run(
        [*command, f"http://{server.address}"], cwd=tmp_path, env={"PATH": "/usr/bin"}, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    ids = list(map(int, done.stdout.split()))
    assert len(ids) == 20_002 and ids == sorted(set(ids))


def post(wire, body, dialect):
    """Sends the body in chunks, as a proxy may."""
    parts = [body[at : at + 7] for at in range(0, len(body), 7)]
    chunks = b"".join(b"%x\r\n%b\r\n" % (len(part), part) for part in [*parts, b""])
    wire.send(request("/thrift", "Transfer-Encoding: chunked", method="POST", body=chunks))
    assert wire.stream.readline() == b"HTTP/1.1 200 OK\r\n"
    headers = dict(line.strip().split(b": ") for line in iter(wire.stream.readline, b"\r\n"))
    assert (headers[b"Content-Type"], headers[b"Cache-Control"]) == (b"application/x-thrift", b"no-store")
    return read_reply(io.BytesIO(wire.stream.read(int(headers[b"Content-Length"]))), dialect)


def test_each_dialect_works_with_the_same_token_and_counts_as_on_a_socket(new_server):
    with HttpWire(server := new_server().start()) as wire:
        for dialect in DIALECTS.values():
            name, seqid, fields = post(wire, call("get_id", "a", dialect=dialect, seqid=9), dialect)
            assert (name, seqid) == ("get_id", 9) and fields[0] > 0
        for token, words in ((server.admin_token, "no stored quota"), ("wrong", "admin token")):
            assert words in str(post(wire, call("delete_quota", token, "a", dialect=dialect), dialect)[2])
    assert server.metric("snowflaked_calls_total", method="get_id") == len(DIALECTS)
    assert server.metric("snowflaked_calls_total") == len(DIALECTS) + 2


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (b"", "ends before a call does"),
        (call("get_id", "a")[:-1], "ends before a call does"),
        (call("get_id", "a") * 2, "goes on after the first call"),
        (b'[1,"get_id",1,0,{}]', "JSON protocol"),
    ],
)
def test_a_body_that_is_not_one_call_gets_a_400_and_keeps_the_connection(server, body, words):
    with HttpWire(server) as wire:
        reply = wire.ask("/thrift", f"Content-Length: {len(body)}", method="POST", body=body)
        assert reply.status == 400 and words in reply.json()["message"]
        assert wire.ask("/thrift").headers["Allow"] == "POST"
        assert "over 4,096 KiB" in wire.ask("/thrift", "Content-Length: 4194309", method="POST").text
