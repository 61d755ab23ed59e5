"""Moves bytes between sockets and connections: our own epoll where there is one, and TLS above it."""
