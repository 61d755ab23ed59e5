"""How a call to ZooKeeper fails. This module does not load kazoo, so a standalone server may import it."""

from snowflaked_client.errors import InvalidRequest, SnowflakedError, Unavailable


class Unreachable(Unavailable):
    """ZooKeeper gave no answer, or refused us. Unless it is `Refused`, a write may have happened."""


class Refused(Unreachable):
    """The call had no effect, and will fail again until an operator acts."""


class Denied(Refused):
    """The znode's ACL keeps us out."""


class OverLimit(Refused):
    """The write is too large for a quota or for jute.maxbuffer."""


def failed_change(error: Unavailable, title: str) -> SnowflakedError:
    """What to tell a caller whose change met this error while it was being written."""
    if isinstance(error, Refused):
        kind = InvalidRequest if isinstance(error, OverLimit) else Unavailable  # no other server can help
        return kind(f"{error} The change to {title} was not made.")
    return Unavailable(
        f"{error} The change to {title} may have happened: look before you try again.",
        outcome_unknown=True,  # clients of version 1.0 look for "may have happened" instead
    )
