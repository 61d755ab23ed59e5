"""An export of Leaf's table `leaf_alloc`: in each row, a name and its next unreserved number."""

import re
from collections.abc import Callable

from snowflaked.base.errors import UserError
from snowflaked.files.id_values import unwrap
from snowflaked.files.names import doubt
from snowflaked.files.table import MAX_TITLE_ROWS, Table, fold
from snowflaked.files.text import shown

_COLUMNS = ("maxid", "biztag")
# As a spreadsheet may show it. Three zeros are left out, since 1.000 is a thousand in much of the world.
_WHOLE = re.compile(r"([0-9]{1,19})(?:[.,]0{1,2})?")
_EXACT_DIGITS = 15  # what a spreadsheet or a float keeps of a number


class LeafAllocReader(Table):
    """Reads `biz_tag` and `max_id`. It needs a header, since `step` could be taken for `max_id`."""

    exact = False  # a description may be in any code page, and a name is ASCII

    def find_header(self, rows: list[list[str]]) -> int | None:
        """The first row that names both columns."""
        named = (set(_COLUMNS) <= set(map(_heading, row)) for row in rows[:MAX_TITLE_ROWS])
        return next((index for index, found in enumerate(named) if found), None)

    def next_numbers(self, check_name: Callable[[str], object], most: int) -> dict[str, int]:
        """Each name's `max_id`, for up to `most` names. `check_name` raises ValueError for a bad one."""
        headings = [_heading(cell) for cell in self.header or ()]
        if [headings.count(column) for column in _COLUMNS] != [1, 1]:
            raise UserError(
                f"{self.name} needs a header with one column `biz_tag` and one `max_id`. Export the result of"
                " SELECT biz_tag, max_id, step FROM leaf_alloc, with its column names."
            )
        found: dict[str, int] = {}
        # max_id first, so that the table refuses a row that is cut off inside it.
        for number, (max_id, name) in self.rows([headings.index(column) for column in _COLUMNS]):
            try:
                name = _name(name)
                check_name(name)
                if name in found:
                    raise ValueError(f"{name} is given twice. Keep the row with the higher max_id.")
                if len(found) == most:
                    raise ValueError(f"there are over {most:,} counters, which is the limit.")
                found[name] = self._max_id(name, unwrap(max_id))
            except ValueError as error:
                raise self.error(number, error) from None
        if not found:
            raise UserError(f"{self.name} has no row below its header. Check the export.")
        return found

    def _max_id(self, name: str, cell: str) -> int:
        whole = _WHOLE.fullmatch(cell)
        if not whole or (whole[1] != cell and len(whole[1]) > _EXACT_DIGITS):
            raise ValueError(
                f"the max_id of {name} is {shown(cell)}. Export it as plain digits, with no separators and no"
                " rounding."
            )
        if len(whole[1]) > _EXACT_DIGITS and not whole[1][_EXACT_DIGITS:].strip("0"):
            self.warnings.append(f"a spreadsheet may have rounded the max_id of {name} down. Check it.")
        return int(whole[1])


def _heading(cell: str) -> str:
    return re.sub(r"[\s_`-]", "", fold(cell.rpartition(".")[2]))


def _name(cell: str) -> str:
    if doubt(unwrap(cell), in_column=True):
        raise ValueError(f"the biz_tag {shown(cell)} is missing, or a spreadsheet changed it. Fix it.")
    return unwrap(cell)
