"""Seeded histories of faults, run on the production slot rules and generator. See docs/uniqueness.md."""
