"""The znode `<root>/cluster`, which names a cluster and fixes its layout."""

import json
from dataclasses import asdict
from typing import NamedTuple

from snowflaked.errors import UserError
from snowflaked.ids.layout import Layout

FORMAT = 1


class ClusterRecord(NamedTuple):
    cluster_id: str
    layout: Layout

    def to_json(self) -> bytes:
        return json.dumps({"format": FORMAT, "id": self.cluster_id, "layout": asdict(self.layout)}).encode()

    @classmethod
    def from_json(cls, data: bytes, path: str) -> "ClusterRecord":
        try:
            match json.loads(data):
                case {"format": int(found)} if found > FORMAT:
                    raise UserError(
                        f"The znode {path} has format {found}, and this snowflaked knows only {FORMAT}."
                        " It is left untouched: upgrade snowflaked."
                    )
                case {"format": 1, "id": str(cluster_id), "layout": dict(layout)} if layout.keys() == asdict(
                    Layout()
                ).keys() and all(type(n) is int for n in layout.values()):
                    return cls(cluster_id, Layout(**layout))
        except (ValueError, RecursionError):
            pass
        raise UserError(
            f"The znode {path} is damaged. Delete it, and run `snowflaked restore` with a backup."
        )
