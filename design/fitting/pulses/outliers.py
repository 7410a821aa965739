"""Finds outliers: rows with missed or false counts far out in the tails, where one biases the fit.

The curve is fitted once as a mixture with a small rate of miscounts, by expectation-maximisation.
The *rare* outcome is a switch in the lower tail, and no switch in the upper tail. A row with a few
rare outcomes is an outlier if their number has a Poisson p-value below 0.2 %, given the expected
number in all rows at least that far out. That is roughly the false-positive rate for each tail.
z is the argument of the link, P(switch) = F(z).
"""

from contextlib import suppress

import numpy as np
import scipy

from jjswitch.design.model.estimate import Estimate
from jjswitch.design.model.links import Flags, Floats, Link
from jjswitch.design.model.rows import NoEstimate, Rows

from .evidence import MAX_PLATEAU_PROBABILITY, compute_outcome_probabilities
from .mle import fit_rows

# These thresholds affect results. Check changes with the benchmarks `curves` and `miscounts`.
# The rate of miscounts in the mixture. It is used only to find outliers, and not in the final fit.
_MISCOUNT_RATE = 1e-3
# An outcome may be a miscount if a row has it at most 2 times, or in at most 10 % of its pulses.
_MAX_SUSPECT_COUNT = 2
_MAX_SUSPECT_FRACTION = 0.1
# An outcome with at least this probability on the plain fit is not an outlier on any other fit.
_MAX_OUTLIER_PROBABILITY = 0.02
_OUTLIER_P_VALUE = 2e-3
# The mixture fit has converged when the slope changes by less than this fraction of its error.
_SLOPE_TOLERANCE = 0.02
# A row is isolated from the curve if the adjacent inner rows have no rare outcomes, although at
# this row's rate they would be expected to have at least this many.
_MIN_GAP_EXPECTED_COUNT = 9
# An empty row is a certain dropout if the median of this many rows at the nearest heights predicts
# this many switches. Fewer dropouts than the minimum are left to the tests of single rows.
_NEIGHBOUR_COUNT, _MIN_DROPOUT_EXPECTED_COUNT = 15, 12
_MIN_DROPOUT_COUNT, _MAX_DROPOUT_FRACTION = 4, 0.2
# Wander also gives rows with a few switches, below this fraction of the prediction. Dropouts must
# outnumber those by this factor.
_LOW_COUNT_FRACTION, _MIN_DROPOUT_EXCESS = 0.2, 5


def find_outliers(rows: Rows, link: Link, plain_estimate: Estimate) -> Flags:
    """Mark the rows with a few counts that the curve through all the others cannot explain."""
    initial_estimates, z = [plain_estimate], plain_estimate.compute_z(rows.heights)
    # With few data, an outlier can distort the fit until it looks consistent. So also start from
    # fits without the outermost rare outcome of each tail.
    for outward_z, rare_counts in ((-z, rows.switches), (z, rows.no_switch_counts)):
        outermost_index = np.argmax(np.where(rare_counts > 0, outward_z, -np.inf))
        if rare_counts[outermost_index] <= _MAX_SUSPECT_COUNT:
            other_rows = Rows(*(np.delete(column, outermost_index) for column in rows))
            with suppress(NoEstimate):
                initial_estimates.append(fit_rows(other_rows, link, plain_estimate))
    is_suspect = np.array(_get_suspect_counts(rows)) > 0
    if (
        len(initial_estimates) == 1
        and not (
            np.array(compute_outcome_probabilities(link, z))[is_suspect] < _MAX_OUTLIER_PROBABILITY
        ).any()
    ):
        return np.zeros(len(z), dtype=bool)
    _, z = max(
        (_fit_mixture(rows, link, start) for start in initial_estimates),
        key=lambda mixture_fit: mixture_fit[0],
    )
    return mark_improbable_rows(rows, link, z)


def find_dropouts(rows: Rows) -> Flags:
    """Mark the rows of a long table in which the counter saw no switch at all, although it should.

    The test compares rows at similar heights, and so holds for any shape of the curve.
    """
    pulses, is_empty = rows.pulses, rows.switches == 0
    no_dropouts = np.zeros(len(pulses), dtype=bool)
    if len(pulses) < 2 * _NEIGHBOUR_COUNT or is_empty.sum() < _MIN_DROPOUT_COUNT:
        return no_dropouts
    order, fractions = np.argsort(rows.heights, kind="stable"), np.empty(len(pulses))
    fractions[order] = scipy.ndimage.median_filter(
        (rows.switches / np.maximum(pulses, 1))[order], _NEIGHBOUR_COUNT, mode="mirror"
    )
    is_testable = pulses * fractions >= _MIN_DROPOUT_EXPECTED_COUNT
    is_low = is_testable & (rows.switches < _LOW_COUNT_FRACTION * pulses * fractions)
    dropout_count, low_count = (is_low & is_empty).sum(), (is_low & ~is_empty).sum()
    min_count = max(_MIN_DROPOUT_COUNT, _MIN_DROPOUT_EXCESS * low_count)
    if not min_count <= dropout_count <= _MAX_DROPOUT_FRACTION * is_testable.sum():
        return no_dropouts
    # Lower on the curve, an empty row is a dropout if chance explains it less well than their rate.
    is_dropout: Flags = is_empty & ((1 - fractions) ** pulses < dropout_count / is_testable.sum())
    return is_dropout


