"""The rules of docs/failover.md. They do no I/O, and wait only through a `Driver`."""
