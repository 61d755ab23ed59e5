"""The TLS context of a client's connections."""

import os
import sys
from typing import TYPE_CHECKING

from snowflaked_client._api.settings import File
from snowflaked_client.errors import TlsError

if TYPE_CHECKING:
    import ssl


class Tls:
    """Gives the application's own context, or one made from files.

    That one is made late, and again when a file changes or gevent patches `ssl`. gunicorn patches it after
    `--preload` has imported the application, and a context from before then fails on gevent's sockets.
    """

    def __init__(
        self, given: "ssl.SSLContext | None", ca: File | None, cert: File | None, key: File | None
    ) -> None:
        self._given = given
        self._ca, self._cert, self._key = ca, cert, key
        self._files = [file for file in (ca, cert, key) if file]
        self._loaded: tuple[object, ssl.SSLContext | None] = (None, None)  # with its `_version`

    def current(self) -> "ssl.SSLContext | None":
        """The context, or None if `load` is due."""
        version, context = self._loaded
        return self._given or (context if version == self._version() else None)

    def load(self) -> "ssl.SSLContext":
        """Reads the files, which can take tens of milliseconds. Raises TlsError."""
        import ssl

        version = self._version()
        try:
            context = ssl.create_default_context(cafile=self._ca and os.fspath(self._ca))
            if self._cert:
                context.load_cert_chain(self._cert, self._key, password="")  # OpenSSL would prompt for one
        except OSError as error:
            if last := self._loaded[1]:  # in the middle of a renewal, the key and certificate do not match
                return last
            raise TlsError(
                f"Cannot load {', '.join(map(str, self._files))} for TLS: {error.strerror}. Give readable PEM"
                " files, with a key that matches its certificate and has no passphrase."
            ) from None
        self._loaded = (version, context)
        return context

    def _version(self) -> object:
        try:
            stamps = [(stat.st_ino, stat.st_mtime_ns, stat.st_size) for stat in map(os.stat, self._files)]
        except OSError:
            stamps = []
        return getattr(sys.modules.get("ssl"), "SSLContext", None), stamps
