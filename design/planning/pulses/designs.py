"""Experimental designs: a few heights, the fraction of the pulses at each, and their precision.

All values follow from the Fisher information of binomial counts on the assumed curve. z is the
argument of the link function. The floor and the ceiling are the curve's two plateaus.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple, Self

import numpy as np
import scipy

from jjswitch.design.model.estimate import Estimate
from jjswitch.design.model.links import Link, MiscountLink
from jjswitch.design.planning.plan import Aim, Plan

from .curve import Curve, MiscountRates

# With a smaller fraction of the optimal pair's information, the search restarts or the curve is
# rejected. This affects the result. Check changes with `python -m benchmarks search`.
_MIN_EFFICIENCY = 0.2
# These affect only the run time. Check changes with `python -m benchmarks miscounts`.
_SUFFICIENT_EFFICIENCY = 0.99
# The optimal heights change slowly with a miscount rate's logarithm, so that is rounded and cached.
_LOG_RATE_STEP, _MAX_MISCOUNT_RATE = 0.4, 0.45


class Precision(NamedTuple):
    """The inverse covariance matrix of z at the midpoint (`level`) and of log(slope) (`slope`).

    `cross` is the off-diagonal element. The matrices of independent pulses add.
    """

    level: float = 0.0
    cross: float = 0.0
    slope: float = 0.0

    @classmethod
    def from_estimate(cls, estimate: Estimate) -> Self:
        level = 1 / (abs(estimate.a) * estimate.midpoint_error)
        slope = estimate.width / estimate.width_error
        unexplained_fraction = max(1 - estimate.correlation**2, 1e-12)
        return cls(
            level**2 / unexplained_fraction,
            -estimate.correlation * level * slope / unexplained_fraction,
            slope**2 / unexplained_fraction,
        )

    @property
    def determinant(self) -> float:
        return max(self.level * self.slope - self.cross**2, 0.0)

    @property
    def information(self) -> float:
        return math.sqrt(self.determinant)

    @property
    def width_information(self) -> float:
        """1 / the relative variance of the width."""
        return self.determinant / self.level if self.level else self.slope

    @property
    def midpoint_information(self) -> float:
        """1 / the variance of the midpoint, in z."""
        return self.determinant / self.slope if self.slope else self.level


class Design(NamedTuple):
    """The heights of a stage, and the distribution of its pulses among them."""

    heights: tuple[float, ...]
    fractions: tuple[float, ...]
    """The fraction of the pulses on the curve that each height gets."""
    plateau_ratios: tuple[float, float]
    """The pulses on the floor and the ceiling, per pulse on the curve, to measure miscounts."""
    per_pulse: Precision
    """The precision that one pulse on the curve adds, together with its plateau pulses."""

    @classmethod
    def from_heights(
        cls,
        curve: Curve,
        heights: Sequence[float],
        fractions: Sequence[float] | None = None,
        shared_ratios: tuple[float, float] = (0.0, 0.0),
    ) -> "Design":
        """Evaluate `heights` on `curve`, with equal `fractions` by default.

        `shared_ratios` are other points' pulses on the floor and the ceiling, per pulse on `curve`.
        """
        weights = np.array(fractions or [1 / len(heights)] * len(heights))
        offsets = curve.slope * (np.array(heights) - curve.midpoint)
        z, plateau_ratios = curve.link.median + offsets, [0.0, 0.0]
        if any(curve.rates):
            z_sensitivity, *rate_sensitivities = (
                MiscountLink(curve.link, *curve.rates).compute_sensitivities(z).T
            )
        else:
            z_sensitivity, rate_sensitivities = np.sqrt(curve.link.compute_weight(z)), []
        columns = np.array([z_sensitivity, z_sensitivity * offsets, *rate_sensitivities])
        matrix = columns * weights @ columns.T
        nonzero_rates = [(side, rate) for side, rate in enumerate(curve.rates) if rate]
        for side, rate in nonzero_rates:
            # At this ratio, one more pulse on the plateau helps as much as one more on the curve.
            variance, index = rate * (1 - rate), 2 + side
            plateau_ratios[side] = math.sqrt(variance * matrix[index, index] / min(len(heights), 2))
            matrix[index, index] += max(plateau_ratios[side], shared_ratios[side]) / variance
        for side, _ in nonzero_rates:
            row = matrix[2 + side]
            matrix = matrix - np.outer(row, row) / row[2 + side]
        per_pulse = Precision(*matrix[:2, :2][np.triu_indices(2)].tolist())
        floor, ceiling = plateau_ratios
        return cls(tuple(heights), tuple(weights.tolist()), (floor, ceiling), per_pulse)

    def replace_nearest_height(self, height: float, max_distance: float) -> tuple[float, ...]:
        """Return the heights with the nearest replaced by `height`, if within `max_distance`."""
        nearest = min(self.heights, key=lambda existing: abs(existing - height))
        return tuple(
            height if existing == nearest and abs(existing - height) < max_distance else existing
            for existing in self.heights
        )

    def compute_information_per_pulse(self, aim: Aim) -> float:
        """Return the information per pulse: on the width for that `aim`, else on the curve."""
        information = (
            self.per_pulse.width_information if aim == "width" else self.per_pulse.information
        )
        return information / (1 + sum(self.plateau_ratios))


class HeightPair(NamedTuple):
    """Two heights, evaluated for a counter without miscounts."""

    heights: tuple[float, float]
    efficiency: float
    """The pair's information, as a fraction of the optimal pair's."""

    @classmethod
    def from_heights(cls, curve: Curve, low: float, high: float) -> "HeightPair":
        information = float(
            curve.link.compute_pair_information(curve.compute_z(low), curve.compute_z(high))
        )
        return cls((low, high), information / curve.link.optimal_information)

    @property
    def is_useful(self) -> bool:
        return self.efficiency >= _MIN_EFFICIENCY


def find_best_pair(curve: Curve, plan: Plan) -> HeightPair:
    """Return the D-optimal heights, or the best that the generator's step and limits allow."""
    pair = HeightPair.from_heights(
        curve, *(plan.round_height(curve.compute_height(z)) for z in curve.link.optimal_points)
    )
    if pair.efficiency > _SUFFICIENT_EFFICIENCY:
        return pair
    grid = {plan.round_height(curve.compute_height(z)) for z in np.linspace(-6, 4, 51).tolist()}
    heights = sorted(grid.union(pair.heights))
    z = np.array([curve.compute_z(height) for height in heights])
    pair_information = curve.link.compute_pair_information(z[:, None], z[None, :])
    low, high = sorted(divmod(int(pair_information.argmax()), len(heights)))
    return HeightPair.from_heights(curve, heights[low], heights[high])


