"""The lease rules. They have no I/O, so the simulation runs them as they are."""
