"""The rate limiter, and the quotas of useragents."""
