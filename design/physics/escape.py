"""Fits the critical current and the escape temperature of a junction to pulses or ramps."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from jjswitch.design.model import warning_messages
from jjswitch.design.model.links import Floats
from jjswitch.design.model.quantities import parse_quantity
from jjswitch.design.model.rows import NoEstimate
from jjswitch.design.model.warning_messages import Caution

from . import escape_warnings
from .blur import Gaussian, compute_bias_noise
from .escape_warnings import Rejection
from .law import EscapeLaw, Well, find_tunnelling_well
from .likelihood import (
    BLUR,
    DELAY,
    DIFFERENCE_STEP,
    STATE_LOGIT,
    STATE_OFFSET,
    JointLikelihood,
    Solution,
)
from .model_selection import SelectedModel, remove_explained_miscounts, select_model
from .trials import PulseData, RampData, require_positive

# The significance level of each test that leads to a `law` warning.
_MISFIT_P_VALUE = 2e-3
# A given critical current gets a warning if the curve's shape differs by this many errors.
_SIGNIFICANT_SIGMAS = 3.0


class CapacitanceVariant(NamedTuple):
    """The result of the same fit with a different capacitance."""

    capacitance: float
    critical_current: float
    escape_temperature: float


class LocalRate(NamedTuple):
    """What a fit measures at `Escape.current`. It does not depend on the capacitance."""

    selected: Gaussian
    """ln(rate) and ln(steepness) in the selected model."""
    free_blur: Gaussian
    """The same two, and the blur's variance over `current` squared, which may be negative."""
    is_valid: bool
    """False if no model describes the counts. Tunnelling gives a valid rate."""


@dataclass(frozen=True)
class Escape:
    """The result of `fit_escape`, in amperes, kelvin and farads.

    Errors are standard errors, and assume that the given capacitance is exact. If the data do not
    determine the critical current and the escape temperature, both are NaN, and `reason` says why.
    """

    critical_current: float
    critical_current_error: float
    escape_temperature: float
    escape_temperature_error: float
    correlation: float
    """The correlation between the errors of the critical current and the escape temperature."""
    capacitance: float
    crossover_temperature: float
    """Below this temperature, the junction escapes mostly by tunnelling."""
    tunnelling_temperature: float | None
    """The escape temperature that tunnelling alone would give; None if it cannot give the rate."""
    warnings: tuple[Caution, ...]
    law: EscapeLaw = field(repr=False)
    """The thermal law that fits best, also if the values are NaN."""
    local_rate: LocalRate = field(repr=False, compare=False)
    likelihood: JointLikelihood = field(repr=False, compare=False)
    solution: Solution = field(repr=False, compare=False)
    current: float = field(default=math.nan, repr=False)
    """The weighted mean current of the data, at which the rate is known most precisely."""
    delay: float | None = None
    """The seconds from a switch to its detection. None unless there are ramps at several rates."""
    delay_error: float | None = None
    bias_noise: float | None = None
    """The rms of a Gaussian blur of the current. None unless the data need one."""
    bias_noise_error: float | None = None
    reason: str = ""
    """Why the critical current and the escape temperature are NaN, if they are."""

    @cached_property
    def other_capacitances(self) -> tuple[CapacitanceVariant, ...]:
        """The results for half and for twice the capacitance; empty if the values are NaN."""
        variants, likelihood = [], copy(self.likelihood)
        for capacitance in () if self.reason else (self.capacitance / 2, self.capacitance * 2):
            with suppress(NoEstimate):
                if self.critical_current_error:
                    likelihood.capacitance = capacitance
                    solution = likelihood.find_maximum(*self.solution[:2])
                    values = likelihood.build_law(solution.parameters)[:2]
                else:
                    well = Well(self.current, self.critical_current, capacitance)
                    log_rate = float(self.law.compute_log_rate(self.current))
                    values = self.critical_current, well.compute_escape_temperature(log_rate)
                variants.append(CapacitanceVariant(capacitance, *values))
        return tuple(variants)

    def compute_apparent_rates(self, currents: Floats) -> list[Floats]:
        """Return the rates that each curve's counts would show, with the blur and a second state.

        The list is empty if the model has neither. `currents` must be closely spaced.
        """
        if self.reason or not self.solution.parameters[[BLUR, STATE_OFFSET]].any():
            return []
        law = self.likelihood.build_law(self.solution.parameters)
        return [
            curve.compute_apparent_rates(
                self.likelihood.build_survival(curve, law, self.solution.parameters), currents
            )
            for curve in self.likelihood.curves
        ]

    def rate(self, currents: ArrayLike) -> Floats:
        """Return the fitted escape rate, per second."""
        return np.exp(self.law.compute_log_rate(currents))


