"""A followed ring of the Java library, against spymemcached's KetamaNodeLocator."""

import subprocess
from collections.abc import Callable, Iterator

from benchmark.peers import JARS, SOURCES
from benchmark.rig import Rig, Row, Sample
from benchmark.rings import NODES
from harness.driver import make
from harness.processes import ROOT
from snowflaked_client import Client

LIBRARY = ROOT / "client/java/.build/snowflaked-client-1.2.0.jar"
SPYMEMCACHED = "/usr/share/java/spymemcached.jar"
WARM_UP_RUNS = 3


def measure_java_rings(rig: Rig) -> Iterator[Row]:
    make("java")
    classes = rig.folder()
    class_path = f"{JARS}:{LIBRARY}:{SPYMEMCACHED}:{classes}"
    subprocess.run(["javac", "-cp", class_path, "-d", classes, SOURCES / "RingRace.java"], check=True)
    server = rig.server()
    with Client(server.address, admin_token=server.admin_token) as client:
        client.put_ring("bench", NODES)

    def contestant(name: str) -> Callable[[], Sample]:
        """Each has a JVM of its own, which ends with its input."""
        command = ["java", "-cp", class_path, "RingRace", server.address, "bench", name]
        jvm = rig.cleanup.enter_context(
            subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        )

        def run() -> Sample:
            assert jvm.stdin and jvm.stdout
            print(rig.seconds, file=jvm.stdin, flush=True)
            return {"per_s": float(jvm.stdout.readline())}

        for _ in range(WARM_UP_RUNS):
            run()
        return run

    rounds = rig.compare({name: contestant(name) for name in ("snowflaked", "spymemcached")})
    yield rounds.rate_row("Java's `FollowedRing.lookup`, 10 nodes", "snowflaked", "spymemcached")