def _fit_mixture(rows: Rows, link: Link, estimate: Estimate) -> tuple[float, Floats]:
    """Fit the mixture with miscounts, and return its log-likelihood and each row's z."""
    suspect_counts = np.array(_get_suspect_counts(rows))
    counts = np.array(rows[1:])
    # Expectation-maximisation: each suspect count is weighted by the probability that it is real.
    for _ in range(20):
        probabilities = np.array(
            compute_outcome_probabilities(link, estimate.compute_z(rows.heights))
        )
        true_counts = counts - suspect_counts * (_MISCOUNT_RATE / (probabilities + _MISCOUNT_RATE))
        previous_estimate = estimate
        try:
            estimate = fit_rows(Rows(rows.heights, *true_counts), link, estimate)
        except NoEstimate:
            break
        if abs(estimate.a - previous_estimate.a) < _SLOPE_TOLERANCE * estimate.a_error:
            break
    z = estimate.compute_z(rows.heights)
    probabilities = np.array(compute_outcome_probabilities(link, z))
    return float(np.sum(counts * np.log(probabilities + _MISCOUNT_RATE))), z


def mark_improbable_rows(
    rows: Rows, link: Link, z: Floats, z_tolerance: Floats | float = 0.0
) -> Flags:
    """Mark the rows whose few rare outcomes are too many for every z within `z_tolerance`."""
    outcome_probabilities = (
        np.exp(link.compute_terms(z + z_tolerance)[0].log_probability),
        np.exp(link.compute_terms(z - z_tolerance)[1].log_probability),
    )
    is_outlier = np.zeros(len(z), dtype=bool)
    for suspect_counts, probabilities in zip(
        _get_suspect_counts(rows), outcome_probabilities, strict=True
    ):
        tail_indices = np.flatnonzero(probabilities < MAX_PLATEAU_PROBABILITY)
        tail_indices = tail_indices[np.argsort(probabilities[tail_indices], kind="stable")]
        # Summing all rows at least this far out keeps false positives rare in long tables.
        expected = np.cumsum(rows.pulses[tail_indices] * probabilities[tail_indices])
        observed = suspect_counts[tail_indices]
        p_values = scipy.special.gammainc(np.maximum(observed, 1), expected)
        is_outlier[tail_indices] |= (observed > 0) & (p_values < _OUTLIER_P_VALUE)
    return is_outlier


def mark_contiguous_rows(rows: Rows, z: Floats) -> Flags:
    """Mark the rows that could belong to the tail of a curve with another shape.

    These are the rows that no gap without rare outcomes isolates from the curve.
    """
    distinct_z, z_indices = np.unique(z, return_inverse=True)
    pulses, switches, no_switch_counts = (
        np.bincount(z_indices, column).astype(float) for column in (rows.pulses, *rows[1:])
    )
    is_contiguous_above = _mark_contiguous_heights(pulses, no_switch_counts)
    is_contiguous_below = _mark_contiguous_heights(pulses[::-1], switches[::-1])[::-1]
    return np.where(distinct_z > 0, is_contiguous_above, is_contiguous_below)[z_indices]


def _mark_contiguous_heights(pulses: Floats, rare_counts: Floats) -> Flags:
    """Mark the heights that are not isolated. Both arrays are ordered from the midpoint outward."""
    inner_pulses = np.cumsum(pulses) - pulses
    pulses_to_last_rare = np.maximum.accumulate(
        np.where(rare_counts > 0, inner_pulses + pulses, 0.0)
    )
    gap_pulses = inner_pulses - np.concatenate([[0.0], pulses_to_last_rare[:-1]])
    is_contiguous: Flags = rare_counts * gap_pulses < _MIN_GAP_EXPECTED_COUNT * pulses
    return is_contiguous


def _get_suspect_counts(rows: Rows) -> tuple[Floats, Floats]:
    """Return each row's switch and no-switch counts if few enough to be miscounts, or else 0."""
    max_counts = np.maximum(_MAX_SUSPECT_COUNT, _MAX_SUSPECT_FRACTION * rows.pulses)
    return rows.switches * (rows.switches <= max_counts), rows.no_switch_counts * (
        rows.no_switch_counts <= max_counts
    )
