"""The calls and their options, arguments, replies and values."""
