"""Sockets, TLS, DNS and threads: one driver for threads, and one for asyncio."""
