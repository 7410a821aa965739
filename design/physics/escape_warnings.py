"""The warnings of one escape fit. A `Rejection` also makes the fit's values null."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from jjswitch.design.model.warning_messages import Caution

from .trials import Trials

MIN_BARRIER_KT = 3.0
"""The escape law holds only for rare escapes, which need a barrier of at least this many kT."""
MAX_TEMPERATURE_KELVIN = 100.0
"""A higher escape temperature is implausible."""
# Tunnelling contributes to the rate at escape temperatures up to this multiple of the escape
# temperature that tunnelling alone would give.
_TUNNELLING_MARGIN_FACTOR = 1.25
# The warning codes of the cloglog fits that the escape fit replaces with its own checks.
_SUPERSEDED_CODES = ("shape", "rough", "partial", "falling")


class Rejection(NamedTuple):
    """Why the data determine neither the critical current nor the escape temperature."""

    reason: str
    warning: Caution


MISFIT = Rejection(
    "the counts do not follow the thermal escape law",
    Caution(
        "law",
        "The thermal escape law does not fit, even with noise on the bias or a second state. Look "
        "at the plot of the escape rates, which assume no law. Phase diffusion, interference and a "
        "junction with another law can cause this. --plain fits the law regardless.",
    ),
)
LOW_BARRIER = Rejection(
    "the barrier is too low for the escape law",
    Caution(
        "law",
        f"The barrier is under {MIN_BARRIER_KT:g} kT where the junction switches, which is too low "
        "for the escape law. Check the capacitance, and the pulse width or ramp rate.",
    ),
)
HIGH_TEMPERATURE = Rejection(
    "the curve is too wide for thermal escape",
    Caution(
        "law",
        f"The escape temperature would be above {MAX_TEMPERATURE_KELVIN:g} K, so the escape is "
        "hardly thermal. Check the unit of the heights, and look for noise on the bias. The law is "
        "that of a tunnel junction.",
    ),
)
HELD_TUNNELLING_WARNING = Caution(
    "tunnelling",
    "The escape temperature is no higher than about what tunnelling would give. So it is no "
    "measure of the junction's temperature, which may be far lower.",
)
SHIFT_WARNING = Caution(
    "law",
    "The curves are shifted against each other, so each was given a shift of its own, which the "
    "errors include. A drift between the curves can cause this, and so can pulses that are shorter "
    "at the junction than at the generator.",
)


def collect_curve_warnings(curves: Sequence[Trials]) -> list[Caution]:
    """Return one warning per code from the curves' cloglog fits, except `_SUPERSEDED_CODES`."""
    warnings_by_code = {
        warning.code: warning
        for curve in curves
        for warning in (curve.curve_fit.warnings if curve.curve_fit else ())
    }
    return [warning for code, warning in warnings_by_code.items() if code not in _SUPERSEDED_CODES]


def check_tunnelling(
    temperature: float, error: float, tunnelling_temperature: float
) -> Rejection | None:
    """Return a rejection unless the escape temperature is clearly above that of tunnelling."""
    # The logarithm of the temperature is closer to normally distributed.
    if (
        temperature * math.exp(-2 * error / temperature)
        > _TUNNELLING_MARGIN_FACTOR * tunnelling_temperature
    ):
        return None
    fitted_text, tunnelling_text = map(format_temperature, (temperature, tunnelling_temperature))
    # The factor sqrt(2) allows for a true capacitance that is twice the given one.
    if (temperature + 2 * error) * math.sqrt(2) < tunnelling_temperature:
        message = (
            f"A thermal fit gives {fitted_text}, well below the {tunnelling_text} that tunnelling "
            "would give, which should be the least. Check the capacitance and the unit of the "
            "heights. Strong damping and phase diffusion also narrow a curve."
        )
        reason = "the curve is narrower than tunnelling allows at this capacitance"
        return Rejection(reason, Caution("tunnelling", message))
    message = (
        f"A thermal fit gives {fitted_text}, and tunnelling would give {tunnelling_text}. So the "
        "curve is no measure of the junction's temperature, and a thermal fit of it gives too low "
        "a critical current. Add warmer curves as a temperature series, or give "
        "--critical-current. --plain fits the thermal law regardless."
    )
    reason = "the junction may be tunnelling, and the law is that of thermal escape"
    return Rejection(reason, Caution("tunnelling", message))


def build_bias_noise_warning(bias_noise: float, current: float) -> Caution:
    return Caution(
        "bias_noise",
        f"The switching current is blurred by {100 * bias_noise / current:.2g} % rms, as by noise "
        "on the bias or by wander. The blur is fitted, and the results and their errors allow for "
        "it.",
    )


def build_second_state_warning(fraction: float, current_ratio: float) -> Caution:
    return Caution(
        "bimodal",
        f"In {100 * fraction:.0f} % of the shots, the critical current differs by "
        f"{100 * (current_ratio - 1):+.2g} %. Both states are fitted at one escape temperature, "
        "and the critical current is that of the more frequent state.",
    )


def format_temperature(temperature: float) -> str:
    return f"{temperature:.3g} K" if temperature >= 0.9995 else f"{1e3 * temperature:.3g} mK"
