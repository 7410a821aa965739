"""The link functions F of a switching curve, P(switch) = F(z), where z is linear in the height.

They are computed as log-probabilities, which stay accurate far out in the tails.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

Floats: TypeAlias = NDArray[np.float64]
Flags: TypeAlias = NDArray[np.bool_]


class OutcomeTerms(NamedTuple):
    """One outcome's log-probability, and its absolute first and negated second derivative in z."""

    log_probability: Floats
    slope: Floats
    curvature: Floats


class Link(ABC):
    """The assumed shape F of a curve, P(switch) = F(z). `get_link` returns one by name."""

    name: str
    is_concave = True
    """Whether each outcome's log-probability is concave in z, so that Newton's method is safe."""

    @abstractmethod
    def compute_terms(self, z: Floats) -> tuple[OutcomeTerms, OutcomeTerms]:
        """Return the terms of a pulse that switches, and those of a pulse that does not."""

    @abstractmethod
    def compute_quantiles(self, probabilities: Floats) -> Floats:
        """Return the z at which the curve reaches each of the `probabilities`."""

    def quantile(self, probability: float) -> float:
        """Return the z at which the curve reaches `probability`."""
        return float(self.compute_quantiles(np.asarray(probability)))

    def probability(self, z: ArrayLike) -> Floats:
        """Return the switching probability F(z)."""
        return np.exp(self.compute_terms(np.asarray(z, dtype=float))[0].log_probability)

    def compute_weight(self, z: ArrayLike) -> Floats:
        """Return the Fisher information about z in one pulse, which the paper calls g(z)."""
        switch, no_switch = self.compute_terms(np.asarray(z, dtype=float))
        return switch.slope * no_switch.slope

    def compute_pair_information(self, z1: ArrayLike, z2: ArrayLike) -> Floats:
        """Return sqrt(det J) for the information matrix J of one pulse at `z1` and one at `z2`."""
        information: Floats = np.sqrt(self.compute_weight(z1) * self.compute_weight(z2)) * abs(
            np.subtract(z2, z1)
        )
        return information

    @cached_property
    def optimal_points(self) -> tuple[float, float]:
        """The two D-optimal values of z, which maximise the determinant of the information."""
        optimum = scipy.optimize.minimize(
            lambda z: -self.compute_pair_information(z[0], z[1]),
            [-1.0, 1.0],
            method="Nelder-Mead",
            options={"xatol": 1e-8, "fatol": 1e-15},
        )
        return float(optimum.x[0]), float(optimum.x[1])

    @cached_property
    def optimal_information(self) -> float:
        """The paper's D*: the information in a pair of pulses at the optimal points."""
        return float(self.compute_pair_information(*self.optimal_points))

    @cached_property
    def median(self) -> float:
        """The z of the midpoint."""
        return self.quantile(0.5)

    @cached_property
    def span(self) -> float:
        """The distance in z from 10 % to 90 %."""
        return self.quantile(0.9) - self.quantile(0.1)


class _Logit(Link):
    name = "logit"

    def compute_terms(self, z: Floats) -> tuple[OutcomeTerms, OutcomeTerms]:
        log_p, log_q = scipy.special.log_expit(z), scipy.special.log_expit(-z)
        p, q = np.exp(log_p), np.exp(log_q)
        return OutcomeTerms(log_p, q, p * q), OutcomeTerms(log_q, p, p * q)

    def compute_quantiles(self, probabilities: Floats) -> Floats:
        return np.log(probabilities) - np.log1p(-probabilities)


class _Probit(Link):
    name = "probit"

    def compute_terms(self, z: Floats) -> tuple[OutcomeTerms, OutcomeTerms]:
        return self._compute_switch_terms(z), self._compute_switch_terms(-z)

    @staticmethod
    def _compute_switch_terms(z: Floats) -> OutcomeTerms:
        slope = math.sqrt(2 / math.pi) / scipy.special.erfcx(-z / math.sqrt(2))
        return OutcomeTerms(scipy.special.log_ndtr(z), slope, np.clip(slope * (slope + z), 0, 1))

    def compute_quantiles(self, probabilities: Floats) -> Floats:
        return np.asarray(scipy.special.ndtri(probabilities))


