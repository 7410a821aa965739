"""The bursts of one curve as arrays. A burst is a series of pulses of one height.

Each burst has a role in the fit: fitted, excluded as an outlier (`stray` in exports), or unused.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jjswitch.design.model.links import Floats
from jjswitch.records.store import BurstRow, FitRange

ROLES = ("fitted", "stray", "unused")
FITTED, OUTLIER, UNUSED = range(len(ROLES))

BurstArray: TypeAlias = NDArray[np.void]
_BURST_DTYPE = np.dtype(
    [("number", "i8"), ("is_check", "?")]
    + [(name, "f8") for name in ("time", "height", "pulses", "switches")]
)


def build_burst_array(bursts: Sequence[BurstRow]) -> BurstArray:
    rows = (
        (
            burst.number,
            burst.kind == "check",
            burst.time,
            burst.height,
            burst.pulses,
            burst.switches,
        )
        for burst in bursts
    )
    return np.fromiter(rows, _BURST_DTYPE, len(bursts))


class Counts(NamedTuple):
    """The bursts of pulses of one curve, in time order. `roles` holds indices into ROLES."""

    heights: Floats
    pulses: Floats
    switches: Floats
    times: Floats
    roles: NDArray[Any]

    @classmethod
    def from_bursts(cls, bursts: BurstArray, fit_range: FitRange) -> Self:
        numbers, stop = bursts["number"], np.inf if fit_range.stop is None else fit_range.stop
        roles = np.where(np.isin(numbers, list(fit_range.outlier_numbers)), OUTLIER, FITTED)
        roles[bursts["is_check"] | (numbers < fit_range.first) | (numbers >= stop)] = UNUSED
        return cls(bursts["height"], bursts["pulses"], bursts["switches"], bursts["time"], roles)

    @classmethod
    def from_columns(
        cls,
        heights: ArrayLike,
        pulses: ArrayLike,
        switches: ArrayLike,
        outlier_indices: Sequence[int],
        times: ArrayLike | None = None,
    ) -> Self:
        """`outlier_indices` index the rows. `times` defaults to the cumulative pulse count."""
        heights, pulses, switches = (
            np.asarray(column, dtype=float) for column in (heights, pulses, switches)
        )
        roles = np.full(len(heights), FITTED)
        roles[list(outlier_indices)] = OUTLIER
        row_times = np.cumsum(pulses) if times is None else np.asarray(times, dtype=float)
        order = np.argsort(row_times, kind="stable")
        return cls(heights, pulses, switches, row_times, roles).select_rows(
            order[pulses[order] > 0]
        )

    def select_rows(self, selection: NDArray[Any]) -> Self:
        """Return the rows that `selection`, a mask or an array of indices, selects."""
        return type(self)(*(column[selection] for column in self))
