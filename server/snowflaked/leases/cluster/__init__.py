"""Runs the lease rules against the real ZooKeeper and the other servers."""
