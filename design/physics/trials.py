"""Converts pulses and ramps to one form for the escape fit: rows of binomial trials.

A trial is one pulse, or the passage of one ramp through one bin of heights. It switches with the
probability 1 - exp(-exp(z)), where exp(z) is the decrease of the shot's log survival in the trial.
Miscounts are the detector's false counts and missed counts.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jjswitch.design.fitting.pulses.analysis import analyse
from jjswitch.design.fitting.pulses.model_free import merge_adjacent_rows
from jjswitch.design.fitting.ramps.analysis import analyse_ramps, clean_ramps
from jjswitch.design.fitting.ramps.binning import Ramps
from jjswitch.design.fitting.result import Analysis
from jjswitch.design.model.estimate import Estimate
from jjswitch.design.model.links import Flags, Floats, get_link
from jjswitch.design.model.rows import NoEstimate, Rows

from .survival import LogRate, LogSurvival, build_pulse_survival, build_ramp_survival

CLOGLOG = get_link("cloglog")
# Above this number of distinct heights, those within 1/500 of the curve's width are pooled. This
# saves time and loses no precision.
_MAX_HEIGHTS_PER_WIDTH = 500
# A bin of ramps is used only if the detector would count more than the first fraction of its ramps,
# and its cumulative switching probability is at least the second value times that of a false count.
# Within these limits, miscounts change an escape rate by much less than its error.
_MIN_DETECTED_FRACTION, _MIN_RATIO_TO_FALSE_COUNTS = 0.8, 3.0
_MIN_HAZARD = 1e-300


class Trials(NamedTuple):
    """The trials of one curve."""

    rows: Rows
    """The counts, with heights in amperes in ascending order. A bin's height is its centre."""
    build_survival: Callable[[LogRate], LogSurvival]
    """Returns the log survival of this curve's shots under an escape law."""
    durations: Floats
    """For each row, the seconds that a trial lasts."""
    curve_fit: Analysis | None
    """The cloglog fit of the switching curve, if there is one."""
    amperes_per_unit: float
    """The current in amperes for one unit of height in `curve_fit`."""
    ramp_rate: float = 0.0
    """The ramp rate in amperes per second; 0 for pulses."""
    edges: Floats | None = None
    """For ramps, the edges of the adjacent bins that the rows represent, in amperes."""

    @property
    def is_ramp(self) -> bool:
        return self.ramp_rate > 0

    def has_warning(self, *codes: str) -> bool:
        return self.curve_fit is not None and any(
            warning.code in codes for warning in self.curve_fit.warnings
        )

    def compute_z(self, survival: LogSurvival, offset: float) -> Floats:
        """Return each row's z, if the recorded currents are too high by `offset` amperes."""
        if self.edges is None:
            hazards = -survival(self.rows.heights - offset)
        else:
            log_survivals = survival(self.edges - offset)
            hazards = log_survivals[:-1] - log_survivals[1:]
        return np.log(np.maximum(hazards, _MIN_HAZARD))

    def compute_apparent_rates(self, survival: LogSurvival, currents: Floats) -> Floats:
        """Return the escape rates that the counts would show, at closely spaced `currents`."""
        hazards = -survival(currents)
        if self.is_ramp:
            return np.asarray(self.ramp_rate * hazards * np.gradient(np.log(hazards), currents))
        return np.asarray(hazards / self.durations[0])


