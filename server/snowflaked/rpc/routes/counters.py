"""The routes that issue the numbers of counters: our own, and that of Leaf's segment mode."""

from collections.abc import Mapping
from functools import partial

from snowflaked.counters.record import check_name
from snowflaked.rpc.handlers.counters import CounterHandlers
from snowflaked.rpc.handlers.ids import check_count
from snowflaked.rpc.http.parameters import number, parameters, prefers_json, required
from snowflaked.rpc.http.reader import Request
from snowflaked.rpc.http.responses import JSON, TEXT
from snowflaked.rpc.http.routes import Call, Route
from snowflaked.rpc.id_lists import IdList
from snowflaked.rpc.routes.ids import DEFAULT_USERAGENT, LEAF_METHODS, leaf_useragent
from snowflaked_client._common.useragent import check_useragent
from snowflaked_client.errors import InvalidRequest, NotFound


class CounterRoutes:
    """HEAD says whether the counter exists, and uses up no number and no quota."""

    def __init__(self, counters: CounterHandlers) -> None:
        self._counters = counters

    def routes(self) -> list[Route]:
        """The entries for the route table."""
        return [
            Route("/v1/counters/NAME/id", self._id, "get_counter_ids"),
            Route("/v1/counters/NAME/ids", self._id_list, "get_counter_ids"),
            Route("/api/segment/get/NAME", self._leaf_id, "get_counter_ids", LEAF_METHODS),
        ]

    def _id(self, request: Request, name: str) -> Call:
        return self._one(request, _useragent(parameters(request.query, "useragent")), name, TEXT, b"%d\n")

    def _leaf_id(self, request: Request, name: str) -> Call:
        content_type = JSON if prefers_json(request.accept) else TEXT
        return self._one(request, leaf_useragent(name), name, content_type, b"%d")

    def _one(self, request: Request, useragent: str, name: str, content_type: bytes, form: bytes) -> Call:
        _check_path(name)
        if request.method == b"HEAD":
            return self._existence(name, content_type)
        take_now = self._counters.take_now

        def now() -> bytes | None:
            return form % first if (first := take_now(useragent, name, 1)) else None

        run = partial(self._counters.get_counter_ids, useragent, name, 1)
        return Call(run, content_type, lambda numbers: form % numbers.runs[0][0], now=now)

    def _id_list(self, request: Request, name: str) -> Call:
        _check_path(name)
        given = parameters(request.query, "count", "useragent")
        count = check_count(number(required(given, "count"), "a count"))
        run = partial(self._counters.get_counter_ids, _useragent(given), name, count)
        return self._existence(name, JSON) if request.method == b"HEAD" else Call(run, JSON, IdList.json)

    def _existence(self, name: str, content_type: bytes) -> Call:
        return Call(partial(self._counters.get_counter, name), content_type, lambda _: b"", "get_counter")


def _check_path(name: str) -> None:
    try:
        check_name(name)
    except InvalidRequest as error:
        raise NotFound(error.message) from None


def _useragent(given: Mapping[str, str]) -> str:
    return check_useragent(given.get("useragent", DEFAULT_USERAGENT))
