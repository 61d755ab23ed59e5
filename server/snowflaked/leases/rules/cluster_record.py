"""The znode `<root>/cluster`, which names a cluster, fixes its layout and holds its fence."""

import json
from dataclasses import asdict, dataclass

from snowflaked.base.errors import UserError
from snowflaked.ids.layout import Layout

FORMAT = 1


@dataclass(frozen=True)
class ClusterRecord:
    """A cluster's ID, layout and fence.

    The last two fields only rise, so a record in which one is lower is an older record.
    """

    cluster_id: str
    layout: Layout
    # ZooKeeper has lost data: a slot that was not written since may have been leased up to this time.
    fence_ms: int = 0
    # How far ahead of the present a new fence must end, to outlast a lease of any server that has joined.
    fence_length_ms: int = 0

    def to_json(self) -> bytes:
        """The znode's body. Servers that know no fence ignore its two keys."""
        body = {"format": FORMAT, "id": self.cluster_id, "layout": asdict(self.layout)}
        return json.dumps(
            body | {"fence_ms": self.fence_ms, "fence_length_ms": self.fence_length_ms}
        ).encode()

    @classmethod
    def from_json(cls, data: bytes, path: str) -> "ClusterRecord":
        """Parses the znode's body. Raises UserError if it is damaged or of a newer format."""
        try:
            match body := json.loads(data):
                case {"format": int(found)} if found > FORMAT:
                    raise UserError(
                        f"The znode {path} has format {found}, and this snowflaked knows only {FORMAT}."
                        " It is left untouched: upgrade snowflaked."
                    )
                case {"format": 1, "id": str(cluster_id), "layout": dict(layout)}:
                    fence = body.get("fence_ms", 0), body.get("fence_length_ms", 0)
                    whole = all(type(number) is int for number in (*layout.values(), *fence))
                    if whole and layout.keys() == asdict(Layout()).keys():
                        return cls(cluster_id, Layout(**layout), *fence)
        except (ValueError, RecursionError):
            pass
        raise UserError(
            f"The znode {path} is damaged. Delete it, and run `snowflaked restore` with a backup."
        )
