"""The routes that issue and decode IDs: our own, and those of Leaf."""

import hashlib
import re
from collections.abc import Mapping
from functools import partial
from typing import Any

from snowflaked.base.times import format_time
from snowflaked.ids.status import ServerStatus
from snowflaked.rpc.handlers.ids import IdHandlers, check_count
from snowflaked.rpc.http.parameters import number, parameters, prefers_json, required
from snowflaked.rpc.http.reader import Request
from snowflaked.rpc.http.responses import JSON, TEXT, json_line
from snowflaked.rpc.http.routes import GET, Call, Route
from snowflaked.rpc.id_lists import IdList
from snowflaked_client._common.useragent import check_useragent
from snowflaked_client.errors import Unavailable

DEFAULT_USERAGENT = "http"
LEAF_METHODS = (*GET, b"POST")

_NOT_IN_A_USERAGENT = re.compile(r"[^a-zA-Z0-9-]")


class IdRoutes:
    """HEAD on a route that issues IDs says whether the server is ready, and uses up no ID and no quota."""

    def __init__(self, ids: IdHandlers, server_status: ServerStatus) -> None:
        self._ids = ids
        self._server_status = server_status

    def routes(self) -> list[Route]:
        """The entries for the route table."""
        return [
            Route("/v1/id", self._id, "get_id"),
            Route("/v1/ids", self._id_list, "get_ids"),
            Route("/v1/decode/ID", self._decode, "decode_id"),
            Route("/api/snowflake/get/KEY", self._leaf_id, "get_id", LEAF_METHODS),
            Route("/decodeSnowflakeId", self._leaf_decode, "decode_id", LEAF_METHODS),
        ]

    def _id(self, request: Request) -> Call:
        return self._one_id(request, _useragent(parameters(request.query, "useragent")), TEXT, b"%d\n")

    def _leaf_id(self, request: Request, key: str) -> Call:
        content_type = JSON if prefers_json(request.accept) else TEXT  # the bare digits are valid as either
        return self._one_id(request, leaf_useragent(key), content_type, b"%d")

    def _one_id(self, request: Request, useragent: str, content_type: bytes, form: bytes) -> Call:
        if request.method == b"HEAD":
            return self._readiness(content_type)
        take_now = self._ids.take_now

        def now() -> bytes | None:
            return form % id_ if (id_ := take_now(useragent, 1)) else None

        return Call(partial(self._ids.get_id, useragent), content_type, form.__mod__, now=now)

    def _id_list(self, request: Request) -> Call:
        given = parameters(request.query, "count", "useragent")
        count = check_count(number(required(given, "count"), "a count"))
        run = partial(self._ids.get_ids, _useragent(given), count)
        return self._readiness(JSON) if request.method == b"HEAD" else Call(run, JSON, IdList.json)

    def _decode(self, request: Request, text: str) -> Call:
        parameters(request.query)
        id_ = number(text, "an ID")
        return Call(partial(self._ids.decode_id, id_), JSON, partial(_parts_body, id_))

    def _leaf_decode(self, request: Request) -> Call:
        given = parameters(request.query, "snowflakeId", ignore_others=True)  # as Leaf does
        id_ = number(required(given, "snowflakeId"), "an ID")
        return Call(partial(self._ids.decode_id, id_), JSON, self._leaf_parts_body)

    def _leaf_parts_body(self, parts: Any) -> bytes:
        time = format_time(parts.timestamp_ms).replace("T", " ").removesuffix("Z")
        worker_bits = self._server_status.issuer.generator.layout.worker_bits
        return json_line(
            {
                "timestamp": f"{parts.timestamp_ms}({time})",
                "workerId": str(parts.datacenter_id << worker_bits | parts.worker_id),
                "sequenceId": str(parts.sequence),
            }
        )

    def _readiness(self, content_type: bytes) -> Call:
        def check() -> bytes:
            if reason := self._server_status.why_not_ready():
                raise Unavailable(reason)
            return b""

        return Call(check, content_type, name="describe")


def leaf_useragent(key: str) -> str:
    """The useragent for a key of Leaf's, which may be any text. A valid useragent stays as it is."""
    if not key.isascii():  # dashes alone would give all such keys one quota
        encoded = key.encode()
        return f"leaf-{encoded.hex() if len(encoded) <= 60 else hashlib.sha256(encoded).hexdigest()}"
    name = _NOT_IN_A_USERAGENT.sub("-", key[:128])
    return name if name[:1].isalpha() else f"leaf-{name}"[:128]


def _useragent(given: Mapping[str, str]) -> str:
    return check_useragent(given.get("useragent", DEFAULT_USERAGENT))


def _parts_body(id_: int, parts: Any) -> bytes:
    """The same bytes as `snowflaked decode --json`, which a test checks."""
    return json_line(
        {
            "id": str(id_),
            "timestamp_ms": parts.timestamp_ms,
            "time": format_time(parts.timestamp_ms),
            "datacenter_id": parts.datacenter_id,
            "worker_id": parts.worker_id,
            "sequence": parts.sequence,
        }
    )
