"""Checks the Promela model of the lease rules with spin."""
