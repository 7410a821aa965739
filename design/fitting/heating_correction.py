"""Corrects a fit for heating that could not be avoided, and builds the warning `heating`.

To first order, heating of s widths lowers the height of switching probability P by s * P widths,
since that fraction of the pulses follows a switch. Every ramp follows one.
"""

import math
from dataclasses import replace
from typing import TypeVar

from jjswitch.design.model.estimate import CurveValues, Estimate, ModelFree
from jjswitch.design.model.heating import HeatingResult
from jjswitch.design.model.peaks import Peaks
from jjswitch.design.model.warning_messages import Caution

from .result import Analysis

HEATING_CODE = "heating"
# The correction's relative error: it is linear, and its reference period may heat a little too.
_MODEL_ERROR_FRACTION = 0.25
_MAX_CORRECTED_WIDTHS = 0.3  # Above this shift the linear correction fails, and values are null.
_NULL_VALUES = ModelFree(math.nan, math.nan, math.nan, math.nan)

AnalysisT = TypeVar("AnalysisT", bound=Analysis[Estimate | None])


def apply_heating(analysis: AnalysisT, heating_result: HeatingResult | None) -> AnalysisT:
    """Return `analysis` with `heating_result`, its warning, and values corrected for its `shift`.

    An analysis that is corrected already is returned unchanged.
    """
    if not heating_result or (analysis.heating and analysis.heating.shift):
        return analysis
    warning = Caution(HEATING_CODE, _describe_heating(heating_result))
    other_warnings = (other for other in analysis.warnings if other.code != HEATING_CODE)
    analysis = replace(analysis, heating=heating_result, warnings=(*other_warnings, warning))
    if not (heating_result.shift and (estimate := analysis.estimate)):
        return analysis
    method = f"{estimate.method}, corrected for heating"
    if abs(heating_result.shift) > _MAX_CORRECTED_WIDTHS:
        reason = "heating shifts the curve too far for a correction; use a longer pulse.period"
        estimate = estimate.report_values(method, _NULL_VALUES, reason)
        return replace(analysis, estimate=estimate, model_free=None, distribution=None, peaks=None)
    if distribution := analysis.distribution:
        shift, error = _compute_height_shift(estimate, heating_result)
        distribution = replace(
            distribution,
            mean=distribution.mean + shift,
            mean_error=math.hypot(distribution.mean_error, error),
        )
    return replace(
        analysis,
        estimate=estimate.report_values(
            method, _correct_values(estimate, estimate, heating_result), estimate.reason
        ),
        model_free=analysis.model_free
        and _correct_values(analysis.model_free, estimate, heating_result),
        distribution=distribution,
        peaks=analysis.peaks and _correct_peaks(analysis.peaks, estimate, heating_result),
    )


def _compute_height_shift(estimate: Estimate, heating_result: HeatingResult) -> tuple[float, float]:
    """Return the shift of a heated shot and its standard error, in the unit of the heights."""
    error = math.hypot(heating_result.shift_error, _MODEL_ERROR_FRACTION * heating_result.shift)
    return heating_result.shift * estimate.fitted_width, error * estimate.fitted_width


def _correct_values(
    values: CurveValues, estimate: Estimate, heating_result: HeatingResult
) -> ModelFree:
    shift, error = _compute_height_shift(estimate, heating_result)
    midpoint_factor, width_factor = (
        (1.0, 0.0) if heating_result.heats_every_shot else (0.5, 0.9 - 0.1)
    )
    return ModelFree(
        values.midpoint + midpoint_factor * shift,
        math.hypot(values.midpoint_error, midpoint_factor * error),
        values.width + width_factor * shift,
        math.hypot(values.width_error, width_factor * error),
    )


def _correct_peaks(peaks: Peaks, estimate: Estimate, heating_result: HeatingResult) -> Peaks:
    low, high = (
        replace(peak, **vars(_correct_values(peak, estimate, heating_result))) for peak in peaks
    )
    return low, high


def _describe_heating(heating_result: HeatingResult) -> str:
    sentences = [
        f"At a period of {1e3 * heating_result.period:.4g} ms, a switch affects the next shot."
    ]
    if heating_result.is_period_lengthened:
        sentences.append(
            "This curve was measured at a longer period, which its `pulse` gives. Bursts at the "
            "shorter period are stored, but not fitted."
        )
    if abs(heating_result.shift) > _MAX_CORRECTED_WIDTHS:
        sentences.append(f"It shifts the curve by {heating_result.shift:.2g} widths.")
    elif heating_result.shift:
        sentences.append(
            f"The values are corrected for a shift of {heating_result.shift:.2g} ± "
            f"{heating_result.shift_error:.2g} widths, and their errors include that."
        )
    return " ".join([*sentences, "`jjswitch check --heating` finds the shortest safe period."])
