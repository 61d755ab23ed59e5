"""The npm package passes its own checks, and works once it is installed outside the checkout."""

import json
import os
import re
import subprocess

import pytest

from harness.processes import ROOT
from manual.blocks import blocks_run_by
from snowflaked_client import Client

PACKAGE = ROOT / "client" / "node"
README = (PACKAGE / "README.md").read_text()
TIMEOUT_S = 600

pytestmark = [pytest.mark.full, pytest.mark.timeout(TIMEOUT_S)]

NAMES = """
    Client ClientClosedError DeadlineExceededError FakeClient InvalidRequestError InvalidSystemClockError
    InvalidUserAgentError NotFoundError ProtocolError RateLimitedError ServerError ServerMismatchError
    SnowflakedError TlsError UnavailableError UnsupportedCallError bounds decode
"""
TYPED = """
import { Client, FakeClient, type ClientOptions } from "snowflaked-client";
import type { FollowedRing, FollowOptions } from "snowflaked-client";

const options: ClientOptions = { servers: ["localhost:7609"], useragent: "typed", logger: console };
const clients: Client[] = [new Client(options), new FakeClient(options)];
void clients[0].getId().then((id: bigint) => console.log(String(id)));
const follow: FollowOptions = { onChange: (ring: FollowedRing) => ring.lookup("key").length };
// @ts-expect-error An ID is no number.
const rounded: Promise<number> = clients[1].getId();
"""


def run(*command, cwd, env=None):
    done = subprocess.run(
        command, cwd=cwd, env=os.environ | (env or {}), capture_output=True, text=True, timeout=TIMEOUT_S
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def blocks(language):
    return re.findall(rf"^```{language}\n(.+?)^```", README, re.DOTALL | re.MULTILINE)


@pytest.fixture
def project(tmp_path):
    """An empty project, with the package installed as its README says."""
    (tmp_path / "package.json").write_text("{}")
    (install,) = blocks("sh")
    quiet = {"npm_config_audit": "false", "npm_config_prefer_offline": "true"}
    run("bash", "-ec", install, cwd=tmp_path, env={"SNOWFLAKED": str(ROOT)} | quiet)
    assert not (tmp_path / "node_modules" / "snowflaked-client").is_symlink()
    return tmp_path


def test_the_formatter_the_linter_the_type_check_and_the_unit_tests_pass():
    assert re.search(r"pass [1-9]", run("make", "check", cwd=PACKAGE).stdout)


def test_the_lock_file_names_no_registry():
    packages = json.loads((PACKAGE / "package-lock.json").read_text())["packages"]
    assert [name for name, package in packages.items() if "resolved" in package] == []


def test_the_installed_package_works_from_each_kind_of_module_and_as_its_readme_says(project, new_server):
    server = new_server("--quota", "importer=0.01").start()

    def write(name, source):
        (project / name).write_text(source.replace("localhost:7609", server.address))
        return name

    def node(file):
        done = run("node", file, cwd=project)
        assert done.stderr == ""
        return done.stdout

    # None of these closes its client, and each must end by itself.
    first_id = (
        "new Client({ servers: 'localhost:7609', useragent: 'a' }).getId().then(String).then(console.log)"
    )
    (short,) = blocks_run_by("README.md")
    programs = [
        write("short.mjs", f"import {{ Client }} from 'snowflaked-client'; {short} console.log(String(id))"),
        write("plain.mjs", f"import {{ Client }} from 'snowflaked-client'; {first_id}"),
        write("plain.cjs", f"const {{ Client }} = require('snowflaked-client'); {first_id}"),
        "typed.mjs",
        "typed.cjs",
    ]
    tools = PACKAGE / "node_modules"
    (project / "node_modules" / "@types").mkdir()
    (project / "node_modules" / "@types" / "node").symlink_to(tools / "@types" / "node")
    flags = ["--strict", "--module", "node16", "--lib", "es2022", "--skipDefaultLibCheck"]
    run(tools / ".bin" / "tsc", *flags, write("typed.mts", TYPED), write("typed.cts", TYPED), cwd=project)
    with Client(server.address) as client:
        ids = [client.get_id(), *(int(node(program)) for program in programs), client.get_id()]
    assert ids == sorted(set(ids))

    both = """
        import * as esm from "snowflaked-client";
        import { createRequire } from "node:module";
        const cjs = createRequire(import.meta.url)("snowflaked-client");
        console.log(...Object.keys(cjs).filter((name) => cjs[name] === esm[name]).sort());
    """
    assert node(write("both.mjs", both)).split() == NAMES.split()

    outputs = [node(write("readme.mjs", block)) for block in blocks("js")]
    assert len(outputs) + 1 == README.count("```") / 2
    first_use, following, limited, rounding, hooks, fake = outputs
    assert int(first_use.split("n ")[0]) > ids[-1]
    assert following == f"{server.address}\n"
    assert re.fullmatch(r"Try again in [1-9]\d* ms\n", limited)
    assert re.fullmatch(rf"get_id {server.address} [\d.]+ ok\n", hooks)
    assert (rounding + fake).splitlines() == re.findall(r"// prints (.+)", README)
