import pytest

from client.languages.examples import LANGUAGES, in_each_language
from harness.driver import make
from harness.server import Server


@pytest.fixture(scope="session")
def built():
    in_each_language(make)


@pytest.fixture(params=LANGUAGES)
def language(request, built):
    return request.param


@pytest.fixture(scope="module")
def start_server(tmp_path_factory):
    """Starts servers that all five languages share."""
    servers = []

    def start(*flags, ready=True, **options):
        servers.append(Server(tmp_path_factory.mktemp("languages"), *flags, **options))
        return servers[-1].start(ready=ready)

    yield start
    for server in servers:
        server.kill()
    for server in servers:
        assert "Traceback" not in server.log(), server.log()
