"""Computes escape rates directly from the counts, without assuming an escape law."""

from typing import NamedTuple

import numpy as np

from jjswitch.design.fitting.goodness_of_fit import MAX_GROUP_COUNT
from jjswitch.design.model.links import Flags, Floats
from jjswitch.design.model.rows import Rows

from .trials import CLOGLOG, Trials

# A group of bins of ramps is widened until it holds this many switches. Otherwise the tail would
# show only the bins that had a switch by chance, and all of their rates would be too high.
_SWITCHES_PER_GROUP = 5
# A group with fewer switches than this gives no rate, for the same reason.
_MIN_SWITCHES = 2
# The limits of a group's width, in interquartile ranges of the highest peak.
_MIN_GROUP_WIDTH, _MAX_GROUP_WIDTH = 0.1, 1.5
# The typical increase of ln(rate) over that range.
_LOG_RATE_PER_QUARTILE_RANGE = 1.5


class MeasuredRates(NamedTuple):
    """Escape rates in 1/s at currents in amperes."""

    currents: Floats
    rates: Floats
    errors: Floats
    """The binomial standard errors of ln(rate)."""
    switches: Floats
    """The number of switches behind each rate."""


def compute_measured_rates(trials: Trials) -> MeasuredRates:
    """Return the rate at each current where some trials switched and some did not."""
    if not trials.rows.switches.any():
        return MeasuredRates(*np.empty((4, 0)))
    return _compute_ramp_rates(trials) if trials.is_ramp else _compute_pulse_rates(trials)


def _compute_pulse_rates(trials: Trials) -> MeasuredRates:
    rows = _pool_pulses(trials.rows)
    link = trials.curve_fit.estimate.counted_link if trials.curve_fit else CLOGLOG
    has_both_outcomes = (rows.switches > 0) & (rows.no_switch_counts > 0)
    rows = _select_rows(rows, has_both_outcomes)
    z = link.compute_quantiles(rows.switches / rows.pulses)
    if trials.curve_fit and link is not CLOGLOG:
        # On a plateau of the curve, the minority outcomes are miscounts and give no rate.
        fitted_z = trials.curve_fit.estimate.compute_z(rows.heights / trials.amperes_per_unit)
        both_z = np.array([z, fitted_z])
        has_weight = link.compute_weight(both_z) > CLOGLOG.compute_weight(both_z) / 2
        is_informative = has_weight[0] & has_weight[1]
        rows, z = _select_rows(rows, is_informative), z[is_informative]
    errors = (rows.pulses * link.compute_weight(z)) ** -0.5
    return MeasuredRates(rows.heights, np.exp(z) / trials.durations[0], errors, rows.switches)


def _select_rows(rows: Rows, is_selected: Flags) -> Rows:
    return Rows(*(column[is_selected] for column in rows))


def _pool_pulses(rows: Rows) -> Rows:
    """Return `rows`, pooled into intervals of equal width if many heights have few switches."""
    switching_rows = _select_rows(rows, rows.switches > 0)
    heights = switching_rows.heights
    if len(heights) <= MAX_GROUP_COUNT or np.median(switching_rows.switches) >= _SWITCHES_PER_GROUP:
        return rows
    low, high = heights[0], rows.heights[rows.no_switch_counts > 0].max(initial=heights[1])
    group_indices = np.floor((rows.heights - low) / (high - low) * MAX_GROUP_COUNT)
    sums = np.add.reduceat(
        [rows.heights * rows.pulses, rows.switches, rows.no_switch_counts],
        np.unique(group_indices, return_index=True)[1],
        axis=1,
    )
    return Rows(sums[0] / (sums[1] + sums[2]), sums[1], sums[2])


def _compute_ramp_rates(trials: Trials) -> MeasuredRates:
    """Return the rates of groups of bins, by the formula of Fulton and Dunkleberger."""
    rows, results, quartile_range = trials.rows, [], _compute_peak_quartile_range(trials)
    for group in _group_bins(trials, quartile_range):
        heights, switches, survivors = (column[group] for column in rows)
        if switches.sum() < _MIN_SWITCHES:
            continue
        hazard = np.log1p(switches / survivors).sum()
        variance = np.sum(switches / (survivors * (survivors + switches)))
        durations, switching_heights = trials.durations[group], heights[switches > 0]
        # A rising rate equals its mean over a wide group a little above the group's centre.
        width = durations.sum() * trials.ramp_rate
        offset = _LOG_RATE_PER_QUARTILE_RANGE / quartile_range * width**2 / 24
        centre = np.average(heights, weights=durations) + offset
        centre = np.clip(centre, *switching_heights[[0, -1]])
        results.append((centre, hazard / durations.sum(), variance**0.5 / hazard, switches.sum()))
    return MeasuredRates(*np.reshape(results[::-1], (-1, 4)).T)


def _compute_peak_quartile_range(trials: Trials) -> float:
    """Return twice the shortest range of currents that holds a quarter of the switches."""
    assert trials.edges is not None
    fractions = np.append(0.0, np.cumsum(trials.rows.switches)) / trials.rows.switches.sum()
    quantiles = np.interp(np.linspace(0.05, 0.95, 19), fractions, trials.edges)
    return 2 * float(np.min(quantiles[5:] - quantiles[:-5]))


def _group_bins(trials: Trials, quartile_range: float) -> list[slice]:
    """Return adjacent groups of bins in descending order. Some ramps survive each of these bins."""
    assert trials.edges is not None
    edges, (_, switches, survivors) = trials.edges, trials.rows
    cumulative_switches = np.append(0.0, np.cumsum(switches))
    total = cumulative_switches[-1]
    min_width = quartile_range * np.clip(3 / total ** (1 / 3), _MIN_GROUP_WIDTH, 1.0)
    groups, stop = [], len(switches)
    for start in reversed(range(len(switches))):
        if not survivors[start]:
            stop = start
            continue
        is_full = (
            edges[stop] - edges[start] >= min_width
            and cumulative_switches[stop] - cumulative_switches[start] >= _SWITCHES_PER_GROUP
        )
        if (
            is_full
            or start == 0
            or not survivors[start - 1]
            or edges[stop] - edges[start - 1] > _MAX_GROUP_WIDTH * quartile_range
        ):
            groups.append(slice(start, stop))
            stop = start
    return groups
