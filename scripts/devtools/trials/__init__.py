"""What scripts/chaos, scripts/soak and scripts/cluster run."""
