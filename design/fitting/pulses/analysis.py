"""The full analysis of pulse counts: the estimate, its warnings, and the rows excluded as outliers.

Miscounts are false or missed counts of the detector. Wander is movement of the midpoint in time.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jjswitch.design.fitting.result import Analysis
from jjswitch.design.model import warning_messages
from jjswitch.design.model.estimate import Estimate
from jjswitch.design.model.links import Floats, get_link
from jjswitch.design.model.rows import Rows

from .evidence import Evidence
from .fixed_width_fit import fit_with_width_prior
from .model_free import estimate_model_free, find_reversal
from .model_selection import select_model
from .reported_values import Crossings, select_reported_values
from .two_peaks import analyse_two_peaks
from .wander import Motion, estimate_resolution_time, has_monotonic_heights

# Above this width_error / width, a fit is too imprecise to guide the planner.
_MAX_USABLE_RELATIVE_ERROR = 1 / 3
_REVERSAL_METHOD = "all crossings"


class RowAnalysis(NamedTuple):
    """An analysis, and the further results that a planner needs to place its heights."""

    analysis: Analysis
    motion: Motion | None
    """The midpoint's motion, or None if it was steady."""
    crossings: Crossings | None


def analyse(
    heights: ArrayLike,
    pulses: ArrayLike,
    switches: ArrayLike,
    link: str = "cloglog",
    *,
    times: ArrayLike | None = None,
    unit: str = "",
    peak_count: int | None = None,
) -> Analysis:
    """Fit measured counts, allowing for outliers, miscounts and wander. Raises NoEstimate.

    `switches` are counts, not fractions. A scalar `pulses` applies to every row. Without `times`,
    the rows are assumed to be in time order. `unit` is appended to the heights that warnings quote.
    `peak_count` is 1 or 2 to skip the test for two peaks.
    """
    input_rows = Rows.from_columns(heights, pulses, switches)
    analysis, motion, _ = analyse_rows(input_rows, link, times, unit, peak_count=peak_count)
    return analysis if motion else _apply_reversal_check(analysis, input_rows, unit)


def analyse_rows(
    input_rows: Rows,
    link_name: str,
    times: ArrayLike | None,
    unit: str,
    *,
    fit_miscounts: bool = True,
    shared_evidence: Evidence | None = None,
    width: tuple[float, float] | None = None,
    include_model_free: bool = True,
    height_limits: tuple[float, float] | None = None,
    has_wrong_shape: bool = False,
    peak_count: int | None = None,
) -> RowAnalysis:
    """Return the analysis of `input_rows`.

    If `fit_miscounts` is false, the curve's floor and ceiling are fixed at 0 and 1.
    `shared_evidence` comes from other curves on the same bench, whose plateaus are pooled with this
    curve's. `width` is a (width, error) from such curves; with it, rows at one height are enough.
    `has_wrong_shape` means that such curves have rejected the link. `height_limits` are the lowest
    and the highest height that a run may use.
    """
    rows, row_times, order = sort_by_time(input_rows, times)
    link = get_link(link_name)
    plateau_evidence = (shared_evidence or Evidence()) if fit_miscounts else None
    if width:
        selected = fit_with_width_prior(rows, row_times, link, plateau_evidence, width)
    else:
        selected = select_model(rows, row_times, link, plateau_evidence)
        selected = selected.mark_misshapen() if has_wrong_shape else selected
    estimate, motion, is_misshapen, shape_score, _ = selected.fit
    if times is not None and np.ptp(np.asarray(times)[order]):
        estimate = replace(estimate, resolution_time=estimate_resolution_time(rows, row_times))
        selected = selected._replace(fit=selected.fit._replace(estimate=estimate))

    outlier_indices = sorted(order[selected.is_outlier].tolist())
    probabilities = link.probability(selected.z[~selected.is_outlier])
    warnings = warning_messages.build_fit_warnings(
        estimate,
        warning_messages.PULSE_WORDING,
        warning_messages.build_shape_warning(link.name, has_monotonic_heights(rows))
        if is_misshapen
        else None,
        None if width else (float(probabilities.min()), float(probabilities.max())),
    )
    if outlier_indices:
        warnings = (
            warning_messages.build_outlier_warning(input_rows, outlier_indices, unit),
            *warnings,
        )
    model_free_result = (
        estimate_model_free(rows.exclude_rows(selected.is_outlier), estimate, is_misshapen)
        if include_model_free
        else None
    )
    evidence = Evidence.from_rows(
        rows.exclude_rows(selected.is_glitch), link, selected.z, shape_score
    )
    crossings = None
    if not width:
        if two_peaks := analyse_two_peaks(rows, selected, peak_count, unit):
            analysis, crossings = two_peaks
            analysis = replace(analysis, model_free=model_free_result, evidence=evidence)
            return RowAnalysis(analysis, motion, crossings)
        estimate, crossings = select_reported_values(
            rows.exclude_rows(selected.is_outlier),
            row_times,
            selected,
            shared_evidence or Evidence(),
            height_limits,
        )
    analysis = Analysis(
        estimate, warnings, tuple(outlier_indices), model_free=model_free_result, evidence=evidence
    )
    return RowAnalysis(analysis, motion, crossings)


def _apply_reversal_check(analysis: Analysis, input_rows: Rows, unit: str) -> Analysis:
    """If the curve has a shape warning and is not monotonic, widen its errors and warn of that."""
    if not any(warning.code == "shape" for warning in analysis.warnings):
        return analysis
    is_outlier = np.isin(np.arange(len(input_rows.pulses)), analysis.strays)
    is_excluded = is_outlier | (input_rows.pulses == 0)
    link_fit = analysis.estimate.link_fit
    if not (reversal_result := find_reversal(input_rows.exclude_rows(is_excluded), link_fit)):
        return analysis
    values, crossings = reversal_result
    estimate = link_fit.report_values(_REVERSAL_METHOD, values)
    other_warnings = [
        warning for warning in analysis.warnings if warning.code not in ("shape", "falling")
    ]
    warnings = (*other_warnings, warning_messages.build_reversal_warning(crossings.tolist(), unit))
    return replace(analysis, estimate=estimate, warnings=warnings, model_free=None)


def sort_by_time(
    input_rows: Rows, times: ArrayLike | None
) -> tuple[Rows, Floats, NDArray[np.intp]]:
    """Return the rows that have pulses in time order, their times, and their original indices."""
    row_times = _resolve_times(input_rows, times)
    order = np.argsort(row_times, kind="stable")
    order = order[input_rows.pulses[order] > 0]
    return Rows(*(column[order] for column in input_rows)), row_times[order], order


def is_usable_estimate(estimate: Estimate) -> bool:
    """Return whether the curve rises, and its width is precise enough to guide the planner."""
    max_error = _MAX_USABLE_RELATIVE_ERROR * estimate.fitted_width
    return estimate.a > 0 and estimate.fitted_width_error < max_error


def _resolve_times(rows: Rows, times: ArrayLike | None) -> Floats:
    """Return `times` if they vary between rows, or else each row's centre, counted in pulses."""
    if times is not None:
        provided_times = np.asarray(times, dtype=float)
        if provided_times.shape != rows.heights.shape or not np.isfinite(provided_times).all():
            raise ValueError(
                "times must hold one finite number for each row, got "
                f"{np.isfinite(provided_times).sum()} finite values "
                f"in the shape {provided_times.shape} for {len(rows.heights)} rows"
            )
        if len(used_times := provided_times[rows.pulses > 0]) and np.ptp(used_times) > 0:
            return provided_times
    return np.cumsum(rows.pulses) - rows.pulses / 2
