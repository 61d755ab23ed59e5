"""What all HTTP connections to the API port share."""

from collections import defaultdict

from snowflaked.ids.status import ServerStatus
from snowflaked.rpc.dispatch import Dispatcher
from snowflaked.rpc.http.responses import STATUSES
from snowflaked.rpc.http.routes import RouteTable


class HttpApi:
    """The routes, and the counts of calls and responses. The dispatcher counts the errors."""

    def __init__(self, routes: RouteTable, server_status: ServerStatus, dispatcher: Dispatcher) -> None:
        self.routes = routes
        self.server_status = server_status
        self.dispatcher = dispatcher
        # Not Counters, which are slower to add to.
        self.calls: defaultdict[str, int] = defaultdict(int)  # by the name of the Thrift call
        self.responses = defaultdict(int, dict.fromkeys([200, 405, *STATUSES.values()], 0))  # by status
