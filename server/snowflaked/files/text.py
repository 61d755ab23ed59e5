"""Text in any usual encoding."""

import codecs
from pathlib import Path

from snowflaked.errors import UserError

MAX_SMALL_BYTES = 1 << 20


def read_small_text(path: Path) -> str:
    """A settings file or a secret, of 1 MiB at most, with `\\n` for every line end."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_SMALL_BYTES + 1)
        if len(data) > MAX_SMALL_BYTES:
            raise UserError(f"{path} is over 1 MiB. Check that it is the file you meant.")
        text = data.decode("utf-16" if data[:2] in (codecs.BOM_LE, codecs.BOM_BE) else "utf-8-sig")
    except OSError as error:
        raise UserError(
            f"Cannot read {path}: {error.strerror}. Check the path and its permissions."
        ) from None
    except UnicodeError:
        raise UserError(f"{path} is not UTF-8 or UTF-16 text. Save it as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")
