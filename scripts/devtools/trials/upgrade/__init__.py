"""A rolling upgrade from an earlier release, under load."""
