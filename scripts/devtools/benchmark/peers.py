"""The servers that snowflaked is measured against. Each function starts one, and returns its port."""

import subprocess
from pathlib import Path

from benchmark.rig import MANY_CONNECTIONS, PIPELINED, Rig
from harness.certificates import Certificate
from harness.processes import Process, accepts, compile_c, free_port, wait_for

SOURCES = Path(__file__).with_name("sources")
JARS = "/usr/share/java/thrift.jar:/usr/share/java/slf4j-api.jar:/usr/share/java/slf4j-nop.jar"


def jvm(rig: Rig, engine: str) -> int:
    """Apache Thrift's THsHaServer (`hsha`) or TNonblockingServer (`selector`), warmed up."""
    classes = rig.folder()
    classes.mkdir()
    generate = ["thrift", "--gen", "java:generated_annotations=suppress", "-out", str(classes)]
    subprocess.run([*generate, SOURCES / "peer.thrift"], check=True)
    javac = ["javac", "-nowarn", "-cp", JARS, "-d", str(classes)]
    subprocess.run([*javac, classes / "Peer.java", SOURCES / "JvmPeer.java"], check=True)
    port = free_port()
    _start(rig, port, "java", "-cp", f"{JARS}:{classes}", "JvmPeer", port, engine)
    for options in (PIPELINED, MANY_CONNECTIONS):
        rig.load(port, **options, seconds=5 * rig.seconds)()
    return port


def redis(rig: Rig, certificate: Certificate | None = None) -> tuple[int, Process]:
    """With no persistence. Gives the process too."""
    port = free_port()
    place: list[object] = ["--port", port]
    if certificate:
        place = ["--port", 0, "--tls-port", port, "--tls-auth-clients", "no"]
        place += ["--tls-cert-file", certificate.cert, "--tls-key-file", certificate.key]
    return port, _start(rig, port, "redis-server", "--bind", "127.0.0.1", *place, "--save", "")


def floor(rig: Rig) -> int:
    port = free_port()
    _start(rig, port, compile_c(SOURCES / "floor.c"), port)
    return port


def _start(rig: Rig, port: int, *command: object) -> Process:
    process = rig.own(Process(rig.folder() / "log"))
    process.spawn(command)
    wait_for(lambda: accepts(port), str(command[0]))
    return process
