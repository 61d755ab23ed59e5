"""Tells from what a state directory remembers whether ZooKeeper has lost data.

Writes are ordered by the fence, and under one fence by the znode's version. Zxids would not do: they rise
after a rollback too. A new `cluster` znode with the same fence comes from `restore --exact` or from a server
of version 1.0. Versions start again then, so the contents are compared.
"""

from snowflaked.leases.rules.registry import FoundCluster
from snowflaked.leases.rules.slots import Found
from snowflaked.leases.rules.state import State, Written


def cluster_went_back(state: State, found: FoundCluster) -> bool:
    """Whether the cluster's record is older than the one that was last read."""
    known, record = state.cluster, found.record
    if known is None:
        return False
    if record.fence_ms != known.fence_ms:
        return record.fence_ms < known.fence_ms
    if state.cluster_znode and state.cluster_znode[0] == found.created_ms:
        if found.version == state.cluster_znode[1]:  # another write may have taken the place of that one
            return record.fence_length_ms != known.fence_length_ms
        return found.version < state.cluster_znode[1]
    return known.fence_length_ms > 0 and record.fence_length_ms == 0


def slot_went_back(written: Written, cluster: FoundCluster, stored: Found | None) -> bool:
    """Whether a confirmed write to a slot is lost, with no fence raised since."""
    if cluster.record.fence_ms > written.fence_ms:
        return False
    if stored is None or stored.version is None:
        return True
    until_ms = stored.record.leased_until_ms if stored.record else written.leased_until_ms
    if written.cluster_created_ms != cluster.created_ms:
        return until_ms < written.leased_until_ms
    if stored.version == written.version:  # another write may have taken the place of ours
        return until_ms != written.leased_until_ms
    return stored.version < written.version
