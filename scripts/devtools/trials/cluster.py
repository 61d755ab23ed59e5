"""scripts/cluster: a cluster on this machine, to try things on."""

import contextlib
import secrets
import shlex
import shutil
import socket
import time
from pathlib import Path
from typing import NoReturn

import click

from harness.server import REAL_WAIT, SNOWFLAKED, Server
from harness.zookeeper import ZooKeeper
from snowflaked_client._common.address import DEFAULT_PORT
from trials.frame import Workspace, workspace

DEFAULT_HTTP_PORT = 9990


@click.command(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.option(
    "--restart-after-s",
    type=click.IntRange(1, 86_400),
    default=20,
    help="How long a server or ZooKeeper that you kill stays down.",
)
def main(restart_after_s: int) -> None:
    """Starts ZooKeeper and three servers on loopback. Ctrl-C stops them, and deletes their files."""
    with contextlib.suppress(KeyboardInterrupt), workspace("cluster") as space:
        click.echo("Starting ZooKeeper and three servers", err=True)
        token_file = space.home / "admin-token"
        token_file.write_text(f"{secrets.token_urlsafe(32)}\n")
        zookeeper = space.own(ZooKeeper(space.home / "zookeeper")).start()
        servers = _start_servers(space, zookeeper, token_file)
        click.echo(_welcome(zookeeper, servers, token_file, restart_after_s))
        _supervise([zookeeper, *servers], restart_after_s)
    with contextlib.suppress(OSError):  # after SIGHUP, the terminal is gone
        click.echo("\nThe cluster is stopped, and its files are deleted.")


def _start_servers(space: Workspace, zookeeper: ZooKeeper, token_file: Path) -> list[Server]:
    flags = "--zookeeper", zookeeper.address, "--admin-token-file", token_file
    servers = [space.own(Server(space.home / f"server-{n}", *flags, env=REAL_WAIT)) for n in (1, 2, 3)]
    if _is_free(DEFAULT_PORT):
        servers[0].port = DEFAULT_PORT
    if _is_free(DEFAULT_HTTP_PORT):
        servers[0].http_port = DEFAULT_HTTP_PORT
    return [server.start() for server in servers]  # one by one, so that their worker IDs are in order


def _is_free(port: int) -> bool:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return False
    return True


def _welcome(zookeeper: ZooKeeper, servers: list[Server], token_file: Path, restart_after_s: int) -> str:
    first, second, third = servers
    run = "snowflaked" if shutil.which("snowflaked") == str(SNOWFLAKED) else shlex.quote(str(SNOWFLAKED))
    at_first = "" if first.port == DEFAULT_PORT else f" --server {first.address}"
    token = f"--admin-token-file {shlex.quote(str(token_file))}"
    cluster = f"--zookeeper {zookeeper.address}"
    places = "\n".join(
        f"{_name(server):<10} {server.address:<16} pid {server.pid:<8} http://127.0.0.1:{server.http_port}/status"
        for server in servers
    )
    return f"""
{_name(zookeeper):<10} {zookeeper.address:<16} pid {zookeeper.pid}
{places}
Logs and state: {token_file.parent}

Try these in another terminal.

  # Get IDs, and take one apart.
  {run} id -n 3{at_first}
  {run} id{at_first} | {run} decode

  # See whether all is well, and who holds which worker ID. Each server's status page shows that too.
  {run} health {cluster}
  {run} workers {cluster}

  # Make a hash ring on one server, and ask another.
  {run} ring put cache cache-a cache-b cache-c{at_first} {token}
  {run} ring lookup cache user:1 user:2 --server {third.address}

  # Ask the cluster who was given an ID.
  {run} id --useragent billing --server {third.address} | {run} audit trace {cluster} {token}

  # Kill a server. A client moves on to the next, and the server is back in {restart_after_s} s.
  kill -9 {second.pid}
  {run} id --server {second.address},{third.address}

Ctrl-C stops the cluster, and deletes its files."""


def _supervise(processes: list[Server | ZooKeeper], restart_after_s: int) -> NoReturn:
    restart_at_s: dict[Server | ZooKeeper, float] = {}
    while True:
        time.sleep(0.2)
        for process in processes:
            if process.running:
                continue
            if process not in restart_at_s:
                restart_at_s[process] = time.monotonic() + restart_after_s
                click.echo(f"{_name(process)} has stopped, and starts again in {restart_after_s} s.")
            elif time.monotonic() >= restart_at_s[process]:
                del restart_at_s[process]
                click.echo(f"{_name(process)} is starting again, as pid {process.launch().pid}.")


def _name(process: Server | ZooKeeper) -> str:
    return process.log_file.parent.name


if __name__ == "__main__":
    main(prog_name="scripts/cluster")
