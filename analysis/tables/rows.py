"""The numeric rows of a table: a height and counts for each, with its line number."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Indices: TypeAlias = NDArray[np.intp]
Coordinates: TypeAlias = dict[str, float | str]


@dataclass(frozen=True)
class CountRows:
    """Rows in file order, with their line numbers.

    In a table of ramps, `pulses` counts a row's ramps, and a height is NaN if none was recorded.
    """

    heights: NDArray[np.float64]
    pulses: NDArray[np.int64]
    switches: NDArray[np.int64]
    times: NDArray[np.float64] | None
    lines: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, selection: NDArray[Any]) -> "CountRows":
        times = None if self.times is None else self.times[selection]
        return CountRows(
            self.heights[selection],
            self.pulses[selection],
            self.switches[selection],
            times,
            self.lines[selection],
        )
