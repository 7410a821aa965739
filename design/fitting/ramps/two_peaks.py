"""The analysis of ramps with two peaks. It adds what the ramps' order shows to `fitting.peaks`.

A state may last for several ramps, which makes the peaks' fractions less certain. And both peaks
may wander together.
"""

import math
from dataclasses import replace

import numpy as np

from jjswitch.design.fitting.peaks import MIN_PEAK_GAIN, PeakFit, find_peaks, report_peaks
from jjswitch.design.fitting.result import Analysis
from jjswitch.design.fitting.survival import Trials
from jjswitch.design.model import warning_messages
from jjswitch.design.model.links import Floats, Link

from .binning import Ramps
from .blocks import GROUP_SIZE, Blocks
from .curve_fit import RampCurve
from .likelihood import compute_z_per_log_hazard
from .statistics import QUANTILE_LEVELS, compute_distribution, compute_model_free
from .wander import detect_wander

# With fewer independent draws of the state, two peaks are not distinguishable from wander.
_MIN_INDEPENDENT_STATES = 40
_SHIFTS = np.linspace(-1.5, 1.5, 301)  # The shifts that are tried for each block, in widths.


def analyse_two_peaks(
    ramps: Ramps, link: Link, peak_count: int | None, unit: str
) -> Analysis | None:
    """Return the analysis with two peaks, or None if `ramps` show one. Raises NoEstimate."""
    trials = Trials.from_bins(ramps.edges, ramps.switches, ramps.reached)
    if not (peak_fit := find_peaks(trials, link, peak_count)):
        return None
    state_length = _estimate_state_length(ramps, peak_fit)
    is_resolved = peak_fit.gain > MIN_PEAK_GAIN * state_length and (
        state_length == 1 or ramps.total > _MIN_INDEPENDENT_STATES * state_length
    )
    if not (peak_count or is_resolved):
        return None
    wander = wander_error = 0.0
    if ramps.blocks:
        peak_fit, wander, wander_error = _remove_wander(ramps.edges, ramps.blocks, peak_fit)
    peak_fit = _widen_fraction_error(peak_fit, (state_length - 1) / ramps.total)
    # Refer the heights to the nominal ramp rate.
    z_shift = math.log(ramps.speed) * compute_z_per_log_hazard(link)
    shift = z_shift / link.span * sum(peak.fraction * peak.width for peak in peak_fit.peaks)
    peak_fit = replace(peak_fit, centre=peak_fit.centre - shift)

    link_fit = replace(
        RampCurve(ramps, link, is_plain=True).estimate, wander=wander, resolution_time=ramps.period
    )
    analysis = report_peaks(peak_fit, link_fit, warning_messages.RAMP_WORDING, unit, wander_error)
    counts = replace(ramps, edges=ramps.edges - shift)
    are_counts_usable = not (wander or any(peak_fit.rates.values()))
    quantiles = peak_fit.compute_quantiles(QUANTILE_LEVELS)
    distribution = compute_distribution(
        counts if are_counts_usable else None,
        quantiles,
        ramps.switches.sum() / state_length,
        mean_error=wander_error,
    )
    model_free = None
    if are_counts_usable and state_length == 1:
        model_free = compute_model_free(counts, analysis.estimate, 0.0)
    return replace(analysis, distribution=distribution, model_free=model_free)


def _estimate_state_length(ramps: Ramps, peak_fit: PeakFit) -> float:
    """Return the number of ramps for each independent draw of the state, which is at least 1."""
    if ramps.sequence is None or not len(ramps.sequence):
        return 1.0
    [boundary] = peak_fit.compute_quantiles(np.array([peak_fit.peaks[0].fraction]))
    is_lower = ramps.sequence < boundary
    states = is_lower - is_lower.mean()
    spectrum = abs(np.fft.rfft(states, 2 * len(states))) ** 2
    correlations = np.fft.irfft(spectrum)[1 : len(states)] / max(states @ states, 1.0)
    if not len(correlations) or correlations[0] < 3 / math.sqrt(len(states)):
        return 1.0
    # The integrated autocorrelation time, summed up to the first negative term.
    return 1 + 2 * float(correlations[: np.argmax(correlations < 0)].sum())


def _widen_fraction_error(peak_fit: PeakFit, variance_per_shot: float) -> PeakFit:
    """Add f (1 - f) times `variance_per_shot` to the variance of the fraction f."""
    fit, (lower, upper) = peak_fit.fit, peak_fit.peaks
    index, covariance = list(fit.parameters).index("upper_log_odds"), fit.covariance.copy()
    covariance[index, index] += variance_per_shot / (lower.fraction * upper.fraction)
    return replace(peak_fit, fit=replace(fit, covariance=covariance))


def _remove_wander(
    edges: Floats, blocks: Blocks, peak_fit: PeakFit
) -> tuple[PeakFit, float, float]:
    """Return the fit with each block's shift removed, the wander's rms, and its average's error."""
    is_used = blocks.switches.sum(axis=1) >= GROUP_SIZE
    if is_used.sum() < 3:
        return peak_fit, 0.0, 0.0
    trials = Trials.from_bins(edges, blocks.switches[is_used], blocks.reached[is_used])
    shifts = _SHIFTS * min(peak.width for peak in peak_fit.peaks)
    heights = (edges - shifts[:, None, None] - peak_fit.centre) / peak_fit.scale
    parameters = {name: np.asarray(value) for name, value in peak_fit.fit.parameters.items()}
    hazards = trials.compute_hazards(peak_fit.model.compute_counted(parameters, heights))
    log_likelihoods = trials.compute_log_likelihoods(hazards)
    weights = np.exp(log_likelihoods - log_likelihoods.max(axis=0))
    weights /= weights.sum(axis=0)
    block_shifts = shifts @ weights
    variances = shifts**2 @ weights - block_shifts**2 + (shifts[1] - shifts[0]) ** 2 / 12
    test = detect_wander(block_shifts, variances, blocks.times[is_used])
    if not test.is_significant:
        return peak_fit, 0.0, 0.0
    block_shifts -= np.average(block_shifts, weights=trials.switches.sum(axis=1))
    aligned = replace(trials, heights=trials.heights - block_shifts[:, None])
    wander = math.sqrt(max(block_shifts.var() - variances.mean(), variances.min() / 10))
    return peak_fit.refit(trials=aligned), wander, test.error_of_average
