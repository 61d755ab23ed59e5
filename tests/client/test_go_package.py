"""The Go library passes its own checks, and works from another module as its README says."""

import os
import re
import sqlite3
import subprocess
from contextlib import closing

import pytest

from harness.processes import ROOT
from manual.blocks import blocks_run_by
from snowflaked_client import Client

pytestmark = [pytest.mark.full, pytest.mark.timeout(900)]

LIBRARY = ROOT / "client" / "go"
README = (LIBRARY / "README.md").read_text()
TOKEN = "the-token-of-the-go-readme"
DEBIAN_MODULES = {
    "github.com/apache/thrift": LIBRARY / ".build" / "thrift",
    "github.com/mattn/go-sqlite3": "/usr/share/gocode/src/github.com/mattn/go-sqlite3",
}

# Runs the README's fragments: the one that sets hooks, and then the others with a client that has them.
FRAGMENTS = """
package main

import (
    "context"; "database/sql"; "encoding/json"; "errors"; "fmt"; "log"; "os"

    _ "github.com/mattn/go-sqlite3"
    "snowflaked.invalid/snowflaked"
)

func must[T any](value T, err error) T {
    if err != nil { log.Fatal(err) }
    return value
}

func main() {
    ctx, db := context.Background(), must(sql.Open("sqlite3", "orders.db"))
    config := snowflaked.Config{Servers: []string{"%(address)s"}, Useragent: "once"}
    %(hooks)s
    client := must(snowflaked.New(config))
    must(0, func() error { %(insert)s }())
    func() { %(errors)s }()
    must(0, func() error { %(json)s }())
    must(0, func() error { %(follow)s return nil }())
    %(fake)s
    func() { %(short)s fmt.Println(must(id, err)) }()
}
"""


def run(*command, cwd):
    offline = {"GOPROXY": "off", "GOFLAGS": "-buildvcs=false", "GOWORK": "off"}
    done = subprocess.run(command, cwd=cwd, env=os.environ | offline, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def blocks(language):
    return re.findall(rf"^```{language}\n(.+?)^```", README, re.DOTALL | re.MULTILINE)


def test_format_lint_unit_tests_and_generated_code():
    run("make", "check", cwd=LIBRARY)


def test_the_readme_works_in_an_empty_module(new_server, tmp_path):
    server = new_server("--quota", "once=0.0001", env={"SNOWFLAKED_ADMIN_TOKEN": TOKEN}).start()
    app = tmp_path / "app"
    app.mkdir()
    run("go", "mod", "init", "example/app", cwd=app)
    (install,) = blocks("sh")
    run("bash", "-ec", install.replace("/path/to/snowflaked", str(ROOT)), cwd=app)
    # In place of `go mod tidy`, which would download them.
    run("make", ".build/go.work", cwd=LIBRARY)
    for module, copy in DEBIAN_MODULES.items():
        run("go", "mod", "edit", "-replace", f"{module}={copy}", cwd=app)

    def go_run(program):
        (app / "main.go").write_text(program)
        return run("go", "run", "-mod=mod", "-tags=libsqlite3", ".", cwd=app)

    first_use, *fragments = blocks("go")
    parts = dict(zip(["follow", "hooks", "errors", "insert", "json", "fake"], fragments, strict=True))
    (short,) = blocks_run_by("README.md")
    parts["short"] = short.replace("localhost:7609", server.address)
    with (
        Client(server.address, admin_token=TOKEN) as client,
        closing(sqlite3.connect(app / "orders.db")) as db,
    ):
        client.put_ring("cache", ["b:6379"])
        db.execute("CREATE TABLE orders (id BIGINT PRIMARY KEY, item TEXT)")
        before = client.get_id()
        first_id = int(go_run(first_use.replace("localhost:7609", f"localhost:{server.port}")))
        output = go_run(FRAGMENTS % {"address": server.address, **parts})
        ((stored_id, item),) = db.execute("SELECT * FROM orders")
        assert before < first_id < stored_id < client.get_id() and item == "tea"

    expected = [
        rf"get_id {server.address} \S+s <nil>",
        rf"get_id {server.address} \S+s snowflaked: RateLimited: .+",
        r"over the quota for 2h\S+s",
        r'\{"id":"2003788412345678849"\}',
        rf"get_ring_points {server.address} \S+s <nil>",
        r"b:6379 <nil>",
        r"a:6379 <nil>",
        r"1000 <nil>",
        r"0 snowflaked: Unavailable: down",
        r"\d{19}",
    ]
    assert re.fullmatch("\n".join(expected), output.strip()), output
