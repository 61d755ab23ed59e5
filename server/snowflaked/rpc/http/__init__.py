"""HTTP/1.0 and 1.1. The metrics port shares all of it but the session."""
