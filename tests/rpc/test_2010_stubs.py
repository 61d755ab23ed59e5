import importlib
import subprocess

import pytest
from thrift.protocol.TBinaryProtocol import TBinaryProtocol
from thrift.Thrift import TApplicationException
from thrift.transport.TSocket import TSocket
from thrift.transport.TTransport import TFramedTransport

from harness.processes import ROOT

IDL_OF_2010 = """
exception InvalidSystemClock { 1: string message }
exception InvalidUserAgentError { 1: string message }
service Snowflake {
  i64 get_worker_id()
  i64 get_timestamp()
  i64 get_id(1: string useragent)
  i64 get_datacenter_id()
}
"""


def test_stubs_of_the_2010_idl_get_ids_from_scripts_serve(new_server, tmp_path, monkeypatch):
    (tmp_path / "of_2010.thrift").write_text(IDL_OF_2010)
    subprocess.run(["thrift", "--gen", "py", "-out", ".", "of_2010.thrift"], cwd=tmp_path, check=True)
    monkeypatch.syspath_prepend(tmp_path)
    server = new_server("--datacenter-id", 3, "--worker-id", 9)
    server.program = [ROOT / "scripts/serve"]
    server.launch().wait_until(timeout_s=100)

    transport = TFramedTransport(TSocket("127.0.0.1", server.port))
    transport.open()
    client = importlib.import_module("of_2010.Snowflake").Client(TBinaryProtocol(transport))
    before_ms = client.get_timestamp()
    ids = [client.get_id("legacy") for _ in range(200)]
    assert ids == sorted(set(ids))
    assert before_ms <= (ids[0] >> 22) + 1288834974657 <= client.get_timestamp()
    assert (
        (ids[0] >> 17 & 31, ids[0] >> 12 & 31)
        == (client.get_datacenter_id(), client.get_worker_id())
        == (3, 9)
    )
    with pytest.raises(TApplicationException, match=r"^InvalidUserAgentError: "):
        client.get_id("not valid")
    transport.close()
    assert f"listening on {server.address}\n" in server.log()
    assert f"snowflaked id --server {server.address}\n" in server.log()
