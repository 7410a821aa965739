"""Sizes bursts and dwells from the bench's dead time and the junction's wander.

A dwell is the run of pulses at one height before the next change of height.
"""

import math
from collections import deque
from dataclasses import dataclass
from statistics import median_low

import numpy as np

from jjswitch.design.fitting.pulses.wander_model import Noise
from jjswitch.design.model.links import get_link
from jjswitch.design.planning.goal import Goal
from jjswitch.design.planning.plan import Burst, Plan

from .search import SEARCH_PULSES

# These affect only the run time. Check changes with the benchmarks `curves` and `wander`.
# A stage is short, and avoids changes of height, if its pulses take less time than this many.
SHORT_STAGE_CHANGES = 12
_DEFAULT_CHANGE_PULSES = 100  # The assumed cost of a change of height, until one has been measured.
# Limits on a lengthened search burst: in pulses, and as a fraction of the curve's total pulses.
_MAX_SEARCH_PULSES, _MAX_SEARCH_FRACTION = 400, 0.02
_MAX_GAP_FRACTION = 0.05  # The fraction of the time that may be lost between shortened bursts.
# These affect the run time, and the result if wander goes undetected (benchmark `wander`).
# Limits on a dwell, in multiples of a change of height. Alternating then costs 7 % to 0.7 %.
_MIN_DWELL_CHANGES, _MAX_DWELL_CHANGES = 14, 140
# These minimums keep bursts statistically useful on a bench with little dead time.
_MIN_CHANGE_PULSES, _MIN_BURST_PULSES = 15, 50
# The limit on wander's variance within a burst / the binomial variance.
_MAX_WANDER_VARIANCE_RATIO = 0.25


class DeadTime:
    """Estimates the dead times of the bench from the bursts' durations. Times are in seconds."""

    def __init__(self) -> None:
        # The median of recent bursts is used, so that one delay on the PC has no effect.
        self._new_height_times: deque[float] = deque(maxlen=9)
        self._same_height_times: deque[float] = deque(maxlen=9)
        self.height: float | None = None
        """The generator's current height."""

    def record_burst(self, burst: Burst, plan: Plan) -> float:
        """Record the dead time of `burst`. Return its duration, estimated if it has none."""
        has_changed, self.height = burst.height != self.height, burst.height
        pulsing_time = burst.pulses * (burst.period or plan.period)
        if burst.duration is None:
            return pulsing_time + has_changed * self.estimate_change_time(plan)
        (self._new_height_times if has_changed else self._same_height_times).append(
            max(burst.duration - pulsing_time, 0)
        )
        return burst.duration

    @property
    def gap(self) -> float:
        """The dead time of a burst at an unchanged height."""
        return median_low(self._same_height_times) if self._same_height_times else 0.0

    @property
    def max_gap(self) -> float:
        """An upper bound on `gap`, which is available from the first burst on."""
        return self.gap if self._same_height_times else min(self._new_height_times, default=0.0)

    def estimate_new_height_time(self, plan: Plan) -> float:
        """Return the whole dead time of a burst at a new height. One burst suffices to know it."""
        return self.estimate_change_time(plan) + self.gap

    def estimate_change_time(self, plan: Plan) -> float:
        """Return the dead time that a change of height adds to `gap`."""
        if plan.stage_cost is not None:
            return plan.stage_cost / 2
        if not self._new_height_times:
            return _DEFAULT_CHANGE_PULSES * plan.period
        return max(median_low(self._new_height_times) - self.gap, 0.0)


@dataclass(frozen=True)
class StageCosts:
    """The costs and lengths of a stage's parts, all in pulses (seconds / `plan.period`)."""

    plan: Plan
    timing: DeadTime
    goal: Goal
    noise: Noise | None

    @property
    def new_height_cost(self) -> float:
        """The dead time of a burst at a new height."""
        return self.timing.estimate_new_height_time(self.plan) / self.plan.period

    @property
    def low_cost_pulses(self) -> float:
        """A pulse count whose time is small compared with the preceding change of height."""
        return self.new_height_cost / 3

    @property
    def gap_cost(self) -> float:
        """The dead time of one more burst at the same height."""
        return self.timing.gap / self.plan.period

    @property
    def max_burst_pulses(self) -> int:
        """The longest burst in which wander is small compared with the binomial noise.

        Wander within a burst would be mistaken for width.
        """
        link, period, max_pulses = (
            get_link(self.plan.link),
            self.plan.period,
            self.plan.max_request_pulses,
        )
        min_pulses = max(_MIN_BURST_PULSES, self.timing.max_gap / _MAX_GAP_FRACTION / period)
        if self.noise is None or max_pulses <= min_pulses:
            return max_pulses
        pulses = np.geomspace(min_pulses, max_pulses, 16)
        binomial_variance = 1 / (pulses * link.compute_weight(link.optimal_points).mean())
        is_negligible = (
            self.noise.compute_variance_within(pulses * period)
            < _MAX_WANDER_VARIANCE_RATIO * binomial_variance
        )
        return round(float(pulses[is_negligible].max(initial=min_pulses)))

    def compute_search_pulses(self, total_pulses: float) -> int:
        """Return a search burst's pulses: more if dead time is long and `total_pulses` is large."""
        lengthened_pulses = min(
            self.low_cost_pulses, _MAX_SEARCH_FRACTION * total_pulses, _MAX_SEARCH_PULSES
        )
        return max(SEARCH_PULSES, int(lengthened_pulses))

    def compute_dwell_pulses(self, pulses_ahead: float = 0.0) -> float:
        """Return the pulses to fire before changing height, as of `pulses_ahead` from now."""
        if not self.plan.interleave:
            return math.inf
        link, period = get_link(self.plan.link), self.plan.period
        change_time = max(
            self.timing.estimate_new_height_time(self.plan), _MIN_CHANGE_PULSES * period
        )
        min_dwell, max_dwell = _MIN_DWELL_CHANGES * change_time, _MAX_DWELL_CHANGES * change_time
        if self.noise is None:
            # No wander has been detected, so the dwell grows with the time observed.
            return (
                min(max((self.goal.elapsed + pulses_ahead * period) / 2, min_dwell), max_dwell)
                / period
            )
        dwell_times = np.geomspace(min_dwell, max_dwell, 16)
        # The width comes from z2 - z1, which is sensitive to wander at the alternation frequency.
        binomial_noise = 2 * period * (1 / link.compute_weight(link.optimal_points)).sum()
        wander_noise = 32 / math.pi**2 * self.noise.compute_spectrum(math.pi / dwell_times)
        return (
            float(
                dwell_times[
                    np.argmin((1 + change_time / dwell_times) * (binomial_noise + wander_noise))
                ]
            )
            / period
        )

    def compute_overhead(self, pulses_ahead: float = 0.0) -> float:
        """Return dead time / pulsing time, as of `pulses_ahead` from now."""
        is_single_height = self.plan.aim == "midpoint" and not self.plan.scan
        gap_overhead = self.gap_cost / self.max_burst_pulses
        return (
            gap_overhead
            if is_single_height
            else gap_overhead + self.new_height_cost / self.compute_dwell_pulses(pulses_ahead)
        )

    def compute_affordable_pulses(self) -> float:
        """Return the pulses that the budgets allow, after deducting the changes of height."""
        reserve = self.timing.estimate_new_height_time(self.plan) * (
            1 if self.plan.interleave else 2
        )
        return self.goal.compute_affordable_pulses(reserve, self.compute_overhead())
