"""The general path: decodes a call, runs its handler, and encodes the result or the error."""

import asyncio
import inspect
import logging
from collections import Counter
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from types import CoroutineType
from typing import Any

from thriftpy2.thrift import TApplicationException

from snowflaked.base.throttled_log import ThrottledLog
from snowflaked.rpc.id_lists import IdList
from snowflaked_client._common.wire.bounds import CALL, EXCEPTION, ONEWAY, REPLY, Message
from snowflaked_client._common.wire.codec import decode, encode, envelope
from snowflaked_client._common.wire.dialect import Dialect, WireError
from snowflaked_client._common.wire.idl import load_idl
from snowflaked_client.errors import InvalidRequest, SnowflakedError

UNKNOWN = "unknown"
LARGE_BYTES = 16 * 1024
PENDING = (CoroutineType, asyncio.Future)  # what a handler gives when it must wait

log = logging.getLogger(__name__)


class _Call:
    """One call of the IDL, and the handler's method of the same name."""

    def __init__(self, name: str, handlers: Iterable[object]) -> None:
        service = load_idl().Snowflaked
        self.name = name
        (self.handle,) = (getattr(handler, name) for handler in handlers if hasattr(handler, name))
        self.arguments = getattr(service, f"{name}_args")
        self.result = getattr(service, f"{name}_result")
        self.declared = {
            spec[2].__name__: (spec[1], spec[2]) for number, spec in self.result.thrift_spec.items() if number
        }
        self.needs_token = any(spec[1] == "token" for spec in self.arguments.thrift_spec.values())
        parameters = inspect.signature(self.handle).parameters.values()
        self.required = {p.name for p in parameters if p.default is inspect.Parameter.empty}


