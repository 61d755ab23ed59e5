"""snowflaked: a Thrift server for 64-bit, time-ordered IDs and hash-ring lookups."""
