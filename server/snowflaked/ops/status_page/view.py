"""The status page's HTML. Every value is escaped, and only the page's own style and script may run."""

import base64
import hashlib
from pathlib import Path

import jinja2
from markupsafe import Markup

from snowflaked.base.errors import printable
from snowflaked.base.steps import Steps
from snowflaked.base.times import format_duration, format_time
from snowflaked.ids.layout import Layout
from snowflaked.ops.health.snapshot import Snapshot, some

MAX_PROBLEMS = 50

_FILES = Path(__file__).parent


class View:
    """The compiled templates. Making one reads files, so do that on a thread."""

    def __init__(self) -> None:
        environment = jinja2.Environment(
            loader=jinja2.FileSystemLoader(_FILES),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        environment.filters |= {
            "duration": format_duration,
            "time": format_time,
            "some": some,
            "text": printable,
        }
        style, script = ((_FILES / name).read_text(encoding="utf-8") for name in ("page.css", "page.js"))
        self._page = environment.get_template(
            "page.html", globals={"style": Markup(style), "script": Markup(script)}
        )
        self._cluster = environment.get_template("cluster.html", globals={"MAX_PROBLEMS": MAX_PROBLEMS})
        self.headers = (
            f"Content-Security-Policy: default-src 'none'; style-src {_hash(style)};"
            f" script-src {_hash(script)}; connect-src 'self'; base-uri 'none'; form-action 'none';"
            " frame-ancestors 'none'\r\n"
            "Referrer-Policy: no-referrer\r\n"
        ).encode()

    def cluster(self, snapshot: Snapshot, cluster_id: str | None) -> Steps[str]:
        """The part of the page that a refresh replaces."""
        parts = []
        for part in self._cluster.generate(snapshot=snapshot, cluster_id=cluster_id):
            parts.append(part)
            yield
        return "".join(parts)

    def page(
        self, cluster: str | None, *, address: str, layout: Layout, age_s: float, old_after_s: float
    ) -> str:
        """The whole page, around what `cluster` gave."""
        return self._page.render(
            cluster=cluster and Markup(cluster),
            address=address,
            layout=layout,
            age_s=age_s,
            old_after_s=old_after_s,
        )


def _hash(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"
