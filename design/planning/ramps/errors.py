"""The errors with which a run of ramps ends if more ramps cannot measure the curve.

A ramp's top is its maximum height.
"""

import numpy as np

from jjswitch.design.model.estimate import Estimate
from jjswitch.design.model.links import Floats
from jjswitch.design.model.warning_messages import format_value
from jjswitch.design.planning.plan import Plan
from jjswitch.design.planning.pulses.search import NeverSwitchesError, UnmeasurableError

from .accumulator import compute_settled_height
from .monitor import DetectorLimits

# Ramps that start above this fraction of the curve take several times as long.
_MAX_FRACTION_BELOW_START = 0.2
_MIN_SETTLING_SWITCHES = 15  # Fewer do not locate the curve.
_MAX_STEP_IN_WIDTHS = 0.75  # A coarser grid of heights leaves too few bins to test the fit.
_RATE_FACTOR_IF_UNRESOLVED = 0.05  # This resolves a curve whose width is a tenth of the grid step.
_PERIOD_PER_RISE_TIME = 1.5  # This leaves time for the fall, and for the detector to rearm.


def raise_if_unmeasurable(
    estimate: Estimate, top: float, plan: Plan, detector: DetectorLimits
) -> None:
    """Raise UnmeasurableError if more ramps cannot help. `top` is that of the latest ramps."""
    midpoint, width = estimate.midpoint, estimate.width
    if top < min(plan.round_height(plan.max_height), midpoint + width / 2 + detector.blind_length):
        return  # A higher top is possible, and may change the estimate.
    if detector.blind_length and top - detector.blind_length < midpoint < top:
        length = float(f"{detector.blind_length:.3g}")
        raise UnmeasurableError(
            f"no switch is seen in the last {format_value(length, plan.unit)} of a "
            "ramp, which hides most of the curve even at max_height "
            f"({format_value(plan.max_height, plan.unit)}). "
            + _recommend_rate(min(width, top - midpoint) / 4 / detector.blind_length, plan)
        )
    if detector.step > _MAX_STEP_IN_WIDTHS * (width + min(2 * estimate.width_error, width / 4)):
        raise UnmeasurableError(
            f"the detector reports heights in steps of {format_value(detector.step, plan.unit)}, "
            f"too coarse for a curve about {format_value(width, plan.unit)} wide. "
            + _recommend_rate(width / 4 / detector.step, plan)
        )
    if midpoint - min(width / 2, 4 * estimate.midpoint_error) > plan.max_height:
        raise build_no_switch_error(plan)
    if width > midpoint:
        raise build_noise_error()
    if width < plan.get_resolution(midpoint):
        raise build_too_narrow_error(midpoint, plan)
    start_height = plan.ramp_start * (midpoint + width)
    if (
        plan.ramp_start
        and estimate.probability(start_height) - estimate.false_counts > _MAX_FRACTION_BELOW_START
    ):
        max_ramp_start = max((midpoint - 2 * width) / (midpoint + width), 0.0)
        raise UnmeasurableError(
            f"the ramps start inside the curve, which lies near {format_value(midpoint, plan.unit)}"
            f". Lower pulse.ramp_start to {max_ramp_start:.0%} or less"
        )


def raise_if_unsettled(heights: Floats, delay: float, plan: Plan) -> None:
    """Raise UnmeasurableError if many of `heights` would lie on the first step as it settles.

    `heights` are those of the latest ramps, and `delay` is their detection delay in seconds.
    """
    heights, lag = heights[np.isfinite(heights)], plan.ramp_rate * delay
    if not (plan.ramp_start and lag > 0 and len(heights) >= _MIN_SETTLING_SWITCHES):
        return
    lowest, low, top = np.quantile(heights, [0.0, _MAX_FRACTION_BELOW_START, 1.0]).tolist()
    settling_length = compute_settled_height(top, plan.ramp_start, lag) - plan.ramp_start * top
    if plan.ramp_start * top + settling_length > low:
        max_ramp_start = max((2 * lowest - top - settling_length) / top, 0.0)
        raise UnmeasurableError(
            "the ramps switch before their first step has settled, if the detection delay of "
            f"{delay:g} s is that of a filter in the bias line. Lower pulse.ramp_start to "
            f"{max_ramp_start:.0%} or less, or lower pulse.ramp_rate"
        )


def build_noise_error() -> UnmeasurableError:
    return UnmeasurableError(
        "the ramps stop anywhere from their start on, with no clear curve. Check that the "
        "threshold is above the noise, and that the junction is superconducting"
    )


def build_no_switch_error(plan: Plan) -> NeverSwitchesError:
    return NeverSwitchesError(
        "the junction never or seldom switches, in ramps up to max_height "
        f"({format_value(plan.max_height, plan.unit)}). Check the wiring, the threshold and the "
        "bias resistor, and whether the curve lies above max_height. If the detector is too slow "
        "to see a switch near a ramp's top, lower pulse.ramp_rate"
    )


def build_immediate_switch_error(start_height: float, plan: Plan) -> UnmeasurableError:
    return UnmeasurableError(
        "the junction seems always to switch at once, as the ramp starts from "
        f"{format_value(start_height, plan.unit)}. Check that the threshold is above the noise "
        "and the ramp's own crosstalk, that the junction is superconducting, and that the search "
        "range and counter.delay are not far too large"
    )


def build_too_narrow_error(height: float, plan: Plan) -> UnmeasurableError:
    return UnmeasurableError(
        f"every ramp switches at nearly the same height, {format_value(height, plan.unit)}, so the "
        "curve is too narrow to measure. Check that the detector sees the junction and not the "
        "ramp itself, or use a larger bias resistor. The detector's time step may be too long. "
        + _recommend_rate(_RATE_FACTOR_IF_UNRESOLVED, plan)
    )


def _recommend_rate(factor: float, plan: Plan) -> str:
    """Return the advice to multiply the ramp rate by `factor`, with a period that fits it."""
    rate = float(f"{factor * plan.ramp_rate:.2g}")
    period = max(plan.period, float(f"{_PERIOD_PER_RISE_TIME * plan.max_height / rate:.2g}"))
    rate_text = format_value(rate, f"{plan.unit}/s" if plan.unit else "")
    return f"Lower pulse.ramp_rate to {rate_text}, with pulse.period at least {period:g} s"
