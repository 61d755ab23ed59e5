import pytest

from harness.processes import wait_for
from snowflaked_client import Client, RateLimited, Unavailable


@pytest.fixture
def connect():
    """An admin's client of one server, which does not retry."""
    clients = []

    def make(server, **options):
        options = {"useragent": "test", "timeout_s": 20, "retry": False, **options}
        clients.append(Client(server.address, admin_token=server.admin_token, **options))
        return clients[-1]

    yield make
    for client in clients:
        client.close()


@pytest.fixture
def take(connect):
    """Takes numbers from a server, as soon as it has any."""

    def take(server, name, count=1):
        client = connect(server)

        def attempt():
            try:
                return client.get_counter_ids(name, count)
            except (Unavailable, RateLimited):
                return None

        return wait_for(attempt, f"numbers of {name}", 40)

    return take
