"""What ZooKeeper costs a server."""

import time
from collections.abc import Iterator
from statistics import median

from benchmark.rig import MANY_CONNECTIONS, Rig, Row, Sample, latency
from harness.processes import wait_for
from harness.server import Server
from harness.zookeeper import ZooKeeper
from snowflaked_client import Client


def measure_cluster(rig: Rig) -> Iterator[Row]:
    zookeeper = rig.own(ZooKeeper(rig.folder())).start()
    clustered, standalone = rig.server("--zookeeper", zookeeper.address), rig.server()
    rounds = rig.close_race({"clustered": clustered, "standalone": standalone}, None, **MANY_CONNECTIONS)
    yield rounds.ratio_row("`get_id`, 50 connections, clustered", "clustered", "standalone")

    load = rig.load(clustered.port, **MANY_CONNECTIONS, seconds=4 * rig.seconds)  # over a heartbeat

    def hung() -> Sample:
        zookeeper.pause()
        try:
            return load()
        finally:
            zookeeper.resume()

    rounds = rig.compare({"hung": hung, "healthy": load})
    ours, theirs = (latency(rounds.of(name, "p99_us")) for name in ("hung", "healthy"))
    ratio = rounds.ratio("hung", "healthy", "p99_us")
    yield Row("Its p99 while ZooKeeper hangs", ours, f"healthy: {theirs}", ratio)

    starts, crashes = [], []
    for _ in range(rig.rounds):
        server = rig.own(Server(rig.folder(), "--zookeeper", zookeeper.address))
        starts.append(_seconds_to_ready(server))
        server.kill()
        crashes.append(_seconds_to_ready(server))
        server.stop()
    for what, times in (("a start", starts), ("`kill -9`", crashes)):
        yield Row(f"Ready after {what}", f"{median(times):.2f} s")

    other = rig.server("--zookeeper", zookeeper.address)
    with Client(clustered.address, admin_token=clustered.admin_token) as here, Client(other.address) as there:
        times = []
        for number in range(4 * rig.rounds):
            started = time.monotonic()
            here.put_ring("spread", [node := f"node-{number}"])
            wait_for(lambda: "spread" in there.list_rings() and node in there.get_ring("spread").nodes)
            times.append(time.monotonic() - started)
    yield Row("A ring's change reaches another server, at worst", latency(max(times) * 1e6))


def _seconds_to_ready(server: Server) -> float:
    started = time.monotonic()
    server.start()
    return time.monotonic() - started