@dataclass(frozen=True)
class PulseData:
    """The counts of one switching curve, from flat pulses of one width in seconds."""

    heights: ArrayLike
    pulses: ArrayLike
    switches: ArrayLike
    width: float
    _: KW_ONLY
    amperes: float = 1.0
    """The current for one unit of height."""
    times: ArrayLike | None = None
    hold_level: float = 0.0
    hold_time: float = 0.0
    fitted: Analysis | None = None
    """A cloglog fit of these rows, which gives outliers, wander and miscounts. Computed if None."""

    def trials(self, plain: bool) -> Trials:
        """Return the counts as binomial trials. With `plain`, outliers are not removed."""
        require_positive(width=self.width, amperes=self.amperes)
        rows = Rows.from_columns(self.heights, self.pulses, self.switches)
        curve_fit = None if plain else self.fitted
        if not (plain or curve_fit):
            # A single height gives no curve, but counts in a fit of several pulse widths.
            with suppress(NoEstimate):
                curve_fit = analyse(rows.heights, rows.pulses, rows.switches, times=self.times)
        if curve_fit and curve_fit.strays:
            rows = rows.exclude_rows(np.isin(np.arange(len(rows.heights)), curve_fit.strays))
        rows = rows.merge_by_height()
        if curve_fit and len(rows.heights) > _MAX_HEIGHTS_PER_WIDTH:
            rows = merge_adjacent_rows(
                rows, curve_fit.estimate.fitted_width / _MAX_HEIGHTS_PER_WIDTH, math.inf
            )
        build_survival = partial(
            build_pulse_survival,
            width=self.width,
            hold_level=self.hold_level,
            hold_time=self.hold_time,
        )
        rows = rows._replace(heights=rows.heights * self.amperes)
        durations = np.full(len(rows.heights), self.width)
        return Trials(rows, build_survival, durations, curve_fit, self.amperes)


@dataclass(frozen=True)
class RampData:
    """Ramps that rose from zero at `rate` amperes a second."""

    ramps: Ramps
    rate: float
    _: KW_ONLY
    amperes: float = 1.0
    """The current for one unit of height."""
    delay: float = 0.0
    """The delay of the detection that the heights are already corrected for."""
    fitted: Analysis | None = None
    """A cloglog fit of these ramps, which gives wander and miscounts. Computed if None."""

    def trials(self, plain: bool) -> Trials:
        """Return each bin as binomial trials. With `plain`, no ramp or bin is removed."""
        require_positive(rate=self.rate, amperes=self.amperes)
        curve_fit = None if plain else self.fitted
        if not (plain or curve_fit):
            # Ramps that determine no curve still give escape rates.
            with suppress(NoEstimate):
                curve_fit = analyse_ramps(self.ramps)
        ramps = self.ramps if plain else clean_ramps(self.ramps)
        # The first trial is the rise from zero to the first bin edge, in which no ramp switched.
        edges = np.append(min(ramps.edges[0], 0.0), ramps.edges)
        switches, reached = np.append(0.0, ramps.switches), ramps.reached
        trial_counts = np.append(reached[0], reached)
        is_used = (np.diff(edges) > 0) & (trial_counts > 0)
        if curve_fit:
            detected_fractions, is_usable = _compute_miscount_correction(curve_fit.estimate, edges)
            trial_counts = trial_counts * detected_fractions
            is_used &= is_usable
        no_switch_counts = np.maximum(trial_counts - switches, 0.0)
        used_indices = np.flatnonzero(is_used)
        first, stop = (used_indices[0], used_indices[-1] + 1) if is_used.any() else (0, 0)
        edges, ramp_rate = edges[first : stop + 1] * self.amperes, self.rate * ramps.speed
        counts = ((column * is_used)[first:stop] for column in (switches, no_switch_counts))
        return Trials(
            Rows((edges[:-1] + edges[1:]) / 2, *counts),
            partial(build_ramp_survival, ramp_rate=ramp_rate),
            np.diff(edges) / ramp_rate,
            curve_fit,
            self.amperes,
            ramp_rate,
            edges,
        )


def _compute_miscount_correction(estimate: Estimate, edges: Floats) -> tuple[Floats, Flags]:
    """Return each bin's fraction of ramps whose switch is detectable, and a mask of usable bins.

    The other ramps in a bin have already switched, and the detector missed them.
    """
    switch_probabilities = CLOGLOG.probability(estimate.compute_z(edges))
    miss_probability = estimate.missed_counts
    detectable_fractions = (1 - miss_probability) * (1 - switch_probabilities[:-1])
    detected_fractions = (
        detectable_fractions / (detectable_fractions + miss_probability)
        if miss_probability
        else np.ones(len(detectable_fractions))
    )
    return detected_fractions, (detected_fractions > _MIN_DETECTED_FRACTION) & (
        switch_probabilities[1:] >= _MIN_RATIO_TO_FALSE_COUNTS * estimate.false_counts
    )


def require_positive(**numbers: float) -> None:
    """Raise ValueError unless the value of every keyword is positive and finite."""
    for name, number in numbers.items():
        if not 0 < number < math.inf:
            raise ValueError(f"{name} must be a positive number, got {number}")
