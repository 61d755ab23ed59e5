"""Opens a state directory for a server, or says why it may not."""

import logging
from dataclasses import replace
from pathlib import Path

from snowflaked.errors import UserError
from snowflaked.ids.layout import Layout
from snowflaked.leases.marks import Marks
from snowflaked.leases.state import State
from snowflaked.leases.state_file import StateFile
from snowflaked.times import format_time, wall_ms

log = logging.getLogger(__name__)


def open_marks(directory: Path, layout: Layout, *, clustered: bool, not_before_ms: int | None) -> Marks:
    """The directory stays locked until the process ends."""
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
    state = replace(before, layout=layout, not_before_ms=not_before_ms or before.not_before_ms)
    if file.state is None:
        file.create(state)
    elif state != before:
        file.write_now(state)
    if state.not_before_ms > wall_ms():
        until = format_time(state.not_before_ms)
        log.warning("No ID is issued until %s. Another --not-before changes that", until)
    return Marks(file, state)
