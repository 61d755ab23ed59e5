"""/status and /status.json on the metrics port. The template library is loaded at the first request."""
