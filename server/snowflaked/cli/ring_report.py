"""What the ring commands print."""

from typing import TYPE_CHECKING

import click

from snowflaked.base.steps import finish
from snowflaked.cli.output import bar, print_json, print_table, warn
from snowflaked.rings.continuum import Continuum, build
from snowflaked.rings.plan import SAMPLE_KEYS, hash_alike, moves
from snowflaked.rings.spec import RingSpec

if TYPE_CHECKING:
    from snowflaked_client import Ring

LOPSIDED = 1.25
MAX_MOVES_SHOWN = 50


def spec_of(ring: "Ring") -> RingSpec:
    """Converts a ring that the client fetched into its definition."""
    return RingSpec(
        ring.nodes, ring.algorithm, ring.virtual_nodes, ring.hash_tag, frozenset(ring.down), ring.zones
    )


def summary(ring: "Ring") -> dict[str, object]:
    """A ring's settings and nodes, for --json."""
    newer = {"hash_tag": ring.hash_tag, "down": ring.down, "zones": ring.zones}
    return {
        "name": ring.name,
        "version": ring.version,
        "algorithm": ring.algorithm,
        "virtual_nodes": ring.virtual_nodes,
        "nodes": ring.nodes,
        **{key: value for key, value in newer.items() if value},
    }


def print_changed(ring: "Ring", as_json: bool) -> None:
    """Prints a ring that was just changed, and warns if it is unbalanced."""
    if as_json:
        print_json(summary(ring))
    else:
        click.echo(_headline(ring))
    _warn_of_imbalance(finish(build(spec_of(ring))))


def print_shares(ring: "Ring", as_json: bool) -> None:
    """Prints each node's share of the hash space."""
    shares = finish(build(spec_of(ring))).shares()
    if as_json:
        print_json(summary(ring) | {"shares": shares})
        return
    click.echo(_headline(ring))
    greatest = max(shares.values())
    headers = ["Node", *["Zone"] * bool(ring.zones), "Weight", "Share", ""]
    rows = (
        (
            name,
            *[ring.zones.get(name, "")] * bool(ring.zones),
            ring.nodes[name],
            "down" if name in ring.down else _percent(share),
            bar(share, greatest),
        )
        for name, share in shares.items()
    )
    print_table(headers, rows, right=["Weight", "Share"])


def print_plan(ring: "Ring", changed: RingSpec, as_json: bool) -> None:
    """Prints the share of keys that a change would move between each pair of nodes."""
    before, after = finish(build(spec_of(ring))), finish(build(changed))
    planned, exact = moves(before, after), hash_alike(before, after)
    moved = sum((move.share for move in planned), 0.0)
    if as_json:
        listed = [{"from": move.source, "to": move.target, "share": move.share} for move in planned]
        print_json(
            {"name": ring.name, "version": ring.version, "moved": moved, "exact": exact, "moves": listed}
        )
    elif planned:
        how = "" if exact else f" (in a sample of {SAMPLE_KEYS:,}, since keys get other hashes)"
        click.echo(f"From version {ring.version} of {ring.name}, {_percent(moved)} of keys would move{how}.")
        shown = planned[:MAX_MOVES_SHOWN]
        rows = ((*move[:2], _percent(move.share), bar(move.share, shown[0].share)) for move in shown)
        print_table(["From", "To", "Share", ""], rows, right=["Share"])
        if len(planned) > len(shown):
            click.echo(f"And {len(planned) - len(shown):,} smaller moves, which --json lists.")
    else:
        click.echo(f"From version {ring.version} of {ring.name}, no key would move.")
    _warn_of_imbalance(after)


def _headline(ring: "Ring") -> str:
    nodes = f"{len(ring.nodes):,} node{'s' * (len(ring.nodes) != 1)}"
    down = f" ({len(ring.down):,} down)" if ring.down else ""
    tag = f", hash tag {ring.hash_tag}" if ring.hash_tag else ""
    shape = f"{ring.algorithm}, virtual nodes {ring.virtual_nodes}{tag}"
    return f"{ring.name}: version {ring.version}, {nodes}{down}, {shape}"


def _percent(share: float) -> str:
    return f"{share:.2%}" if share == 0 or share >= 0.001 else f"{share:.4%}"


def _warn_of_imbalance(continuum: Continuum) -> None:
    spec = continuum.spec
    shares = {name: share for name, share in continuum.shares().items() if name not in spec.down}
    total_weight = sum(spec.nodes[name] for name in shares)
    loads = {name: share * total_weight / spec.nodes[name] for name, share in shares.items()}
    fullest = max(loads, key=loads.__getitem__)
    if loads[fullest] >= LOPSIDED:
        fix = "Use more --virtual-nodes" if spec.algorithm in ("ketama", "fnv1_32") else "Use ketama"
        warn(
            f"The ring is lopsided: {fullest!r} owns {loads[fullest]:.2f}× its fair share of keys."
            f" {fix} to even it out."
        )
    if idle := [name for name, share in shares.items() if not share]:
        others = f" and {len(idle) - 1:,} more" if idle[1:] else ""
        warn(f"No key belongs to {idle[0]!r}{others}. Check the weights, and that no node is there twice.")
    if spec.virtual_nodes == 0 and len(set(spec.nodes.values())) > 1:
        warn("With 0 virtual nodes each node has one point, so the weights have no effect.")
