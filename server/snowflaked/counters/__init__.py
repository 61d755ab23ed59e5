"""Counters: small, dense numbers for each name. docs/counters.md says why none is issued twice."""
