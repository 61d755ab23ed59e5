"""The unit, installed by the manual's commands and driven by systemctl."""

import re
import socket
import ssl
from pathlib import Path

from kazoo.client import KazooClient
from kazoo.security import make_digest_acl_credential

from harness.certificates import Authority
from harness.processes import wait_for
from harness.zookeeper import ZooKeeper
from snowflaked_client import Client
from trials.deploy.machine import Machine
from trials.deploy.steps import PATIENCE_S, expect, manual_block
from trials.frame import Workspace

LOGIN = r"""ids:back\slash "$HOME" #%d"""
TOKEN = r"back\slash"
SETTINGS = "/etc/snowflaked/snowflaked.toml"
READYZ = """python3 -c 'import urllib.request as r; r.urlopen("http://127.0.0.1:9990/readyz")'"""


def check(space: Workspace, debian: Path) -> None:
    trial = Trial(space, debian)
    trial.install()
    trial.use_secrets()
    trial.renew()
    trial.crash_and_reboot()
    trial.start_without_zookeeper()
    trial.run_standalone()


class Trial:
    def __init__(self, space: Workspace, debian: Path) -> None:
        self.authority = Authority(space.home / "certificates")
        self.zookeeper = space.own(ZooKeeper(space.home / "zookeeper")).start()
        self.machine = Machine(space, debian)
        self.machine.boot()
        space.on_exit.callback(lambda: (space.home / "journal.log").write_text(self.journal()))

    def install(self) -> None:
        machine = self.machine
        settings = re.sub(r"zk-1[^/]+", self.zookeeper.address, manual_block("systemd", "toml"))
        machine.write(SETTINGS, settings)
        machine.write("/etc/credstore/snowflaked.admin-token", TOKEN, 0o600)
        machine.write("/etc/credstore/snowflaked.zookeeper-auth", LOGIN, 0o600)
        self.new_certificate()
        machine.run(f"cd /checkout\n{manual_block('systemd', 'sh')}")
        status, output = machine.attempt(READYZ)
        version = " ".join(machine.run("systemctl --version").split()[:2])
        expect(f"under {version}, the manual's commands return with the server ready", not status, output)

    def use_secrets(self) -> None:
        with self.client() as client:
            ring = client.put_ring("cache", ["a"])
        expect("the server reads a TLS key and a token that only root can read", ring.name == "cache", ring)
        kazoo = KazooClient(self.zookeeper.address, auth_data=[("digest", LOGIN)])
        kazoo.start(PATIENCE_S)
        logins = [acl.id.id for acl in kazoo.get_acls("/snowflaked/snowflaked")[0]]
        kazoo.stop()
        kazoo.close()
        whole = make_digest_acl_credential(*LOGIN.split(":")) in logins
        expect("a password with a backslash reaches ZooKeeper whole", whole, logins)

    def renew(self) -> None:
        machine, pid = self.machine, self.show("MainPID")
        found = machine.attempt("ls /usr/bin/kill")
        expect("the system has no procps", found[0], found)
        machine.run("systemctl reload snowflaked")
        wait_for(lambda: "Reloaded the TLS certificates" in self.journal(), "the reload", PATIENCE_S)
        wait_for(lambda: self.show("ActiveState") == "active", "the end of the reload", PATIENCE_S)
        expect("a reload keeps the process", self.show("MainPID") == pid, self.journal())

        old, new = self.served_certificate(), self.new_certificate()
        machine.run("systemctl reload snowflaked")
        wait_for(lambda: "old certificates stay" in self.journal(), "the refusal", PATIENCE_S)
        served = self.served_certificate()
        expect("a reload does not see a new key, and keeps the old certificate", served == old, served)
        machine.run("systemctl restart snowflaked")
        served = self.served_certificate()
        expect("a restart takes the new key", served == new, served)

    def crash_and_reboot(self) -> None:
        ids = [self.get_id()]
        self.machine.run(f"kill -KILL {self.show('MainPID')}")
        wait_for(lambda: self.show("NRestarts", "ActiveState") == "1 active", "the restart", PATIENCE_S)
        ids.append(self.get_id())
        expect("systemd restarts a killed server, and IDs rise", ids[0] < ids[1], ids)
        self.machine.shut_down()
        self.machine.boot()
        ids.append(self.get_id())
        expect("it starts at boot, and IDs rise", ids[1] < ids[2], ids)
        self.machine.run("systemctl stop snowflaked")
        end = self.show("Result", "ExecMainStatus")
        expect("a stop is clean", end == "success 0", end)

    def start_without_zookeeper(self) -> None:
        machine = self.machine
        self.zookeeper.kill()
        machine.run("systemctl start --no-block snowflaked")
        pid = wait_for(lambda: self.show("MainPID").lstrip("0"), "the process", PATIENCE_S)
        machine.run("systemctl reload --no-block snowflaked")
        status, output = machine.attempt("systemctl start snowflaked")
        expect("with ZooKeeper down, the start times out", status and "timed out" in output, output)
        text = self.show("StatusText")
        expect("`systemctl status` says why", "ZooKeeper" in text, text)
        self.zookeeper.start()
        wait_for(lambda: self.show("ActiveState") == "active", "readiness", PATIENCE_S)
        same = self.show("MainPID") == pid and self.get_id()
        expect("the process outlives that and an early reload, and serves later", same, self.journal())

    def run_standalone(self) -> None:
        machine = self.machine
        machine.run("systemctl stop snowflaked; rm -r /etc/credstore /var/lib/snowflaked")
        machine.write(SETTINGS, "worker_id = 1\n")
        machine.run("systemctl start snowflaked")
        pattern = r"^Try: (.* id)$"  # the earlier ones go on with TLS flags
        (command,) = wait_for(lambda: re.findall(pattern, self.journal(), re.MULTILINE), "the banner")
        status, output = machine.attempt(f"cd /root; {command}")
        expect("with no secrets it starts too, and the banner's command runs", output.isdigit(), output)
        journal = self.journal()
        expect("the journal has no traceback", not status and "Traceback" not in journal, journal)

    def new_certificate(self) -> bytes:
        cert, key = (file.read_text() for file in self.authority.issue())
        self.machine.write("/etc/snowflaked/server.pem", cert)
        self.machine.write("/etc/credstore/snowflaked.tls-key", key, 0o600)
        return ssl.PEM_cert_to_DER_cert(cert)

    def served_certificate(self) -> bytes | None:
        plain = socket.create_connection(("127.0.0.1", 7609), PATIENCE_S)
        with self.authority.client_context().wrap_socket(plain, server_hostname="127.0.0.1") as connection:
            return connection.getpeercert(binary_form=True)

    def client(self) -> Client:
        return Client("127.0.0.1:7609", tls=self.authority.client_context(), admin_token=TOKEN)

    def get_id(self) -> int:
        with self.client() as client:
            return client.get_id()

    def show(self, *names: str) -> str:
        return " ".join(self.machine.run(f"systemctl show --value -p {name} snowflaked") for name in names)

    def journal(self) -> str:
        return self.machine.attempt("journalctl --unit snowflaked --output cat")[1]
