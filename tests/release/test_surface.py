"""What programs may rely on. Lines are added to surface.txt, and never changed or removed."""

import dataclasses
import inspect
import re
import urllib.request
from pathlib import Path

import click
from prometheus_client.parser import text_string_to_metric_families
from thriftpy2.thrift import TType

import snowflaked
import snowflaked_client.testing
import wire
from harness.processes import ROOT, wait_for
from snowflaked.cli import snowflaked as root_command
from snowflaked.config.settings import Settings, flag, variable

SURFACE = Path(__file__).with_name("surface.txt")


def thrift_type(kind, inner=None):
    if kind == TType.LIST:
        return f"list<{thrift_type(*inner) if isinstance(inner, tuple) else thrift_type(inner)}>"
    return inner.__name__ if inner else TType._VALUES_TO_NAMES[kind].lower()


def thrift_fields(owner, struct):
    yield f"thrift {owner}"
    for number, (kind, name, *inner, _) in struct.thrift_spec.items():
        yield f"thrift {owner} {number}: {thrift_type(kind, *inner)} {name}"


def thrift_lines(idl):
    meta = idl.__thrift_meta__
    for struct in meta["structs"] + meta["exceptions"]:
        yield from thrift_fields(struct.__name__, struct)
    for enum in meta["enums"]:
        yield from (f"thrift {enum.__name__}.{name} = {n}" for name, n in enum._NAMES_TO_VALUES.items())
    for service in meta["services"]:
        for part in (f"{call}_{side}" for call in service.thrift_services for side in ("args", "result")):
            yield from thrift_fields(f"{service.__name__}.{part}", getattr(service, part))
    yield from re.findall(r"^namespace .*", (ROOT / "idl/snowflake.thrift").read_text(), re.MULTILINE)


def command_lines(command, path="snowflaked"):
    yield f"command {path}"
    for place, argument in enumerate(p for p in command.params if isinstance(p, click.Argument)):
        yield f"command {path} argument {place + 1}{', repeatable' * (argument.nargs < 0)}"
    for option in (p for p in command.params if isinstance(p, click.Option)):
        for name in option.opts + option.secondary_opts:
            yield f"command {path} {name}" + (f" ${option.envvar}" if option.envvar else "")
    if isinstance(command, click.Group):
        for name in command.list_commands(None):
            yield from command_lines(command.get_command(None, name), f"{path} {name}")


def parameter_lines(owner, function):
    yield f"python {owner}()"
    parameters = (p for p in inspect.signature(function).parameters.values() if p.name != "self")
    for place, parameter in enumerate(parameters, 1):
        how = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else f"argument {place}"
        if parameter.kind is parameter.VAR_KEYWORD:
            how = "other keywords"
        optional = ", optional" * (parameter.default is not parameter.empty)
        yield f"python {owner}() {how} {parameter.name}{optional}"


def python_lines():
    for package in (snowflaked, snowflaked_client, snowflaked_client.testing):
        for exported in package.__all__:
            cls, owner = getattr(package, exported), f"{package.__name__}.{exported}"
            if not inspect.isclass(cls):
                yield from parameter_lines(owner, cls) if inspect.isroutine(cls) else [f"python {owner}"]
                continue
            yield from parameter_lines(owner, cls.__init__)
            if issubclass(cls, Exception):
                yield from (f"python {owner} is a {base.__name__}" for base in cls.__mro__[1:-3])
                continue
            # A fake has its client's methods, which are pinned there.
            bases = [base for base in cls.__bases__ if base.__name__ in snowflaked_client.__all__]
            yield from (f"python {owner} is a {base.__name__}" for base in bases)
            inherited = {name for base in bases for name in dir(base)}
            for name in (name for name in dir(cls) if not name.startswith("_") and name not in inherited):
                member = getattr(cls, name)
                if inspect.isroutine(member):
                    yield from parameter_lines(f"{owner}.{name}", member)
                else:
                    yield f"python {owner}.{name}"


def http_lines(server):
    yield from (
        f"route {route}"
        for route in ("/healthz", "/readyz", "/metrics", "/status", "/status.json")
        if server.http(route)[0] == 200
    )
    for route in (
        "/v1/id",
        "/v1/ids?count=1",
        "/v1/decode/1",
        "/v1/rings/servers/lookup?key=k",
        "/v1/rings/servers",
        "/v1/counters/k/id",
        "/v1/counters/k/ids?count=1",
        "/api/snowflake/get/k",
        "/api/segment/get/k",
        "/decodeSnowflakeId?snowflakeId=1",
    ):
        with urllib.request.urlopen(f"http://{server.address}{route}"):
            yield f"route {route} on the Thrift port"
    for route in ("/thrift", "/"):
        with urllib.request.urlopen(f"http://{server.address}{route}", wire.call("get_worker_id")):
            yield f"route POST {route} on the Thrift port"
    for family in text_string_to_metric_families(server.http("/metrics")[1]):
        if family.name.startswith("snowflaked_"):
            for sample in family.samples:
                yield f"metric {sample.name} {family.type}"
                yield from (f"metric {sample.name} label {label}" for label in sample.labels)


def test_the_public_surface_is_the_pinned_one(idl, new_server, hosts, stub):
    server = new_server("--zookeeper", hosts, "--lease-s", 6).start()
    client = stub(server)
    client.create_counter(server.admin_token, idl.Counter("k", max_value=1000))
    client.put_quota(server.admin_token, idl.Quota("job", 1, max_wait_ms=1500))
    client.get_id("job"), client.get_id("job")  # the second waits
    try:
        client.get_ids("job", 100)
    except idl.InvalidRequest:
        wait_for(
            lambda: all(name in server.http("/metrics")[1] for name in ("_free_slots ", "_skew_seconds "))
        )
    settings = (f"setting {s.name} {flag(s.name)} ${variable(s.name)}" for s in dataclasses.fields(Settings))
    found = {
        *thrift_lines(idl),
        *command_lines(root_command),
        *settings,
        *python_lines(),
        *http_lines(server),
    }
    pinned = set(SURFACE.read_text().splitlines())
    assert not pinned - found, "This breaks programs that were written against a release"
    assert not found - pinned, "Add these lines to surface.txt, for ever:\n" + "\n".join(
        sorted(found - pinned)
    )


def test_the_manual_lists_every_setting():
    manual = (ROOT / "docs/configuration.md").read_text()
    assert [s.name for s in dataclasses.fields(Settings) if f"`{flag(s.name)}`" not in manual] == []
