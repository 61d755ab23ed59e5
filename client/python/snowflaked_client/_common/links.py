"""Finds the ID in a link to a post. Nothing is fetched."""

import base64
import re

from snowflaked_client.errors import InvalidRequest

_ID = r"([0-9]{1,20})"
# With the mirrors that chat programs use for previews, and Nitter's, which keep the path and the ID.
_X = r"(?:[\w.-]*(?:twitter|twittpr|nitter|xcancel|fixupx|fixvx)[\w.-]*|(?:\w+\.)?x\.com)"
_POSTS = {
    "twitter": rf"{_X}/(?:#!/)?(?:i/web|\w+)/status(?:es)?/{_ID}(?:/[\w/]+)?",
    # The last number is a message's, or else a thread's or a channel's.
    "discord": r"(?:\w+\.)?discord(?:app)?\.com/channels/(?:@me|[0-9]+)/(?:[0-9]+/(?:threads/(?:[0-9]+/)?)?)?"
    + _ID,
    # The code of a private post has 28 more characters. A code under /share/ is a redirect, not an ID.
    "instagram": r"[\w.]*instagram\w*\.com/(?!share/)(?:[\w.]+/)?(?:p|reels?|tv)/(?!audio/)"
    r"([\w-]{1,11})(?:[\w-]{28})?(?:/embed)?",
    # Mastodon runs on any host, so only the path identifies it.
    "mastodon": rf"[\w.:-]+/(?:(?:deck/|web/)?@[\w.@-]+|(?:(?:ap/)?users/[\w.-]+|web)/statuses)/{_ID}"
    r"(?:/embed)?",
}


def parse_link(link: str) -> tuple[int, str]:
    """The post's ID and the name of its layout. Raises InvalidRequest for any other link."""
    for site, post in _POSTS.items():
        if match := re.fullmatch(rf"(?:https?://)?{post}/?(?:[?#].*)?", link.strip(), re.ASCII | re.I):
            if site == "instagram":  # the code is the ID in base 64, where A is zero
                return int.from_bytes(base64.urlsafe_b64decode(match[1].rjust(12, "A")), "big"), site
            return int(match[1]), site
    raise InvalidRequest(
        f"{link!r:.120} is not a link to a post on X, Discord, Mastodon or Instagram."
        " Give the post's full link, or the ID alone with its layout."
    )
