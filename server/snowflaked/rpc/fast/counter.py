"""`get_counter_ids` for one number, in the binary protocol."""

from snowflaked.counters.record import check_name
from snowflaked.rpc.fast.one_number import BinaryOneNumber, text_field
from snowflaked_client._common.useragent import check_useragent

_ONE = b"\x08\0\3\0\0\0\1\0"  # the count, and the end of the arguments


class BinaryCounter(BinaryOneNumber[tuple[str, str]]):
    """Answers `get_counter_ids`. A caller is a useragent and a counter."""

    _RESULT = b"\x0f\0\0\x0a\0\0\0\1"  # a list of one i64, with the number 0

    def _parse(self, body: bytes) -> tuple[str, str] | None:
        useragent = body[7 : 7 + int.from_bytes(body[3:7])]
        counter = body[len(useragent) + 14 : -len(_ONE)]
        if body != text_field(1, useragent) + text_field(2, counter) + _ONE:
            return None
        return check_useragent(useragent.decode("latin-1")), check_name(counter.decode("latin-1"))

    def _size(self, buffer: bytes | bytearray, at: int) -> int:
        counter_at = self._body_at + 14 + buffer[at + self._body_at + 6]
        return counter_at + buffer[at + counter_at - 1] + len(_ONE)