class Dispatcher:
    """Runs Thrift calls on their handlers, and holds the counts of calls and errors."""

    def __init__(self, handlers: list[object], check_token: Callable[[object], None]) -> None:
        names = load_idl().Snowflaked.thrift_services
        self.calls = Counter(dict.fromkeys([*names, UNKNOWN], 0))
        self.errors: Counter[tuple[str, str]] = Counter()
        self._by_name = {
            name.encode(): _Call(name, handlers) for name in names if any(hasattr(h, name) for h in handlers)
        }
        self._check_token = check_token
        self._log = ThrottledLog(log)

    def dispatch(self, dialect: Dialect, message: Message) -> bytes | Coroutine[None, None, bytes]:
        """The reply to a message, or a coroutine that gives it. Raises WireError for one that is no call."""
        if message.kind == ONEWAY:
            return b""  # the IDL has no such call, and its sender would not read a reply
        if message.kind != CALL:
            raise WireError("it sent a message that is not a call")
        name = message.name.rpartition(b":")[2]  # a multiplexing client puts the service in front
        call = self._by_name.get(name)
        self.calls[call.name if call else UNKNOWN] += 1

        def reply(kind: int, body: bytes) -> bytes:
            return envelope(dialect, name, kind, message.seqid, body)

        if call is None:
            self.errors[UNKNOWN, "UnknownMethod"] += 1
            text = f"Invalid method name: {name.decode(errors='replace')!r}"
            return reply(
                EXCEPTION, encode(dialect, TApplicationException(TApplicationException.UNKNOWN_METHOD, text))
            )
        try:
            if len(message.body) > LARGE_BYTES:
                return self._later(call, dialect, self._handle_in_stages(call, message), reply)
            result = self._handle(call, self._arguments(call, message))
            if isinstance(result, PENDING):
                return self._later(call, dialect, result, reply)
            return reply(REPLY, _success(call, dialect, result))
        except Exception as error:
            return reply(*self._failure(call, dialect, error))

    def note_failure(self, method: str, error: Exception) -> tuple[str, SnowflakedError]:
        """Counts a failed call, and logs it if it is a bug. Returns the error's name, and the error."""
        if not isinstance(error, SnowflakedError):
            self._log.warning("A bug made %s fail", method, kind=method, exc_info=True)
            error = SnowflakedError("The server hit an internal error. Its log has the details.")
        kind = error_name(error)
        self.errors[method, kind] += 1
        return kind, error

    def _handle(self, call: _Call, arguments: dict[str, Any]) -> Any:
        result = call.handle(**arguments)
        # A change runs to its end even if its caller goes away.
        return asyncio.shield(result) if call.needs_token and isinstance(result, PENDING) else result

    async def _handle_in_stages(self, call: _Call, message: Message) -> object:
        """Handles a large message in stages of a few milliseconds, and serves others in between."""
        await _let_others_in()
        arguments = self._arguments(call, message)
        await _let_others_in()
        result = self._handle(call, arguments)
        result = await result if isinstance(result, PENDING) else result
        await _let_others_in()
        return result

    async def _later(
        self, call: _Call, dialect: Dialect, pending: Awaitable[object], reply: Callable[[int, bytes], bytes]
    ) -> bytes:
        try:
            return reply(REPLY, _success(call, dialect, await pending))
        except Exception as error:
            return reply(*self._failure(call, dialect, error))

    def _arguments(self, call: _Call, message: Message) -> dict[str, Any]:
        if not call.arguments.thrift_spec:
            return {}
        given = vars(decode(message, call.arguments))
        if call.needs_token:
            self._check_token(given.pop("token"))
        # A missing or garbled useragent has an error of its own.
        if call.name in ("get_id", "get_ids", "get_counter_ids"):
            given["useragent"] = given["useragent"] or ""
            if isinstance(given["useragent"], bytes):
                given["useragent"] = given["useragent"].decode(errors="replace")
        for name, value in given.items():
            if value is None and name in call.required:
                raise InvalidRequest(
                    f"The argument {name!r} is missing, or has another type than in the IDL."
                )
            if _holds_bytes(value):
                raise InvalidRequest(
                    f"The argument {name!r} holds bytes that are not UTF-8. Send text as UTF-8, and write a"
                    " binary key in hex or Base64."
                )
        return {name: value for name, value in given.items() if value is not None}

    def _failure(self, call: _Call, dialect: Dialect, raised: Exception) -> tuple[int, bytes]:
        kind, error = self.note_failure(call.name, raised)
        if kind in call.declared:
            field, declared = call.declared[kind]
            values = {spec[1]: getattr(error, spec[1]) for spec in declared.thrift_spec.values()}
            return REPLY, encode(dialect, call.result(**{field: declared(**values)}))
        # Stubs from the 2010 IDL would show a declared exception as "unknown result".
        retry_after_ms = getattr(error, "retry_after_ms", None)
        text = f"{kind}: {error.message}" + (
            "" if retry_after_ms is None else f" retry_after_ms={retry_after_ms}"
        )
        return EXCEPTION, encode(dialect, TApplicationException(TApplicationException.INTERNAL_ERROR, text))


def error_name(error: SnowflakedError) -> str:
    """The IDL's name for an error: that of the class just below the base."""
    names = [cls.__name__ for cls in type(error).__mro__ if SnowflakedError in cls.__bases__]
    return names[0] if names else "InternalError"


async def _let_others_in() -> None:
    await asyncio.sleep(0)  # uvloop runs what was scheduled during a read before it polls again
    await asyncio.sleep(0)


def _success(call: _Call, dialect: Dialect, result: object) -> bytes:
    if isinstance(result, IdList):
        return result.result_struct(dialect.compact)
    return b"\0" if result is None else encode(dialect, call.result(success=result))


def _holds_bytes(value: Any) -> bool:
    """thriftpy2 hands over a string that is not UTF-8 as bytes. No argument in the IDL is `binary`."""
    if isinstance(value, list):
        kinds = set(map(type, value))
        return bytes in kinds or (kinds != {str} and any(map(_holds_bytes, value)))
    if hasattr(value, "thrift_spec"):
        return any(map(_holds_bytes, vars(value).values()))
    return isinstance(value, bytes)
