"""DNS that a test controls, for a child process in any language."""

from pathlib import Path

from harness.processes import compile_c


class Names:
    """Answers for names that end in `.test`, in each process that is started with `env`."""

    def __init__(self, home: Path) -> None:
        home.mkdir(parents=True)
        self._home = home
        self.env = {
            "LD_PRELOAD": str(compile_c(Path(__file__).with_name("names.c"), "-shared", "-fPIC")),
            "NAMES_FOLDER": str(home),
            "GODEBUG": "netdns=cgo",
            # The JVM's own cache would hide the library's for 30 s.
            "JAVA_TOOL_OPTIONS": "-Dsun.net.inetaddr.ttl=0 -Dsun.net.inetaddr.negative.ttl=0",
        }

    def set(self, name: str, answer: str, delay_ms: int = 0) -> None:
        """The answer is an address, "fail" or "hang"."""
        draft = self._home / "draft"
        draft.write_text(f"{delay_ms} {answer}")
        draft.replace(self._home / name)

    def lookups(self, name: str) -> int:
        count = self._home / f"{name}.count"
        return count.stat().st_size if count.exists() else 0
