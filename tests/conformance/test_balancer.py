"""One address that is Debian's HAProxy."""

from conformance.watching import error_of, outcome, workers
from harness.processes import wait_for


def test_a_connection_is_kept_until_its_maximum_age(connect, haproxy, trio):
    haproxy.start(trio[:2], checks=False)
    assert len(set(workers(connect(haproxy), 10))) == 1
    brief, seen = connect(haproxy, max_connection_age_ms=50), set()
    wait_for(lambda: seen.update(workers(brief, 1)) or seen == {1, 2})


def test_a_server_that_refuses_or_freezes_is_left_with_no_help_from_checks(connect, haproxy, trio):
    client = connect(haproxy.start(trio[:2], checks=False), attempt_timeout_ms=1000)
    (first,) = workers(client, 1)
    trio[first - 1].set_clock(-600_000)
    assert set(workers(client, 10)) == {3 - first}
    trio[first - 1].set_clock(0)
    trio[2 - first].pause()
    assert set(workers(client, 10)) == {first}


def test_the_error_for_a_balancer_with_no_backend_says_so(connect, haproxy, new_server):
    pair = [new_server("--worker-id", number) for number in (1, 2)]
    client = connect(haproxy.start(pair), timeout_ms=1500)
    wait_for(lambda: "has no server available" in haproxy.log())
    error = error_of(client, "id")
    assert error.kind == "DeadlineExceeded" and "balancer" in error.message.partition("TLS")[0]
    pair[0].start()
    wait_for(lambda: outcome(client, "id") == "ok")
