"""The analysis of ramps that jjswitch reports: the model selection, the warnings and the outliers.

Outliers are removed, and `curve_fit` fits the link to the remaining bins. Nearly always that is the
result. If it shows any sign of another model, these are tried in order: a cut by the ramps' top
(`top`), two peaks (`two_peaks`), and the quantiles of the counts themselves (`statistics`).
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from jjswitch.design.fitting.result import Analysis
from jjswitch.design.model import warning_messages
from jjswitch.design.model.estimate import Estimate
from jjswitch.design.model.links import Flags, Link, get_link
from jjswitch.design.model.rows import NoEstimate
from jjswitch.design.model.warning_messages import Caution

from .binning import Ramps
from .curve_fit import MAX_OUTLIER_FRACTION, RampCurve
from .reported_values import add_offset_error, report_curve
from .top import TopCut, find_top_cut
from .two_peaks import analyse_two_peaks

# These constants affect results. Check a change with `python -m benchmarks ramps`.
# An empty range of this many quartile ranges separates outliers from the curve. The lower limit is
# larger, since the curve's lower tail is longer.
_MIN_GAP_BELOW, _MIN_GAP_ABOVE = 5.0, 2.0
_MIN_SWITCHES_FOR_OUTLIERS = 20
_MIN_PEAK_BIN_COUNT = 3  # Distant switches in fewer bins are outliers, and never a peak.
_PILE_SIGNIFICANCE = 1e-6  # The false-positive rate of the test for a pile.
# A cut by the top is tried if the fit expects this many switches above the highest one.
_MAX_UNSEEN_SWITCHES = 4.0


def analyse_ramps(
    ramps: Ramps | ArrayLike,
    link: str = "cloglog",
    *,
    unit: str = "",
    peak_count: int | None = None,
) -> Analysis:
    """Fit measured ramps, and return the result with its warnings. Raises NoEstimate.

    `ramps` may also be the switching heights themselves, in order, with NaN where there was none.
    Midpoint and width are those of the cumulative curve. `strays` are the indices of bins.
    `peak_count` is 1 or 2 to skip the test for two peaks.
    """
    ramps = ramps if isinstance(ramps, Ramps) else Ramps.of_events(ramps)
    analysis, is_outlier = _select_model(ramps, get_link(link), peak_count, unit)
    warnings = analysis.warnings
    if is_outlier.any():
        count, heights = ramps.switches[is_outlier].sum(), ramps.centres[is_outlier].tolist()
        outlier_warning = warning_messages.build_ramp_outlier_warning(
            count, ramps.total, heights, unit
        )
        warnings = outlier_warning, *warnings
    strays = tuple(np.flatnonzero(is_outlier).tolist())
    return add_offset_error(replace(analysis, warnings=warnings, strays=strays), ramps.offset_error)


def _select_model(
    ramps: Ramps, link: Link, peak_count: int | None, unit: str
) -> tuple[Analysis, Flags]:
    """Return the analysis by the model that fits, and the flags of the bins that it leaves out."""
    is_low, is_high = _find_outlier_bins(ramps)
    inliers, is_outlier = ramps.exclude_bins(is_low | is_high), is_low | is_high
    clean = _cut_pile(inliers)
    pile_count = round(float(clean.ended.sum() - ramps.ended.sum()))
    warnings: tuple[Caution, ...] = (
        (warning_messages.build_unswitched_warning(pile_count),) if pile_count else ()
    )
    curve = RampCurve(clean, link)
    if peak_count != 2 and (cut := _find_cut(clean, curve)):
        analysis = report_curve(cut.ramps, RampCurve(cut.ramps, link), cut.truncated_values)
        return replace(analysis, warnings=(cut.build_warning(), *analysis.warnings)), is_outlier

    may_be_peak = np.count_nonzero(ramps.switches[is_high]) >= _MIN_PEAK_BIN_COUNT
    if peak_count == 2 or may_be_peak or curve.may_have_two_peaks:
        candidates = ramps.exclude_bins(is_low) if may_be_peak else clean
        with suppress(NoEstimate):
            if two_peaks := analyse_two_peaks(candidates, link, peak_count, unit):
                two_peaks = replace(two_peaks, warnings=(*warnings, *two_peaks.warnings))
                return two_peaks, is_low if may_be_peak else is_outlier
    analysis = report_curve(clean, curve)
    return replace(analysis, warnings=(*warnings, *analysis.warnings)), is_outlier


def fit_ramps(ramps: Ramps, link: str = "cloglog") -> Estimate:
    """Return the maximum-likelihood fit of all bins, with no further term. Raises NoEstimate."""
    return RampCurve(ramps, get_link(link), is_plain=True).estimate


def clean_ramps(ramps: Ramps) -> Ramps:
    """Return `ramps` without outliers, and with any that a cut by the top hid as not switched."""
    clean = _cut_pile(ramps.exclude_bins(np.logical_or(*_find_outlier_bins(ramps))))
    with suppress(NoEstimate):
        if cut := _find_cut(clean, RampCurve(clean, get_link("cloglog"), is_plain=True)):
            return cut.ramps
    return clean


def _find_cut(ramps: Ramps, curve: RampCurve) -> TopCut | None:
    """Return a cut by the top, if the ramps may have one and end sooner than `curve` does."""
    if ramps.marks_unswitched or ramps.ended.any():
        return None
    end = ramps.edges[np.flatnonzero(ramps.switches)[-1] + 1]
    unseen_count = ramps.total * (1 - float(curve.estimate.probability(end)))
    is_possible = unseen_count > _MAX_UNSEEN_SWITCHES or curve.may_have_two_peaks
    return find_top_cut(ramps, curve.link) if is_possible else None


def _cut_pile(ramps: Ramps) -> Ramps:
    """Return `ramps` with a *pile*, an excess in the highest bin, counted as not switched.

    Some programs record the top as the switching height of a ramp that did not switch.
    """
    filled_bins = np.flatnonzero(ramps.switches)
    if ramps.marks_unswitched or len(filled_bins) < 3:
        return ramps
    top_bin = filled_bins[-1]
    previous_count, top_count = ramps.switches[top_bin - 1 : top_bin + 1]
    if (
        top_count < previous_count + 3 * max(previous_count, 1) ** 0.5
        or ramps.ended[top_bin:].any()
    ):
        return ramps
    without_pile = ramps.cut_below(top_bin)
    # The plain fit is quick, but miscounts or wander can widen it. So the full fit must agree.
    for is_plain in (True, False):
        try:
            estimate = RampCurve(without_pile, get_link("cloglog"), is_plain=is_plain).estimate
        except NoEstimate:
            return ramps
        below, above = estimate.probability(ramps.edges[top_bin : top_bin + 2])
        # The probability that a ramp which reaches the top bin switches in it.
        probability = (above - below) / (1 - below) if below < 1 else 1.0
        if probability ** ramps.switches[top_bin] >= _PILE_SIGNIFICANCE:
            return ramps
    return without_pile


def _find_outlier_bins(ramps: Ramps) -> tuple[Flags, Flags]:
    """Flag the bins of a few switches far below all others, as readings of 0 are, or above."""
    is_low, is_high = np.zeros((2, len(ramps.switches)), bool)
    filled_bins = np.flatnonzero(ramps.switches)
    if ramps.switches.sum() < _MIN_SWITCHES_FOR_OUTLIERS:
        return is_low, is_high
    lower, upper = np.searchsorted(np.cumsum(ramps.switches) / ramps.switches.sum(), [0.25, 0.75])
    quartile_range = ramps.edges[upper + 1] - ramps.edges[lower]
    gaps = (ramps.edges[filled_bins[1:]] - ramps.edges[filled_bins[:-1] + 1]) / quartile_range
    fractions_below = (
        ramps.cumulative_fractions[filled_bins[:-1] + 1] / ramps.cumulative_fractions[-1]
    )
    low_gaps = np.flatnonzero((gaps > _MIN_GAP_BELOW) & (fractions_below <= MAX_OUTLIER_FRACTION))
    # Early stops in more bins are noise or a peak, which are fitted.
    if len(low_gaps) and low_gaps[-1] + 1 < _MIN_PEAK_BIN_COUNT:
        is_low[filled_bins[: low_gaps[-1] + 1]] = True
    is_high_gap = (gaps > _MIN_GAP_ABOVE) & (fractions_below >= 1 - MAX_OUTLIER_FRACTION)
    if is_high_gap.any():
        is_high[filled_bins[is_high_gap.argmax() + 1 :]] = True
    return is_low, is_high