def fit_escape(
    *data: PulseData | RampData, capacitance: float | str, plain: bool = False
) -> Escape:
    """Fit one thermal escape law to all the curves, by maximum likelihood. Raises NoEstimate.

    `capacitance` is in farads, or text such as "135 fF". The fit allows for noise on the bias, a
    second state, and shifts between the curves. With `plain`, it fits the law alone to every row,
    with binomial errors, and returns its values even if the law does not apply.
    """
    capacitance = parse_quantity(capacitance, "F") if isinstance(capacitance, str) else capacitance
    require_positive(capacitance=capacitance)
    all_curves = [curve_data.trials(plain) for curve_data in data]
    if not (curves := [curve for curve in all_curves if len(curve.rows.heights)]):
        raise NoEstimate("there are no pulses")
    curves = [remove_explained_miscounts(curve, capacitance) for curve in curves]
    likelihood = JointLikelihood(curves, capacitance)
    model = select_model(likelihood, plain)
    parameters, current = model.solution.parameters, likelihood.reference_current
    law = likelihood.build_law(parameters)
    rate = Gaussian(parameters[:2], model.covariance[:2, :2])
    values = propagate_errors(lambda mean: likelihood.build_law(mean)[:2], rate)
    tunnelling_temperature = _compute_tunnelling_temperature(
        current, float(parameters[0]), capacitance
    )
    misfit = _check_law(law, current, model)
    rejection = misfit
    if tunnelling_temperature and not misfit:
        rejection = escape_warnings.check_tunnelling(
            law.temperature, values.get_error(1), tunnelling_temperature
        )
    # A negative blur is a lower tail that is longer than the thermal law's.
    if not rejection and scipy.special.ndtr(model.blur_sigmas) < _MISFIT_P_VALUE / 2:
        rejection = escape_warnings.MISFIT

    blur_unit = likelihood.decay_length**2
    bias_noise, bias_noise_error = compute_bias_noise(
        0.0 if misfit else float(parameters[BLUR]) * blur_unit,
        model.free_blur.get_error(BLUR) * blur_unit,
    )
    warnings = escape_warnings.collect_curve_warnings(curves)
    if not misfit:
        warnings += _build_model_warnings(likelihood, model, bias_noise)
    if rejection:
        warnings.append(rejection.warning)
    elif values.get_error(1) > warning_messages.MAX_RELATIVE_ERROR * law.temperature:
        warnings.append(warning_messages.ROUGH_WARNING)

    scales = np.array([1.0, 1.0, blur_unit / current**2])
    free_blur = Gaussian(
        model.free_blur.mean * scales, model.free_blur.covariance * np.outer(scales, scales)
    )
    result = Escape(
        critical_current=law.critical_current,
        critical_current_error=values.get_error(0),
        escape_temperature=law.temperature,
        escape_temperature_error=values.get_error(1),
        correlation=values.get_correlation(0, 1),
        capacitance=capacitance,
        crossover_temperature=law.get_well(current).crossover_temperature,
        tunnelling_temperature=tunnelling_temperature,
        warnings=tuple({warning.code: warning for warning in warnings}.values()),
        law=law,
        local_rate=LocalRate(rate, free_blur, is_valid=plain or not misfit),
        likelihood=likelihood,
        solution=model.solution,
        current=current,
        bias_noise=bias_noise,
        bias_noise_error=bias_noise_error,
    )
    if unit := likelihood.seconds_per_delay_unit:
        delay = float(parameters[DELAY]) * unit + get_corrected_delay(data)
        delay_error = math.sqrt(model.covariance[DELAY, DELAY]) * unit
        result = replace(result, delay=delay, delay_error=delay_error)
    if plain or not rejection:
        return result
    return replace(
        result,
        critical_current=math.nan,
        critical_current_error=math.nan,
        escape_temperature=math.nan,
        escape_temperature_error=math.nan,
        correlation=math.nan,
        delay=None if misfit else result.delay,
        delay_error=None if misfit else result.delay_error,
        reason=rejection.reason,
    )


