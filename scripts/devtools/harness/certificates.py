"""Throw-away TLS certificates for loopback, made with the openssl command."""

import ipaddress
import secrets
import ssl
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

# Python 3.13 verifies strictly: it wants the key identifiers, and a CA's constraints marked critical.
_CA = """basicConstraints = critical, CA:TRUE
keyUsage = critical, keyCertSign, cRLSign
subjectKeyIdentifier = hash"""
_LEAF = """basicConstraints = critical, CA:FALSE
keyUsage = critical, digitalSignature
extendedKeyUsage = serverAuth, clientAuth
subjectKeyIdentifier = hash
authorityKeyIdentifier = keyid"""


class Certificate(NamedTuple):
    cert: Path
    key: Path  # PKCS #8, with no passphrase


class Authority:
    """A new CA in `home`. `cert` is the file to trust."""

    def __init__(self, home: Path, name: str = "ca") -> None:
        home.mkdir(parents=True, exist_ok=True)
        self._home = home
        self.cert, self._key = self._make(name, _CA)

    def issue(
        self, name: str = "server", hosts: Sequence[str] = ("127.0.0.1", "::1", "localhost")
    ) -> Certificate:
        """Good for a server and for a client. Issuing a name again overwrites its files."""
        extensions = f"{_LEAF}\nsubjectAltName = {', '.join(map(_alternative_name, hosts))}"
        return self._make(name, extensions, "-CA", self.cert, "-CAkey", self._key)

    def client_context(self, identity: Certificate | None = None) -> ssl.SSLContext:
        """Trusts this CA alone, and shows `identity` to a server that asks."""
        context = ssl.create_default_context(cafile=self.cert)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        if identity:
            context.load_cert_chain(*identity)
        return context

    def made_again(self, *options: str) -> Path:
        """This CA's certificate from a plain `openssl req -x509`, which by default gives it no key usage."""
        plain = self.cert.with_suffix(".plain.pem")
        command = ["openssl", "req", "-x509", "-key", self._key, "-subj", f"/CN={self.cert.stem}"]
        subprocess.run([*map(str, command), *options, "-out", plain], check=True, capture_output=True)
        return plain

    def _make(self, name: str, extensions: str, *signer: object) -> Certificate:
        made = Certificate(self._home / f"{name}.pem", self._home / f"{name}.key")
        config = self._home / f"{name}.cnf"
        config.write_text(f"[req]\ndistinguished_name = name\n[name]\n[extensions]\n{extensions}\n")
        command = [
            *("openssl", "req", "-x509", "-config", config, "-extensions", "extensions", *signer),
            *("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", made.key),
            *("-subj", f"/CN={name}", "-days", 30, "-set_serial", secrets.randbits(63), "-out", made.cert),
        ]
        done = subprocess.run([str(word) for word in command], capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"openssl could not make {made.cert}:\n{done.stderr}")
        return made


def _alternative_name(host: str) -> str:
    try:
        return f"IP:{ipaddress.ip_address(host)}"
    except ValueError:
        return f"DNS:{host}"
