"""snowflaked: a Thrift and HTTP server for 64-bit, time-ordered IDs, counters and hash-ring lookups.

The two names here are the package's whole public interface. To call a server, use `snowflaked_client`.
"""

from snowflaked.limits.limiter import RateLimiter
from snowflaked.rings.ring import HashRing

__all__ = ["HashRing", "RateLimiter"]
