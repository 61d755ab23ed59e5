"""How an ID is packed: `(ms - epoch) | datacenter | worker | sequence`, from the top bit down, sign aside."""

from dataclasses import dataclass
from typing import NamedTuple

from snowflaked.errors import UserError

MAX_ID = 2**63 - 1


class Slot(NamedTuple):
    datacenter_id: int
    worker_id: int

    def __str__(self) -> str:
        return f"{self.datacenter_id}-{self.worker_id}"

    @classmethod
    def parse(cls, text: str) -> "Slot":
        """The reverse of `str`. Raises ValueError."""
        datacenter, worker = text.split("-")
        return cls(int(datacenter), int(worker))


class Parts(NamedTuple):
    timestamp_ms: int
    datacenter_id: int
    worker_id: int
    sequence: int

    @property
    def slot(self) -> Slot:
        return Slot(self.datacenter_id, self.worker_id)


@dataclass(frozen=True)
class Layout:
    epoch_ms: int = 1288834974657
    datacenter_bits: int = 5
    worker_bits: int = 5
    sequence_bits: int = 12

    def __post_init__(self) -> None:
        if not (0 <= self.datacenter_bits <= 16 and 0 <= self.worker_bits <= 16):
            raise UserError("--datacenter-bits and --worker-bits must each be from 0 to 16.")
        if not 2 <= self.sequence_bits <= 20:
            raise UserError("--sequence-bits must be from 2 to 20.")
        if self.time_shift > 28:
            raise UserError(
                f"The three bit widths add up to {self.time_shift}, which leaves the time less than a year."
                " Make --datacenter-bits, --worker-bits and --sequence-bits 28 or less in all."
            )
        if abs(self.epoch_ms) >= 2**47:
            raise UserError(f"--epoch-ms {self.epoch_ms} is millennia away. Give milliseconds since 1970.")

    def __str__(self) -> str:
        return (
            f"--epoch-ms {self.epoch_ms} --datacenter-bits {self.datacenter_bits}"
            f" --worker-bits {self.worker_bits} --sequence-bits {self.sequence_bits}"
        )

    @property
    def time_shift(self) -> int:
        return self.datacenter_bits + self.worker_bits + self.sequence_bits

    @property
    def last_ms(self) -> int:
        """The last millisecond that fits."""
        return self.epoch_ms + (MAX_ID >> self.time_shift)

    def compose(self, timestamp_ms: int, slot: Slot, sequence: int) -> int:
        place = slot.datacenter_id << self.worker_bits | slot.worker_id
        return (timestamp_ms - self.epoch_ms) << self.time_shift | place << self.sequence_bits | sequence

    def decompose(self, id_: int) -> Parts:
        rest, sequence = divmod(id_, 1 << self.sequence_bits)
        rest, worker_id = divmod(rest, 1 << self.worker_bits)
        elapsed_ms, datacenter_id = divmod(rest, 1 << self.datacenter_bits)
        return Parts(self.epoch_ms + elapsed_ms, datacenter_id, worker_id, sequence)

    def bounds(self, from_ms: int, to_ms: int) -> tuple[int, int]:
        """The least and greatest ID of any slot in a span that includes both its ends, cut to the layout."""
        least = (from_ms - self.epoch_ms) << self.time_shift
        greatest = ((to_ms + 1 - self.epoch_ms) << self.time_shift) - 1
        return max(least, 0), min(greatest, MAX_ID)


NAMED_LAYOUTS = {
    "snowflaked": Layout(),
    "twitter": Layout(),
    "discord": Layout(epoch_ms=1420070400000),
    "leaf": Layout(datacenter_bits=0, worker_bits=10),
}
