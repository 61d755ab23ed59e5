import pytest

from harness.processes import wait_for
from leases.timelines import HOUR, Cluster
from trials.chaos.load import Load


@pytest.fixture
def cluster(monkeypatch):
    monkeypatch.setattr("simulation.checks.POISON_MS", 2 * HOUR)  # leases have their real length here
    return Cluster()


@pytest.fixture
def loaded(new_server):
    """Makes servers that are asked for IDs all the time, and fails the test if any ID repeats."""
    load = Load()

    def make(*flags, **options):
        server = new_server("--sequence-start", "zero", "--no-ledger", *flags, **options)
        load.aim_at([server], 500)
        return server

    def more_ids(wanted=20_000):
        count = load.ids.count
        wait_for(lambda: load.ids.count > count + wanted, "more IDs")

    make.more_ids = more_ids
    yield make
    load.stop()
    assert load.ids.count and load.ids.check().failures() + load.pacer.failures() == []


@pytest.fixture
def not_ready():
    """Waits until /readyz has these words, and returns all that it says."""

    def wait(server, words):
        return wait_for(
            lambda: words in (text := server.http("/readyz")[1]) and text, f"{words!r} at /readyz"
        )

    return wait