class _Cloglog(Link):
    name = "cloglog"

    def compute_terms(self, z: Floats) -> tuple[OutcomeTerms, OutcomeTerms]:
        # The bounds keep exp(z) within float range. Below -600, log P equals z to full precision.
        clipped_z = np.minimum(np.maximum(z, -600.0), 300.0)
        rate = np.exp(clipped_z)
        log_q = -rate
        p = -np.expm1(log_q)
        slope = rate * np.exp(log_q) / p
        log_p = np.log(p) + np.minimum(z - clipped_z, 0.0)
        return OutcomeTerms(log_p, slope, slope * abs(slope + rate - 1)), OutcomeTerms(
            log_q, rate, rate
        )

    def compute_quantiles(self, probabilities: Floats) -> Floats:
        return np.log(-np.log1p(-probabilities))


class MiscountLink(Link):
    """The probability of a counted switch: false_rate + (1 - false_rate - missed_rate) F(z).

    `name`, `median` and `span` are those of `base`, the curve F between the floor and the ceiling.
    """

    is_concave = False

    def __init__(self, base: Link, false_rate: float, missed_rate: float) -> None:
        self.base, self.false_rate, self.missed_rate = base, false_rate, missed_rate
        self.name, self.median, self.span = base.name, base.median, base.span
        self._amplitude = 1 - false_rate - missed_rate

    def compute_terms(self, z: Floats) -> tuple[OutcomeTerms, OutcomeTerms]:
        switch, no_switch = self.base.compute_terms(z)
        return self._add_miscounts(switch, self.false_rate), self._add_miscounts(
            no_switch, self.missed_rate
        )

    def _add_miscounts(self, true_terms: OutcomeTerms, rate: float) -> OutcomeTerms:
        """Return the terms of a counted outcome, to which miscounts contribute `rate`."""
        log_true = true_terms.log_probability + math.log(self._amplitude)
        if not rate:
            return true_terms._replace(log_probability=log_true)
        log_counted = np.logaddexp(log_true, math.log(rate))
        true_fraction = np.exp(log_true - log_counted)
        slope = true_fraction * true_terms.slope
        return OutcomeTerms(
            log_counted,
            slope,
            true_fraction * true_terms.curvature - (1 - true_fraction) * slope * true_terms.slope,
        )

    def compute_quantiles(self, probabilities: Floats) -> Floats:
        return self.base.compute_quantiles(
            np.clip((probabilities - self.false_rate) / self._amplitude, 1e-4, 1 - 1e-4)
        )

    def compute_sensitivities(self, z: Floats) -> Floats:
        """Return dP/d(z, false_rate, missed_rate) / sqrt(P (1 - P)), with one row for each z.

        The outer product of a row with itself is the information matrix of one pulse.
        """
        true_switch, true_no_switch = self.base.compute_terms(z)
        switch = self._add_miscounts(true_switch, self.false_rate)
        no_switch = self._add_miscounts(true_no_switch, self.missed_rate)
        log_deviation = np.maximum((switch.log_probability + no_switch.log_probability) / 2, -30.0)
        return np.column_stack(
            [
                np.sqrt(switch.slope * no_switch.slope),
                np.exp(true_no_switch.log_probability - log_deviation),
                -np.exp(true_switch.log_probability - log_deviation),
            ]
        )


_LINKS = {link.name: link for link in (_Cloglog(), _Logit(), _Probit())}


def get_link(name: str) -> Link:
    """Return the link called "cloglog", "logit" or "probit"."""
    if name not in _LINKS:
        raise ValueError(f"unknown link {name!r}: use one of {', '.join(_LINKS)}")
    return _LINKS[name]
