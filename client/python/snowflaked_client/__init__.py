"""The Python client of snowflaked."""
