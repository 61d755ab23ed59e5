"""Opens a state directory for a server, or says why it may not."""

import logging
from dataclasses import replace
from pathlib import Path

from snowflaked.base.errors import UserError
from snowflaked.base.times import format_time, wall_ms
from snowflaked.ids.epoch import refuse_epoch_in_seconds
from snowflaked.ids.layout import Layout
from snowflaked.leases.disk.state_file import StateFile
from snowflaked.leases.rules.marks import Marks
from snowflaked.leases.rules.state import State

log = logging.getLogger(__name__)


def open_marks(
    directory: Path, layout: Layout, *, clustered: bool, cluster_id: str | None, not_before_ms: int | None
) -> Marks:
    """Locks the state directory until the process ends, and loads its state.

    Raises UserError if the settings conflict with what the directory has recorded.
    """
    if not layout.epoch_ms < wall_ms() <= layout.last_ms:
        raise UserError(
            f"The clock reads {format_time(wall_ms())}, but this layout runs from"
            f" {format_time(layout.epoch_ms)} to {format_time(layout.last_ms)}. Check the clock, and that"
            " --epoch-ms is in milliseconds."
        )
    file = StateFile(directory)
    before = file.state or State(layout)
    if before.marks and before.layout != layout:
        raise UserError(
            f"The state directory {directory} has issued IDs with {before.layout}, but the settings say"
            f" {layout}. Another layout could repeat those IDs. Start with the recorded one or, for IDs that"
            " will never meet the old ones, use another --state-dir."
        )
    if before.cluster_id and not clustered:
        raise UserError(
            f"The state directory {directory} belongs to cluster {before.cluster_id}, whose servers may use"
            " any slot. Start with that cluster's --zookeeper, or use another --state-dir. If the cluster is"
            " gone for good, run `snowflaked state leave-cluster`."
        )
    if cluster_id and before.cluster_id not in (None, cluster_id):
        raise UserError(
            f"The state directory {directory} belongs to cluster {before.cluster_id}, but --cluster-id is"
            f" {cluster_id}. Correct it or, to move this server on purpose, run `snowflaked state"
            " leave-cluster` first."
        )
    if not (before.marks or clustered):  # a cluster may have recorded it already
        refuse_epoch_in_seconds(layout)
    state = replace(
        before,
        layout=layout,
        not_before_ms=not_before_ms or before.not_before_ms,
        lock_changed_ns=file.lock_changed_ns,
    )
    if before.lock_changed_ns not in (0, file.lock_changed_ns):
        # `chown` and a restore look the same here. Only ZooKeeper can tell whether the lease is current.
        state = state.with_lease_unconfirmed()
        log.warning(
            "The state directory was copied or restored, or its owner or mode changed. %s",
            "Any lease in it is used only once ZooKeeper confirms it"
            if clustered
            else "If it is an old copy and the clock may be behind, restart with --not-before",
        )
    if file.state is None:
        file.create(state)
    elif state != before:
        file.write_now(state)
    if state.not_before_ms > wall_ms():
        until = format_time(state.not_before_ms)
        log.warning("No ID is issued until %s. Another --not-before changes that", until)
    return Marks(file, state)
