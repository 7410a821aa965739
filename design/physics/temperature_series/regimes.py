"""Sorts the curves of a temperature series into regimes, from the coldest to the warmest.

The plateau is the range of low bath temperatures over which the escape temperature is constant.
Above the crossover from it, thermal curves share one critical current, up to the first departure:

- If the critical current falls, a curve switches lower than the colder ones predict. Its own fit
  still gives the bath's temperature.
- In phase diffusion, a curve collapses. Its own fit gives too low a temperature and too low a
  critical current, and the law does not hold for it or for any warmer curve.

The bath temperatures only decide which curves take part. The fitted values do not depend on them.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Literal, NamedTuple

import numpy as np

from jjswitch.design.model.links import Floats
from jjswitch.design.model.rows import NoEstimate
from jjswitch.design.physics.blur import Gaussian
from jjswitch.design.physics.escape import propagate_errors
from jjswitch.design.physics.law import Well

from .series_curves import (
    SIGNIFICANT_SIGMAS,
    SeriesCurve,
    SharedValues,
    average_over_curves,
    compute_log_temperature,
    fit_shared_values,
)

# Each of the following constants affects the result.
# A process that adds less than 2 % to the rate changes an escape temperature by under 0.4 %.
_NEGLIGIBLE_LOG_RATE_RATIO = math.log(0.02)
# Escape temperatures on a plateau agree to within this fraction, in addition to their errors.
_PLATEAU_TOLERANCE = 0.05
# A plateau's highest bath temperature must exceed its lowest by this factor.
_MIN_PLATEAU_BATH_RATIO = 1.2
# The regimes are found this many times, each with the previous critical current.
_SELECTION_ITERATIONS = 3
# The relative scatter of a thermometer's readings. With a worse one, warm curves may get their own
# critical currents, which only costs precision.
_THERMOMETER_SCATTER = 0.003
# A departure begins gradually, so it is extended down to this fraction of its bath temperature.
_ONSET_BATH_RATIO = 0.8
# A curve is collapsed only if its own temperature is below this fraction of the bath's.
_COLLAPSE_RATIO = 0.95

Departure = Literal["fallen", "diffusion"]


class Regimes(NamedTuple):
    """The curves of each regime, in ascending order of temperature. The others are "crossover"."""

    plateau: list[SeriesCurve]
    thermal: list[SeriesCurve]
    """The curves that determine the shared critical current."""
    fallen: list[SeriesCurve]
    """The thermal curves whose critical current is lower than the shared one."""
    diffusion: list[SeriesCurve]


def find_regimes(curves: Sequence[SeriesCurve], known_current: float | None) -> Regimes:
    """Return the regimes of `curves`, which are sorted by temperature."""
    capacitance = curves[0].fit.capacitance
    collapsed = _find_collapsed_curves(curves)
    curves = curves[: len(curves) - len(collapsed)]
    valid_curves = [curve for curve in curves if curve.fit.local_rate.is_valid]
    candidates = [
        curve
        for curve in valid_curves
        if all(warning.code != "tunnelling" for warning in curve.fit.warnings)
    ]
    regimes = Regimes([], [], [], collapsed)
    if not valid_curves:
        return regimes
    for _ in range(_SELECTION_ITERATIONS):
        thermal = _split_at_departure(candidates, curves, collapsed).thermal
        shared = fit_shared_values(thermal or valid_curves[:1], capacitance)
        if known_current and not thermal:
            shared = SharedValues(
                Gaussian(np.array([known_current, 0.0]), np.zeros((2, 2))), capacitance
            )
        plateau = _find_plateau_curves(valid_curves, shared)
        tunnelling_capacitance = (
            average_over_curves(plateau, shared, compute_log_capacitance).value
            if plateau
            else capacitance
        )
        regimes, previous_candidates = regimes._replace(plateau=plateau), candidates
        candidates = [
            curve
            for curve in valid_curves[len(plateau) :]
            if _is_thermal(curve, shared, tunnelling_capacitance)
        ]
        if candidates == previous_candidates:
            break
    return _split_at_departure(candidates, curves, collapsed)._replace(plateau=regimes.plateau)


def compute_log_capacitance(well: Well, log_rate: float) -> float:
    return math.log(well.compute_tunnelling_capacitance(log_rate))


def _find_collapsed_curves(curves: Sequence[SeriesCurve]) -> list[SeriesCurve]:
    """Return the curves from the first one on whose own fit shows the collapse of diffusion.

    That fit is too cold for the bath. It also has a lower critical current than the colder curves,
    or a lower temperature than one of them, which an error of scale could not cause.
    """
    no_blur, colder_limits = Gaussian(np.zeros(1), np.zeros((1, 1))), list[Floats]()
    for index, curve in enumerate(curves):
        with suppress(NoEstimate):
            individual = curve.fit_individual_values(no_blur, curve.fit.capacitance)
            errors = np.array([individual.get_error(0), individual.get_error(1)])
            max_current, max_temperature = individual.mean + SIGNIFICANT_SIGMAS * errors
            if colder_limits and max_temperature < _COLLAPSE_RATIO * curve.bath_temperature:
                min_currents, min_temperatures = np.transpose(colder_limits)
                if (
                    max_current < np.median(min_currents)
                    or max_temperature < _COLLAPSE_RATIO * min_temperatures.max()
                ):
                    return list(curves[index:])
            if curve.fit.local_rate.is_valid:
                colder_limits.append(individual.mean - errors)
    return []


def _split_at_departure(
    candidates: Sequence[SeriesCurve], curves: Sequence[SeriesCurve], collapsed: list[SeriesCurve]
) -> Regimes:
    """Return the regimes above the crossover. `candidates` are the `curves` free of tunnelling."""
    onsets: dict[Departure, float] = {"fallen": math.inf, "diffusion": math.inf}
    if collapsed:
        onsets["diffusion"] = collapsed[0].bath_temperature
    for curve in candidates:
        colder = [other for other in candidates if other.bath_temperature < curve.bath_temperature]
        if colder and (departure := _find_departure(curve, colder)):
            onsets[departure] = curve.bath_temperature
            break
    lowest_bath = candidates[0].bath_temperature if candidates else math.inf
    max_undiffused_bath = max(_ONSET_BATH_RATIO * onsets["diffusion"], lowest_bath)
    max_shared_bath = max(_ONSET_BATH_RATIO * onsets["fallen"], lowest_bath)
    undiffused = [curve for curve in candidates if curve.bath_temperature <= max_undiffused_bath]
    return Regimes(
        plateau=[],
        thermal=[curve for curve in undiffused if curve.bath_temperature <= max_shared_bath],
        fallen=[curve for curve in undiffused if curve.bath_temperature > max_shared_bath],
        diffusion=[curve for curve in curves if curve.bath_temperature > max_undiffused_bath]
        + collapsed,
    )


def _find_departure(curve: SeriesCurve, colder: Sequence[SeriesCurve]) -> Departure | None:
    """Return how `curve` departs from the critical current of the `colder` thermal curves."""
    shared = fit_shared_values([*colder], curve.fit.capacitance)
    if curve.fit.current >= shared.critical_current:
        return "fallen"
    excess_sigmas = _compute_temperature_excess(curve, colder, shared)
    if excess_sigmas > SIGNIFICANT_SIGMAS:
        return "fallen"

    def compute_residual(mean: Floats) -> list[float]:
        well = Well(curve.fit.current, mean[0], shared.capacitance)
        return [curve.compute_steepness_residual(well, mean[1])]

    residual = propagate_errors(compute_residual, shared.estimate)
    if residual.mean[0] > SIGNIFICANT_SIGMAS * math.hypot(1.0, residual.get_error(0)):
        # The curve is too narrow. Only in diffusion does it switch higher than predicted.
        return "diffusion" if excess_sigmas < 0 else "fallen"
    return None


def _compute_temperature_excess(
    curve: SeriesCurve, colder: Sequence[SeriesCurve], shared: SharedValues
) -> float:
    """Return by how many errors escape temperature / bath exceeds that of the `colder` curves.

    Requiring one ratio of the colder curves also refines their critical current.
    """
    curves = [*(other for other in colder if other.bath_temperature > 0), curve]
    if len(curves) == 1:
        return 0.0

    def evaluate_curves(mean: Floats) -> Floats:
        values = shared.replace_mean(mean)
        return np.array(
            [item.evaluate_quantity(values, compute_log_temperature) for item in curves]
        )

    ratios = propagate_errors(lambda mean: evaluate_curves(mean)[:, 0], shared.estimate)
    log_ratios = ratios.mean - np.log([item.bath_temperature for item in curves])
    variances = evaluate_curves(shared.estimate.mean)[:, 1] ** 2 + _THERMOMETER_SCATTER**2
    # A generalised least-squares fit of a common ratio, and of the last curve's excess over it.
    basis = np.array([np.ones(len(curves)), np.arange(len(curves)) == len(curves) - 1])
    weighted_basis = basis @ np.linalg.inv(ratios.covariance + np.diag(variances))
    covariance = np.linalg.inv(weighted_basis @ basis.T)
    return Gaussian(covariance @ weighted_basis @ log_ratios, covariance).get_sigmas(1)


def _find_plateau_curves(curves: Sequence[SeriesCurve], shared: SharedValues) -> list[SeriesCurve]:
    """Return the curves on the plateau, or [] if there is none.

    These are the coldest curves whose escape temperatures agree, and in which thermal escape at
    the bath temperature would be negligible.
    """
    plateau: list[SeriesCurve] = []
    for curve in curves:
        well = Well(curve.fit.current, shared.critical_current, shared.capacitance)
        if well.bias >= 1:
            break
        coldest = curves[0].evaluate_quantity(shared, compute_log_temperature)
        individual = curve.evaluate_quantity(shared, compute_log_temperature)
        inverse_bath = 1 / curve.bath_temperature if curve.bath_temperature else math.inf
        log_thermal_fraction = well.barrier * (math.exp(-individual.value) - inverse_bath)
        tolerance = _PLATEAU_TOLERANCE + SIGNIFICANT_SIGMAS * math.hypot(
            individual.error, coldest.error
        )
        if (
            log_thermal_fraction > _NEGLIGIBLE_LOG_RATE_RATIO
            or abs(individual.value - coldest.value) > tolerance
        ):
            break
        plateau.append(curve)
    baths = [curve.bath_temperature for curve in plateau]
    return plateau if baths and baths[-1] > _MIN_PLATEAU_BATH_RATIO * baths[0] else []


def _is_thermal(curve: SeriesCurve, shared: SharedValues, capacitance: float) -> bool:
    """Return whether tunnelling at `capacitance` adds only negligibly to the curve's rate."""
    well = Well(curve.fit.current, shared.critical_current, capacitance)
    log_rate = curve.get_rate(shared.blur_variance).mean[0]
    return bool(well.bias < 1 and well.log_tunnelling_rate - log_rate < _NEGLIGIBLE_LOG_RATE_RATIO)
