"""The Thrift port in this process, with real sockets, for tests that choose what each turn reads."""

import asyncio
import io
import socket
from types import SimpleNamespace

from snowflaked.ids.generator import Generator
from snowflaked.ids.issuer import Issuer
from snowflaked.ids.layout import Layout, Slot
from snowflaked.limits.quotas import Quotas
from snowflaked.rings.service import RingService
from snowflaked.rpc.api_port import ApiPort, Limits
from snowflaked.rpc.connection import Connection
from snowflaked.rpc.dispatch import Dispatcher
from snowflaked.rpc.fast.path import FastPath
from snowflaked.rpc.handlers.ids import IdHandlers
from snowflaked.rpc.handlers.ledger import LedgerHandlers
from snowflaked.rpc.handlers.quotas import QuotaHandlers
from snowflaked.rpc.handlers.rings import RingHandlers
from snowflaked.rpc.http.api import HttpApi
from snowflaked.rpc.http.routes import RouteTable
from snowflaked.rpc.transport import poller
from snowflaked.store.local import LocalStore
from wire import DIALECTS, FRAMED, call, read_reply

T = 1_800_000_000_000
LAYOUT = Layout()
COMPACT = DIALECTS["framed-compact"]


class Scene:
    """A server's real parts, on a clock that moves only when the test says so."""

    def __init__(self, directory):
        self.now_ms = T
        self.issuer = Issuer(Generator(LAYOUT), 500, lambda: self.now_ms * 1_000_000)
        self.issuer.grant(Slot(1, 2), T - 1)
        self.issuer.limit(T + 10_000)
        quotas, rings = Quotas({}, LocalStore(directory)), RingService(LocalStore(directory))
        ids = IdHandlers(self.issuer, quotas, None)
        handlers = [ids, RingHandlers(rings), QuotaHandlers(quotas, None), LedgerHandlers(None, self.issuer)]
        self.path = FastPath(ids, rings.lookup)
        self.listener = socket.socket()
        dispatcher = Dispatcher(handlers, None)
        http = HttpApi(RouteTable(), SimpleNamespace(stopping=False), dispatcher)
        self.server = ApiPort(self.listener, dispatcher, self.path, http, Limits(99, 1 << 24, 9, 9))
        self.poller = poller.Poller(self.path.sample)
        self.callers = []

    def accept(self, dialect=FRAMED):
        self.callers.append(caller := Caller(dialect))
        caller.connection = Connection(self.server)
        caller.transport = self.poller.adopt(caller.far, ("test", 0), caller.connection)
        return caller

    async def connect(self, *dialects):
        """Callers that have each had two replies, so that their next reads go to the fast path."""
        callers = list(map(self.accept, dialects))
        for caller in callers:
            caller.ask()
            caller.ask()
        await turn()
        assert all(len(caller.ids()) == 2 for caller in callers)
        return callers


class Caller:
    """Numbers its calls, and checks that their replies come in that order."""

    def __init__(self, dialect):
        self.dialect = dialect
        self.near, self.far = socket.socketpair()
        self.near.setblocking(False)
        self.asked = self.answered = self.near.fileno() * 1000  # no two callers share a sequence ID
        self.closed = False

    def message(self, name="get_id", *arguments):
        self.asked += 1
        return call(name, *(arguments or ["a"]), dialect=self.dialect, seqid=self.asked)

    def ask(self, *what):
        self.near.sendall(self.message(*what))

    def received(self):
        """The bytes that have come since the last look."""
        data = b""
        try:
            while chunk := self.near.recv(1 << 16):
                data += chunk
            self.closed = True
        except BlockingIOError:
            pass
        return data

    def ids(self):
        """The IDs in the replies that have come since the last look."""
        data, ids = self.received(), []
        stream = io.BytesIO(data)
        while stream.tell() < len(data):
            name, seqid, fields = read_reply(stream, self.dialect)
            self.answered += 1
            assert seqid == self.answered
            ids += fields[0] if name == "get_ids" else [fields[0]]
        return ids


async def turn():
    for _ in range(3):
        await asyncio.sleep(0)


async def all_ids(caller):
    ids = caller.ids()
    while caller.answered < caller.asked:
        await asyncio.sleep(0)
        ids += caller.ids()
    return ids


def consecutive(ids, count):
    return ids == list(range(ids[0], ids[0] + count))


def time_of(id_):
    return LAYOUT.decompose(id_).timestamp_ms