def hold_critical_current(fit: Escape, critical_current: float) -> Escape:
    """Return the fit with its critical current held at a known value. Raises NoEstimate.

    The escape temperature then follows from the rate alone, so a curve that tunnels has one too.
    """
    require_positive(critical_current=critical_current)
    if not fit.local_rate.is_valid:
        return fit
    well, rate = Well(fit.current, critical_current, fit.capacitance), fit.local_rate.selected
    well.compute_escape_temperature(rate.mean[0])  # Raises NoEstimate if the current is too low.
    warnings = [warning for warning in fit.warnings if warning.code != "rough"]
    log_steepness = math.log(well.compute_thermal_steepness(rate.mean[0]))
    sigmas = abs(rate.mean[1] - log_steepness) / rate.get_error(1)
    if fit.reason:
        warnings = [
            escape_warnings.HELD_TUNNELLING_WARNING if warning.code == "tunnelling" else warning
            for warning in warnings
        ]
    elif sigmas > _SIGNIFICANT_SIGMAS:
        message = (
            f"The shape of the curve gives a critical current of {fit.critical_current:.4g} A, "
            f"which is {sigmas:.0f} errors from the one given. One of them is wrong, or the escape "
            "is not thermal."
        )
        warnings.append(Caution("critical_current", message))
    else:
        # The known steepness determines the blur, on which the rate depends.
        rate = rate.fix_parameter(1, log_steepness)
        if fit.bias_noise:
            blur, unit = fit.local_rate.free_blur.fix_parameter(1, log_steepness), fit.current**2
            noise, error = compute_bias_noise(blur.mean[BLUR] * unit, blur.get_error(BLUR) * unit)
            fit = replace(fit, bias_noise=noise, bias_noise_error=error)
            warnings = [warning for warning in warnings if warning.code != "bias_noise"]
            if noise:
                warnings.append(escape_warnings.build_bias_noise_warning(noise, fit.current))
    temperature = propagate_errors(lambda mean: [well.compute_escape_temperature(mean[0])], rate)
    tunnelling_well = find_tunnelling_current(well, rate.mean[0])
    return replace(
        fit,
        critical_current=critical_current,
        critical_current_error=0.0,
        escape_temperature=float(temperature.mean[0]),
        escape_temperature_error=temperature.get_error(0),
        correlation=0.0,
        crossover_temperature=well.crossover_temperature,
        tunnelling_temperature=tunnelling_well.compute_escape_temperature(rate.mean[0]),
        warnings=tuple(warnings),
        law=EscapeLaw(critical_current, float(temperature.mean[0]), fit.capacitance),
        reason="",
    )


def find_tunnelling_current(well: Well, log_rate: float) -> Well:
    """Return the same junction's well at the current where tunnelling has `log_rate`."""
    return find_tunnelling_well(
        lambda bias: well._replace(current=bias * well.critical_current), log_rate
    )


def propagate_errors(function: Callable[[Floats], ArrayLike], estimate: Gaussian) -> Gaussian:
    """Return the values of a vector `function` of `estimate`, by linear error propagation."""
    errors = np.sqrt(np.maximum(estimate.covariance.diagonal(), 0.0))
    values = np.asarray(function(estimate.mean), dtype=float)
    # The steps are in standard errors, so the parameters may have any scale.
    jacobian = scipy.optimize.approx_fprime(
        np.zeros(len(errors)),
        lambda steps: (
            np.asarray(function(estimate.mean + steps * errors)) if steps.any() else values
        ),
        math.sqrt(DIFFERENCE_STEP),
    ).reshape(len(values), -1) / np.where(errors > 0, errors, 1.0)
    return Gaussian(values, jacobian @ estimate.covariance @ jacobian.T)


def get_corrected_delay(data: Sequence[PulseData | RampData]) -> float:
    """Return the detection delay, in seconds, that the ramps' heights are corrected for."""
    delays = {curve_data.delay for curve_data in data if isinstance(curve_data, RampData)}
    if len(delays) > 1:
        raise NoEstimate(
            f"the ramps were corrected for different delays, {sorted(delays)} s, so a single "
            "delay cannot be fitted"
        )
    return delays.pop()


def _compute_tunnelling_temperature(
    current: float, log_rate: float, capacitance: float
) -> float | None:
    """Return the temperature of a thermal fit to a junction that tunnels with this rate."""
    with suppress(NoEstimate):
        well = find_tunnelling_well(
            lambda bias: Well(current, current / bias, capacitance), log_rate
        )
        if (steepness := well.tunnelling_steepness) > 0:
            return EscapeLaw.from_rate_and_steepness(
                current, log_rate, steepness, capacitance
            ).temperature
    return None


def _check_law(law: EscapeLaw, current: float, model: SelectedModel) -> Rejection | None:
    if law.get_well(current).barrier < escape_warnings.MIN_BARRIER_KT * law.temperature:
        return escape_warnings.LOW_BARRIER
    if law.temperature > escape_warnings.MAX_TEMPERATURE_KELVIN:
        return escape_warnings.HIGH_TEMPERATURE
    return escape_warnings.MISFIT if model.fit_p_value < _MISFIT_P_VALUE else None


def _build_model_warnings(
    likelihood: JointLikelihood, model: SelectedModel, bias_noise: float | None
) -> list[Caution]:
    """Return a warning for each significant term of `model`."""
    parameters, warnings = model.solution.parameters, []
    if model.shift_p_value < _MISFIT_P_VALUE:
        warnings.append(escape_warnings.SHIFT_WARNING)
    if parameters[STATE_OFFSET]:
        law = likelihood.build_law(parameters)
        ratio = likelihood.build_second_law(law, parameters).critical_current / law.critical_current
        fraction = scipy.special.expit(parameters[STATE_LOGIT])
        warnings.append(escape_warnings.build_second_state_warning(fraction, ratio))
    if bias_noise:
        current = likelihood.reference_current
        warnings.append(escape_warnings.build_bias_noise_warning(bias_noise, current))
    return warnings
