"""Chooses the values to report of ramps with one peak: the link's, or those of the counts."""

import math
from dataclasses import replace
from typing import TypeVar

import numpy as np

from jjswitch.design.fitting.result import Analysis
from jjswitch.design.model import warning_messages
from jjswitch.design.model.estimate import Estimate, ModelFree
from jjswitch.design.model.links import get_link
from jjswitch.design.model.peaks import Peak

from .binning import Ramps
from .curve_fit import RampCurve
from .likelihood import compute_z_per_log_hazard
from .statistics import QUANTILE_LEVELS, compute_distribution, compute_model_free, read_quantiles

ValuesT = TypeVar("ValuesT", Estimate, ModelFree, Peak)

# A bin is observed if at most this fraction of the ramps started above it.
_MAX_LATE_FRACTION = 0.1
# If more of the curve lies below the observed bins, mean and deviation come from the fitted curve.
_MAX_UNOBSERVED_TAIL = 0.002
_WIDTH_PER_DEVIATION = 2.563  # of Gaussian wander


def report_curve(
    ramps: Ramps, curve: RampCurve, truncated_values: ModelFree | None = None
) -> Analysis:
    """Return the analysis of `ramps`, to which `curve` was fitted.

    `truncated_values` are reported if the number of ramps without a switch is only an estimate.
    """
    estimate, is_misshapen = curve.estimate, curve.is_misshapen and not truncated_values
    observed_range = _compute_observed_range(ramps, estimate)
    counts, is_start_observed = (
        shift_to_nominal_rate(ramps, estimate),
        observed_range[0] < _MAX_UNOBSERVED_TAIL,
    )
    warned_estimate = curve.warned_estimate
    if truncated_values:
        estimate = estimate.report_values("truncated", truncated_values)
    elif is_misshapen:
        # The rate of early stops only describes the link's misfit in the lower tail.
        warned_estimate = replace(warned_estimate, false_counts=0.0, false_counts_error=0.0)
        estimate = replace(estimate, false_counts=0.0, false_counts_error=0.0)
        estimate = _report_quantiles(counts, estimate, curve.wander_error, observed_range[0])
    shape_warning = warning_messages.build_ramp_shape_warning(estimate.link)
    warnings = warning_messages.build_fit_warnings(
        warned_estimate,
        warning_messages.RAMP_WORDING,
        shape_warning if is_misshapen else None,
        observed_range,
    )

    # Wander and miscounts distort the counts, so the fitted curve replaces them, if it fits.
    is_distorted = estimate.wander or warned_estimate.missed_counts or warned_estimate.false_counts
    are_counts_usable = is_start_observed and (is_misshapen or not is_distorted)
    model_free = None
    if are_counts_usable and not truncated_values:
        model_free = compute_model_free(counts, estimate, curve.wander_error)
    # The fit's errors apply as far as the fitted curve replaces the counts.
    fitted = estimate.link_fit if is_misshapen else estimate
    quantiles = curve.compute_quantiles(QUANTILE_LEVELS)
    mean_error, relative_error = curve.wander_error, 0.0
    if not is_misshapen or observed_range[1] < 1 - _MAX_UNOBSERVED_TAIL:
        tail_error = 0.0 if are_counts_usable else curve.tail_error
        # The mean lies off the midpoint, and depends on the tails.
        line_error = float(fitted.compute_z_error(quantiles.mean())) / fitted.a
        mean_error = math.hypot(
            max(line_error, fitted.midpoint_error), tail_error * quantiles.std()
        )
        relative_error = math.hypot(fitted.width_error / fitted.width, tail_error)
    distribution = compute_distribution(
        counts if are_counts_usable else None,
        quantiles,
        ramps.switches.sum(),
        mean_error=mean_error,
        relative_error=relative_error,
    )
    return Analysis(estimate, warnings, model_free=model_free, distribution=distribution)


def add_offset_error(analysis: Analysis, error: float) -> Analysis:
    """Return `analysis` with the `error` of an offset of all heights in its midpoints and mean."""
    if not error:
        return analysis

    def widen_error(values: ValuesT) -> ValuesT:
        return replace(values, midpoint_error=math.hypot(values.midpoint_error, error))

    peaks, distribution = analysis.peaks, analysis.distribution
    return replace(
        analysis,
        estimate=widen_error(analysis.estimate),
        model_free=analysis.model_free and widen_error(analysis.model_free),
        peaks=peaks and (widen_error(peaks[0]), widen_error(peaks[1])),
        distribution=distribution
        and replace(distribution, mean_error=math.hypot(distribution.mean_error, error)),
    )


def shift_to_nominal_rate(ramps: Ramps, estimate: Estimate) -> Ramps:
    """Return `ramps` with the edges shifted from the actual ramp rate to the nominal one."""
    z_shift = math.log(ramps.speed) * compute_z_per_log_hazard(get_link(estimate.link))
    return replace(ramps, edges=ramps.edges - z_shift / estimate.a)


def _report_quantiles(
    counts: Ramps, estimate: Estimate, wander_error: float, unobserved_fraction: float
) -> Estimate:
    """Return `estimate` with the counts' own midpoint and width, or NaN where they end too soon.

    `unobserved_fraction` is the part of the fitted curve that lies below the ramps' start.
    """
    values = read_quantiles(counts, estimate, wander_error)
    if unobserved_fraction > _MAX_UNOBSERVED_TAIL:
        # The true fraction is unknown. Each 1 % of it moves both values by up to 4 % of the width.
        start_error = unobserved_fraction * estimate.width
        values = replace(
            values,
            midpoint_error=math.hypot(values.midpoint_error, start_error / 2),
            width_error=math.hypot(values.width_error, 4 * start_error),
        )
    if estimate.wander:  # The width is that of one moment. The correction's error is half of it.
        blur = _WIDTH_PER_DEVIATION * estimate.wander
        width = math.sqrt(max(values.width**2 - blur**2, values.width**2 / 16))
        error = math.hypot(values.width_error * values.width / width, (values.width - width) / 2)
        values = replace(values, width=width, width_error=error)
    reason = f"the curve does not have the {estimate.link} shape, and the ramps end below its top"
    return estimate.report_values("model-free", values, reason if math.isnan(values.width) else "")


def _compute_observed_range(ramps: Ramps, estimate: Estimate) -> tuple[float, float]:
    """Return the switching probabilities at the start of most ramps, and at the highest end."""
    first_bin = int(np.argmax(ramps.late_start_counts <= _MAX_LATE_FRACTION * ramps.total))
    heights = ramps.edges[[first_bin, np.flatnonzero(ramps.reached)[-1] + 1]]
    lowest, highest = get_link(estimate.link).probability(estimate.compute_z(heights)).tolist()
    return lowest if first_bin else 0.0, highest if ramps.ended.any() else 1.0