def find_best_design(
    curve: Curve, plan: Plan, pair: HeightPair, shared_ratios: tuple[float, float]
) -> Design:
    """Return the two-height design with the most information per pulse for `plan.aim`."""
    pair_design = Design.from_heights(curve, pair.heights, shared_ratios=shared_ratios)
    if plan.aim != "width" and not any(curve.rates):
        return pair_design
    rounded_rates = (
        rate and math.exp(_LOG_RATE_STEP * round(math.log(rate) / _LOG_RATE_STEP))
        for rate in curve.rates
    )
    false, missed = (min(rate, _MAX_MISCOUNT_RATE) for rate in rounded_rates)
    ideal = compute_ideal_design(curve.link, plan.aim, MiscountRates(false, missed))
    heights = [plan.round_height(curve.compute_height(z)) for z in ideal.heights]
    designs = Design.from_heights(curve, heights, ideal.fractions, shared_ratios), pair_design
    return max(designs, key=lambda design: design.compute_information_per_pulse(plan.aim))


@cache
def compute_ideal_design(link: Link, aim: Aim, rates: MiscountRates) -> Design:
    """Return the optimal design with heights in z, ignoring the generator's step and limits."""
    curve = Curve(link, link.median, link.span, rates)
    if aim != "width" and not any(rates):
        return Design.from_heights(curve, link.optimal_points)

    def build_design(low: float, high: float, log_odds: float) -> Design:
        fraction = float(scipy.special.expit(log_odds))
        return Design.from_heights(curve, (float(low), float(high)), (fraction, 1 - fraction))

    optimum = scipy.optimize.minimize(
        lambda parameters: -build_design(*parameters).compute_information_per_pulse(aim),
        [*link.optimal_points, 0.3],
        method="Nelder-Mead",
        options={"xatol": 0.01, "fatol": 1e-6},
    )
    return build_design(*optimum.x)
