"""Escape of a current-biased junction from its well, by thermal activation and by tunnelling."""

import math
from dataclasses import dataclass
from functools import lru_cache

import scipy

from jjswitch.sim_instruments.settings import Physics

HBAR = 1.054571817e-34
ELECTRON_CHARGE = 1.602176634e-19
BOLTZMANN = 1.380649e-23


@dataclass(frozen=True)
class DampedPhysics(Physics):
    """A junction with damping, which slows tunnelling and can retrap the phase after an escape."""

    quality_factor: float
    """At zero bias."""
    detection_time: float = 0.0
    """The seconds for which the phase must keep running, for an escape to count as a switch."""


def compute_escape_probability(physics: Physics, height: float, pulse_width: float) -> float:
    """Return the probability that one rectangular pulse switches the junction."""
    return -math.expm1(-compute_escape_rate(physics, height) * pulse_width)


def compute_escape_rate(physics: Physics, height: float) -> float:
    """Return the escape rate in 1/s, which is infinite if the well has no bound state."""
    reduced_bias = max(height, 0.0) / physics.bias_resistance / physics.critical_current
    if reduced_bias >= 1:
        return math.inf
    cosine = math.sqrt(1 - reduced_bias * reduced_bias)
    josephson_energy = HBAR * physics.critical_current / (2 * ELECTRON_CHARGE)
    barrier = 2 * josephson_energy * (cosine - reduced_bias * math.acos(reduced_bias))
    plasma_frequency = math.sqrt(
        2 * ELECTRON_CHARGE * physics.critical_current * cosine / (HBAR * physics.capacitance)
    )
    action = 7.2 * barrier / (HBAR * plasma_frequency)
    if action < 1:
        # The well has no bound state. The formulae would wrongly give a falling rate here.
        return math.inf
    damping_factor, detected_fraction = 1.0, 1.0
    if isinstance(physics, DampedPhysics):
        damping_factor = 1 + 0.87 / (physics.quality_factor * math.sqrt(cosine))
        retrapping_rate = _compute_retrapping_rate(physics, reduced_bias)
        detected_fraction = math.exp(-retrapping_rate * physics.detection_time)
    probability_per_attempt = math.sqrt(120 * math.pi * action) * math.exp(-action * damping_factor)
    if physics.temperature > 0:
        probability_per_attempt += math.exp(-barrier / (BOLTZMANN * physics.temperature))
    return plasma_frequency / (2 * math.pi) * probability_per_attempt * detected_fraction


def _compute_retrapping_rate(physics: DampedPhysics, reduced_bias: float) -> float:
    """Return the rate in 1/s at which a running phase returns to a well (Ben-Jacob's form)."""
    if physics.temperature <= 0:
        return 0.0
    quality_factor, critical_current = physics.quality_factor, physics.critical_current
    energy_ratio = HBAR * critical_current / (2 * ELECTRON_CHARGE * BOLTZMANN * physics.temperature)
    excess_bias = reduced_bias - 4 / (math.pi * quality_factor)
    distance = max(excess_bias * quality_factor * math.sqrt(energy_ratio), 1.0)
    frequency = math.sqrt(2 * ELECTRON_CHARGE * critical_current / (HBAR * physics.capacitance))
    density = math.exp(-(distance**2) / 2) / math.sqrt(2 * math.pi)
    return frequency / quality_factor * distance * density


@lru_cache(maxsize=64)
def compute_critical_current_ratio(reduced_temperature: float) -> float:
    """Return Ic(T) / Ic(0) at 0 < T / Tc < 1, by Ambegaokar and Baratoff with the BCS gap."""

    def compute_gap_residual(gap: float) -> float:
        def compute_integrand(kinetic_energy: float) -> float:
            energy = math.hypot(kinetic_energy, gap)
            return float(scipy.special.expit(-1.764 * energy / reduced_temperature)) / energy

        return math.log(gap) + 2 * float(scipy.integrate.quad(compute_integrand, 0, math.inf)[0])

    gap = float(scipy.optimize.brentq(compute_gap_residual, 0.01, 1.01))
    return gap * math.tanh(0.882 * gap / reduced_temperature)
