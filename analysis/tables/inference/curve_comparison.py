"""Fits the parts of a table, and classifies how much their curves differ."""

import math
from collections.abc import Sequence
from enum import IntEnum
from statistics import median
from typing import NamedTuple

import numpy as np

from jjswitch import design
from jjswitch.analysis.tables.curve_builder.ramp_rows import build_ramps
from jjswitch.analysis.tables.rows import CountRows
from jjswitch.analysis.tables.schema import Kind
from jjswitch.design.fitting.ramps.analysis import fit_ramps
from jjswitch.design.model.links import Floats

_INTERVAL_HALF_WIDTH = 3.0  # in standard errors
# A gap of this fraction of the width is more than wander explains.
_MIN_LARGE_GAP = 0.25
_MIN_SHOT_COUNT = 8
_LINK = "logit"  # of the three, the least sensitive to a miscount


class Difference(IntEnum):
    NONE = 0
    SIGNIFICANT = 1
    LARGE = 2


class Location(NamedTuple):
    """An interval for a part's midpoint, and its width if the part determines one."""

    low: float = -math.inf
    high: float = math.inf
    width: float | None = None
    width_error: float = 0.0

    @property
    def holds_curve(self) -> bool:
        return math.isfinite(self.high - self.low)


def locate_midpoint(rows: CountRows, kind: Kind) -> Location:
    if kind != "pulses" and rows.switches.sum() < _MIN_SHOT_COUNT:
        return Location()
    try:
        if kind != "pulses":
            return _build_location(fit_ramps(build_ramps(rows, kind), _LINK))
        estimate = design.fit(rows.heights, rows.pulses, rows.switches, _LINK)
    except design.NoEstimate:
        return _bracket_midpoint(rows) if kind == "pulses" else Location()
    below = rows.heights[rows.heights <= estimate.midpoint].max(initial=-math.inf)
    above = rows.heights[rows.heights >= estimate.midpoint].min(initial=math.inf)
    if estimate.width_error > estimate.width / 2 or not math.isfinite(above - below):
        return _bracket_midpoint(rows)
    location = _build_location(estimate)
    if min(estimate.midpoint - below, above - estimate.midpoint) < estimate.width / 2:
        return location
    # So far from any height, the midpoint depends on the link more than on the counts.
    return location._replace(low=min(below, location.low), high=max(above, location.high))


def compare_locations(locations: Sequence[Location], compare_widths: bool) -> Difference:
    """Return how far the two most different curves lie apart, beyond their errors."""
    if len(locations) < 2:
        return Difference.NONE
    gap = max(location.low for location in locations) - min(location.high for location in locations)
    widths = [(location.width, location.width_error) for location in locations if location.width]
    if not widths:
        return Difference.LARGE if gap > 0 else Difference.NONE
    gap /= median(width for width, _ in widths)
    if compare_widths:
        gap = max(
            gap,
            _compute_gap(
                np.log([curve_width for curve_width, _ in widths]),
                np.array(
                    [curve_width_error / curve_width for curve_width, curve_width_error in widths]
                ),
            ),
        )
    return _classify_gap(gap, len(locations))


def compare_switch_fractions(parts: Sequence[CountRows]) -> Difference:
    """Compare parts with equal heights by their switched fractions, which needs no fit."""
    switches = np.array([part.switches.sum() for part in parts]) + 0.5
    non_switches = np.array([part.pulses.sum() for part in parts]) + 1 - switches
    gap = _compute_gap(np.log(switches / non_switches), np.sqrt(1 / switches + 1 / non_switches))
    return _classify_gap(gap / design.get_link(_LINK).span, len(parts))


def _compute_gap(values: Floats, errors: Floats) -> float:
    return float(
        (values - _INTERVAL_HALF_WIDTH * errors).max()
        - (values + _INTERVAL_HALF_WIDTH * errors).min()
    )


def _classify_gap(gap: float, curve_count: int) -> Difference:
    """`gap` is in widths. Wander spreads many curves further than it does two."""
    if gap > _MIN_LARGE_GAP * (1 + math.log(curve_count / 2) / 2):
        return Difference.LARGE
    return Difference.SIGNIFICANT if gap > 0 else Difference.NONE


def _bracket_midpoint(rows: CountRows) -> Location:
    """Locate a rising curve without a fit, from the heights that are clearly on one side of it."""
    rows = rows.take(rows.heights.argsort())
    # Neighbouring rows are pooled until they have enough pulses to be significant.
    batches = (np.cumsum(rows.pulses) - rows.pulses) // (2 * _MIN_SHOT_COUNT)
    starts = np.flatnonzero(np.diff(batches, prepend=-1))
    pulses, switches = np.add.reduceat([rows.pulses, rows.switches], starts, axis=1)
    excess = (2 * switches - pulses) / np.sqrt(pulses)  # over one half, in standard errors
    low = rows.heights[starts][excess < -_INTERVAL_HALF_WIDTH].max(initial=-math.inf)
    high = np.maximum.reduceat(rows.heights, starts)[excess > _INTERVAL_HALF_WIDTH].min(
        initial=math.inf
    )
    return Location(low, high) if low <= high else Location()


def _build_location(estimate: design.Estimate) -> Location:
    # Widen the errors of an imprecise fit, since they are uncertain too.
    error_factor = 1 + 10 * (estimate.width_error / estimate.width) ** 2
    half_width, midpoint = (
        _INTERVAL_HALF_WIDTH * error_factor * estimate.midpoint_error,
        estimate.midpoint,
    )
    width_error = error_factor * estimate.width_error
    return Location(midpoint - half_width, midpoint + half_width, estimate.width, width_error)
