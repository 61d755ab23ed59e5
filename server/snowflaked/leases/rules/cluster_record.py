"""The znode `<root>/cluster`, which names a cluster, fixes its layout and holds its fence."""

import json
from dataclasses import asdict, dataclass

from snowflaked.base.errors import UserError
from snowflaked.ids.layout import Layout

FORMAT = 1
_FENCE_KEYS = "fence_ms", "fence_length_ms", "next_fence_length_ms"


@dataclass(frozen=True)
class ClusterRecord:
    """A cluster's ID, layout and fence."""

    cluster_id: str
    layout: Layout
    # ZooKeeper has lost data: a slot that was not written since may have been leased up to this time.
    # It only rises.
    fence_ms: int = 0
    # How far ahead of the present a new fence must end, to outlast the lease of any server.
    fence_length_ms: int = 0
    next_fence_length_ms: int = 0  # a shorter length that is proposed; see `fence.shorten`

    def to_json(self) -> bytes:
        """The znode's body. Released servers ignore the keys that they do not know."""
        body = {"format": FORMAT, "id": self.cluster_id, "layout": asdict(self.layout)}
        body |= {"fence_ms": self.fence_ms, "fence_length_ms": self.fence_length_ms}
        if self.next_fence_length_ms:
            body["next_fence_length_ms"] = self.next_fence_length_ms
        return json.dumps(body).encode()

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
                    fence = [body.get(key, 0) for key in _FENCE_KEYS]
                    whole = all(type(number) is int for number in (*layout.values(), *fence))
                    if whole and layout.keys() == asdict(Layout()).keys():
                        return cls(cluster_id, Layout(**layout), *fence)
        except (ValueError, RecursionError):
            pass
        raise UserError(
            f"The znode {path} is damaged. Delete it, and run `snowflaked restore` with a backup."
        )
