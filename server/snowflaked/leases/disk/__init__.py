"""The state directory and its file."""
