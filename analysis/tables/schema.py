"""`TableSchema`: every decision that is needed to turn a table's columns into curves."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

Kind: TypeAlias = Literal["pulses", "ramps", "histogram"]
GroupKey: TypeAlias = int | Literal["blocks", "scans"]
"""A column's index, the blocks between empty lines, or the scans of the heights."""


@dataclass(frozen=True)
class WideLayout:
    """A table with a column for each curve or sweep. Those columns are stacked into one.

    The stacked table has `shared_indices`, then the stacked values, then the labels if any.
    """

    role: str
    """What the stacked columns hold: "height", "switches", "probability" or "voltage"."""
    value_title: str
    label_title: str | None
    """None if the columns are the sweeps of one curve."""
    labels: Mapping[int, str]
    """By column index."""
    row_counts: Mapping[int, int]
    """How many rows of each column are stacked, by column index."""
    shared_indices: tuple[int, ...]
    """The other columns, which are repeated for each stacked column."""


@dataclass(frozen=True)
class SweepLayout:
    """Raw sweeps. Each becomes one row, with its height and its outcome in these two columns."""

    current_index: int
    voltage_index: int
    threshold: float
    current_falls: bool = False
    """Whether the current is a reading that falls when the junction switches."""


class Staircase(NamedTuple):
    """The heights of a staircase ramp, which are origin + n * step for whole n."""

    origin: float
    step: float


@dataclass(frozen=True)
class TableSchema:
    """Column indices, except those within `wide`, refer to the table after stacking."""

    kind: Kind
    roles: Mapping[str, int]
    """The column index of "height", and of any of "pulses", "switches", "non-switches",
    "probability", "frequency" (how many shots had the row's outcome), "upper edge" and "time"."""
    wide: WideLayout | None = None
    sweeps: SweepLayout | None = None
    measured_row_count: int | None = None
    """If set, the later rows were never measured, and are left out."""
    unit: str = ""
    repeats: int | None = None
    """The pulses in every row, or the ramps of each curve."""
    probability_scale: int = 1
    """1 for fractions, and 100 for per cent."""
    bin_anchor: str = "centre"
    """What a histogram's heights are of its bins: "left", "centre" or "right". It is "" if nothing
    says which, and they are then taken for centres."""
    histogram_scales: tuple[float, ...] = ()
    """For each normalised histogram in the table, the value that stands for all its ramps."""
    uses_times: bool = False
    by_polarity: bool = False
    """Whether negative heights make curves of their own."""
    group_keys: tuple[GroupKey, ...] = ()
    staircases: Mapping[int, Staircase] = field(default_factory=dict)
    """By point, for the curves whose heights are rounded to steps."""
    point: int | None = None
    """The only curve to build, if set."""
