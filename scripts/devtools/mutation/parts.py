"""What can be mutated, and the tests to try on it."""

from typing import NamedTuple


class Part(NamedTuple):
    """Each of `modules` is a module's name, and then the functions to mutate, where not all."""

    modules: list[str]
    tests: list[str]


def _modules(package: str, names: str) -> list[str]:
    return [f"{package}.{name}" for name in names.split()]


PARTS = {
    "ids": Part(
        _modules("snowflaked.ids", "generator issuer lead layout refusals"),
        ["tests/ids", "tests/leases/test_lead.py"],
    ),
    "fast": Part(
        [
            *_modules("snowflaked.rpc.fast", "one_number get_id counter lookup path pattern"),
            "snowflaked.rpc.connection data_received eof_received finish abort _advance _run_calls",
            "snowflaked.rpc.transport.poller",
        ],
        [
            *(f"tests/rpc/test_{name}.py" for name in ("batch", "connection", "patterns", "counter_pattern")),
            "tests/rpc/test_fast_path.py",
            "tests/rpc/test_quiet.py",
            "tests/counters/test_fast_path.py",
        ],
    ),
    "ledger": Part(
        _modules("snowflaked.ledger", "buffer ledger pages blocks packing archive database gaps"),
        ["tests/ledger"],
    ),
    "rings": Part(
        _modules("snowflaked.rings", "catalog service editor continuum ring spec plan algorithms"),
        [
            *(f"tests/rings/test_{name}.py" for name in ("ring", "catalog", "service", "states", "proxies")),
            "tests/rpc/test_handlers.py",
        ],
    ),
    "handlers": Part(
        _modules("snowflaked.rpc.handlers", "ids ledger rings quotas counters within_quota"),
        [
            "tests/rpc/test_handlers.py",
            *(f"tests/limits/test_{name}.py" for name in ("refunds", "exchange")),
            "tests/rings/test_service.py",
        ],
    ),
    "client": Part(
        [
            *_modules("snowflaked_client._failover", "order ids counters merging caller attempts failures"),
            *_modules("snowflaked_client._failover", "servers clashes connection pool session discovery"),
        ],
        [
            *(f"tests/client/test_{name}.py" for name in ("choosing", "clashes", "connection", "fast_path")),
            *(f"tests/client/test_simulated_{name}.py" for name in ("batches", "faults")),
        ],
    ),
    "counters": Part(
        _modules("snowflaked.counters", "rules reserve"),
        [f"tests/counters/test_{name}.py" for name in ("edges", "reserve", "rules")],
    ),
    "limits": Part(
        _modules("snowflaked.limits", "bucket quota quotas limiter schedule warmup grants exchange use"),
        ["tests/limits"],
    ),
    "leases": Part(
        _modules("snowflaked.leases.rules", "holder membership evidence fence slots marks clock state"),
        [f"tests/leases/test_{name}.py" for name in ("holder", "membership", "rules")],
    ),
}
# These only put a message together.
MESSAGE_FUNCTIONS = {"__str__", "why_none_is_free", "_no_cluster", "_another_cluster"}
