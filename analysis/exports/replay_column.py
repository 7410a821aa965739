"""The column `replay` of the CSV exports, with which `fit` gives the numbers of the run itself.

The first row of each point holds JSON in Base64, which has no character that CSV would quote.
"""

import base64
import math
import zlib
from collections.abc import Sequence
from typing import Self

from jjswitch.analysis.curves.run_replay import ReplaySettings
from jjswitch.design import Burst
from jjswitch.records.models import Record

REPLAY_COLUMN = "replay"
TIME_COLUMNS = ("duration", "waited")
LAG_COLUMNS = ("lag", "lag_error")
"""Only the shots of a scope's or a card's ramps have these."""
BURST_DETAIL_COLUMNS = (*TIME_COLUMNS, *LAG_COLUMNS)
"""The columns that describe a burst, and follow the coordinates."""


class ReplayCell(Record):
    """The content of one cell: a point's settings, and what shows whether its rows were edited."""

    settings: ReplaySettings
    point_count: int
    """The number of the run's points that have bursts."""
    count_checksum: int
    height_sum: float

    @classmethod
    def decode(cls, text: str) -> Self:
        """Raises ValueError if `text` is not the result of `encode`."""
        return cls.model_validate_json(base64.b64decode(text, validate=True))

    def encode(self) -> str:
        return base64.b64encode(self.model_dump_json().encode()).decode()

    def matches_bursts(self, bursts: Sequence[Burst], used_flags: Sequence[bool]) -> bool:
        """Return whether these are the exported bursts. A spreadsheet may have rounded heights."""
        return self.count_checksum == compute_count_checksum(bursts, used_flags) and math.isclose(
            self.height_sum, sum(burst.height for burst in bursts), rel_tol=1e-7
        )


def compute_count_checksum(bursts: Sequence[Burst], used_flags: Sequence[bool]) -> int:
    counts = (
        f"{burst.pulses} {burst.switches} {is_used:d}"
        for burst, is_used in zip(bursts, used_flags, strict=True)
    )
    return zlib.crc32(",".join(counts).encode())
