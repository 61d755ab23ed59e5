"""Connections, dialects and handlers."""
