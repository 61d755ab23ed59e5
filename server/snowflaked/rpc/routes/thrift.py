"""Thrift over HTTP POST, which every Apache Thrift library speaks: a call in, and its reply out."""

from functools import partial

from snowflaked.rpc.dispatch import Dispatcher
from snowflaked.rpc.http.reader import Request
from snowflaked.rpc.http.routes import Call, Route
from snowflaked_client._common.wire.bounds import MAX_MESSAGE_BYTES
from snowflaked_client._common.wire.dialect import WireError
from snowflaked_client._common.wire.reader import MessageReader
from snowflaked_client.errors import InvalidRequest

THRIFT = b"application/x-thrift"


def thrift_routes(dispatcher: Dispatcher) -> list[Route]:
    """The entries for the route table. They have no name, because the dispatcher counts their calls."""

    def find(request: Request) -> Call:
        return Call(partial(_dispatch, dispatcher, request.body), THRIFT)

    route = Route("/thrift", find, None, (b"POST",), max_body_bytes=MAX_MESSAGE_BYTES + 4)
    return [route, route._replace(path="/", listed=False)]  # many tools take only a host and a port


def _dispatch(dispatcher: Dispatcher, body: bytes) -> object:
    reader = MessageReader()
    reader.buffer += body
    try:
        if (message := reader.read()) is None:
            raise WireError("it ends before a call does")
        if reader.buffer:
            raise WireError("it goes on after the first call")
        assert reader.dialect is not None
        return dispatcher.dispatch(reader.dialect, message)
    except WireError as error:
        raise InvalidRequest(
            f"The body is refused because {error}. Send one call in Thrift's binary or compact protocol."
        ) from None
