"""What one field of an ID file may hold, and why anything else is refused."""

import re
from array import array
from collections.abc import Iterable, Sequence
from contextlib import suppress

from snowflaked.files.text import shown
from snowflaked.ids.layout import MAX_ID

MAX_VALUE = 2**64 - 1
MAX_RANGE_VALUES = 2**36  # a million Roaring containers
EXACT_DIGITS = 15  # what a spreadsheet keeps of a number

_NULLS = {"", "null", "\\n", "(null)", "[null]", "<null>", "none", "nil", "nan", "na", "n/a", "<na>"}
_WRAPPED = re.compile(r"""=?"([^"]*)"|'([^']*)'?""")  # a lone apostrophe is a spreadsheet's mark for text
_RANGE = re.compile(r"([0-9]{1,40}) *[-–] *([0-9]{1,40})")
_ZERO_FRACTION = re.compile(r"([0-9]+)\.(?!000$)0+")  # 1.000 is a thousand in half the world
_SCIENTIFIC = r"[0-9]+(?:[.,][0-9]+)?[eE][-+]?[0-9]+"
_GROUPED = r"[0-9]{1,3}(?:[,.'’_\s\ufffd][0-9]{2,3})*[,.'’_\s\ufffd][0-9]{3}(?:[.,][0-9]+)?"
_NUMBER = re.compile(rf"[-+]?\d+|{_RANGE.pattern}|{_ZERO_FRACTION.pattern}|{_SCIENTIFIC}|{_GROUPED}")
_EXPORT_AGAIN = "Export the IDs again from their source, as text."
_REASONS: dict[str | re.Pattern[str], str] = {
    _SCIENTIFIC: "is in scientific notation: a spreadsheet, or another program that took the ID for a"
    f" floating-point number, has destroyed its digits. {_EXPORT_AGAIN}",
    _ZERO_FRACTION: f"has been a floating-point number, which cannot hold so many digits. {_EXPORT_AGAIN}",
    _GROUPED: "has thousands separators, or is several numbers. Write digits alone, or give --column.",
    r"(?!\d+,\d\d?$)\d+([ ,;]+\d+)+": "is several numbers. Put one ID on each line, or save them as CSV.",
    _RANGE: "is a range, which only the set commands take. List the IDs one by one.",
    r"#UNSAVED!": "is a formula with no saved value. Open the workbook in a spreadsheet, and save it.",
    r"-[0-9]+": "is negative, and no ID is. Remove it.",
    r"(?s).*": "is not an ID, which is a whole number in the digits 0 to 9. Fix it or remove it.",
}


class BadValue(Exception):
    """Says what is wrong with a value and how to fix it, but not where it is."""

    def __init__(self, value: str, reason: str) -> None:
        super().__init__(f"{shown(value)} {reason}")


def unwrap(cell: str) -> str:
    """Removes the spaces, quotes and invisible marks around a field."""
    cell = cell.strip().strip("\ufeff\u200b\u200e\u200f\u202a\u202c\u202d")  # unseen, and pasted along
    wrapped = _WRAPPED.fullmatch(cell)
    return (wrapped[1] or wrapped[2] or "").strip() if wrapped else cell


def is_null(cell: str) -> bool:
    """Whether the field is empty, or is a common way to write a missing value."""
    return unwrap(cell).lower() in _NULLS


def is_number(cell: str) -> bool:
    """Whether it was meant as an ID or a range, though it may be damaged."""
    return bool(_NUMBER.fullmatch(unwrap(cell)[:100]))


def is_long(cell: str) -> bool:
    """Whether the field is a number too long for a count or a price, and so probably an ID."""
    return is_number(cell) and "e-" not in cell and bool(re.search(r"[eE]\+?[1-9][0-9]|(?:\d\D?){16}", cell))


class Batch:
    """IDs in file order. `as_set` allows any unsigned 64-bit value, and ranges, which include both ends."""

    def __init__(self, as_set: bool = False) -> None:
        self.as_set, self.greatest = as_set, MAX_VALUE if as_set else MAX_ID
        self.ids, self.ranges, self.nulls = array("Q"), list[tuple[int, int]](), 0

    def add_all(self, cells: Sequence[str]) -> None:
        """Calls `add` for each field, or takes them all at once if they are plain digits or NULL."""
        filled = [cell for cell in cells if cell not in {"", "NULL", "\\N"}]
        # int() alone would also take 1_000, +5 and the digits of other scripts.
        if not "".join(filled).encode(errors="replace").translate(None, b"0123456789 "):
            with suppress(ValueError):
                if max(values := list(map(int, filled))) <= self.greatest:
                    self.nulls += len(cells) - len(values)
                    return self.ids.fromlist(values)
        for cell in cells:
            self.add(cell)

    def add(self, cell: str) -> None:
        """Takes an ID, a range or a NULL. Raises BadValue for anything else."""
        text = unwrap(cell)
        if text.isdigit() and text.isascii():
            self.ids.append(self._value(text))
        elif text.lower() in _NULLS:
            self.nulls += 1
        elif self.as_set and (ends := _RANGE.fullmatch(text)):
            first, last = self._value(ends[1]), self._value(ends[2])
            if first > last:
                raise BadValue(text, "is a range that runs backwards. Put its least value first.")
            if last - first >= MAX_RANGE_VALUES:
                raise BadValue(text, f"is a range of over {MAX_RANGE_VALUES:,} values, the limit. Narrow it.")
            self.ranges.append((first, last))
        elif (whole := _ZERO_FRACTION.fullmatch(text)) and len(whole[1]) <= EXACT_DIGITS:
            self.ids.append(int(whole[1]))
        else:
            raise BadValue(text, next(why for form, why in _REASONS.items() if re.fullmatch(form, text[:99])))

    def _value(self, digits: str) -> int:
        significant = digits.lstrip("0") or "0"
        if len(significant) > 20 or int(significant) > self.greatest:
            raise BadValue(digits, f"is over {self.greatest}, the greatest ID. Check for two run together.")
        return int(significant)


class RoundingWatch:
    """Notices when every long ID looks rounded. The first ID that does not ends the work."""

    _count = _last = _zero_bits = 0
    _spreadsheet = _javascript = _double = True

    def see(self, ids: Iterable[int]) -> None:
        """Takes the next IDs."""
        for id_ in filter((10**EXACT_DIGITS).__le__, ids):
            if not (self._spreadsheet or self._javascript or self._double):
                return
            digits = str(id_).rstrip("0")
            self._spreadsheet &= len(digits) <= EXACT_DIGITS
            # JavaScript prints the fewest digits that name the same double, and pads them with zeros.
            shortest = repr(float(id_)).partition("e")[0].replace(".", "").rstrip("0")
            self._javascript &= id_ >= 10**17 and digits == shortest
            self._double &= float(id_) == id_
            if id_ % 4096:  # an idle generator's IDs may all have the sequence 0
                self._zero_bits += max(id_.bit_length() - 53, 0)
            self._count, self._last = self._count + 1, id_

    def warning(self) -> str | None:
        """What to tell the user, unless the rounding could be chance."""
        if self._count and self._spreadsheet:
            how = "ends in zeros past the 15th digit, as a spreadsheet leaves it"
        elif self._count >= 5 and self._javascript:
            how = "is rounded as JavaScript and jq round numbers"
        elif self._zero_bits >= 16 and self._double:
            how = "is rounded to a double, as in a floating-point column of pandas or SQL"
        else:
            return None
        return f"every long ID, such as {self._last}, {how}. Digits are probably lost. {_EXPORT_AGAIN}"
