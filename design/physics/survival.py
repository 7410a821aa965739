"""Builds the log survival of a shot from any escape law: ln P(no switch up to a current).

This is all that the likelihood needs of a model. Pulses and ramps turn a `LogRate` into a
`LogSurvival`, and the other builders wrap a `LogSurvival`. Both accept arrays of any shape.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from jjswitch.design.model.links import Floats

LogRate = Callable[[Floats], Floats]
"""Maps currents in amperes to ln of the escape rate in 1/s."""
LogSurvival = Callable[[Floats], Floats]
"""Maps a pulse's height, or the current that a ramp has reached, to ln P(no switch)."""

_MAX_LOG_HAZARD = 200.0  # Prevents overflow.
_LAGUERRE_NODES, _LAGUERRE_WEIGHTS = np.polynomial.laguerre.laggauss(3)
# The local slope of ln(rate) is measured over this fraction of the current.
_SLOPE_INTERVAL = 1e-3
_MAX_BLUR_NODES = 61


def build_pulse_survival(
    log_rate: LogRate, width: float, hold_level: float = 0.0, hold_time: float = 0.0
) -> LogSurvival:
    """Return the survival of a flat pulse, followed by a hold at `hold_level` times its height."""

    def compute_log_survival(currents: Floats) -> Floats:
        hazards = width * _exponentiate(log_rate(currents))
        if hold_level and hold_time:
            hazards += hold_time * _exponentiate(log_rate(hold_level * currents))
        return -hazards

    return compute_log_survival


def build_ramp_survival(log_rate: LogRate, ramp_rate: float) -> LogSurvival:
    """Return the survival of a ramp that rises at `ramp_rate` amperes a second.

    The rate falls almost exponentially below each current, so Gauss-Laguerre quadrature with the
    local decay length integrates it.
    """

    def compute_log_survival(currents: Floats) -> Floats:
        intervals = _SLOPE_INTERVAL * np.abs(currents)
        log_rate_increases = log_rate(currents) - log_rate(currents - intervals)
        decay_lengths = intervals / np.maximum(log_rate_increases, _SLOPE_INTERVAL)
        nodes = currents[..., None] - decay_lengths[..., None] * _LAGUERRE_NODES
        integrals = _exponentiate(log_rate(nodes) + _LAGUERRE_NODES) @ _LAGUERRE_WEIGHTS
        return np.asarray(-integrals * decay_lengths / ramp_rate)

    return compute_log_survival


def build_mixture(fraction: float, first: LogSurvival, second: LogSurvival) -> LogSurvival:
    """Return the survival of shots of which `fraction` follow `second`, and the others `first`."""
    weights = np.array([1 - fraction, fraction])
    return lambda currents: _average(np.stack([first(currents), second(currents)], -1), weights)


def build_blur(survival: LogSurvival, deviation: float, decay_length: float) -> LogSurvival:
    """Return the survival of shots whose current has a Gaussian offset with the rms `deviation`.

    `decay_length` is about the current over which the rate rises by the factor e. It sets the
    number of quadrature nodes.
    """
    node_count = min(3 + 2 * math.floor(10 * deviation / decay_length), _MAX_BLUR_NODES)
    nodes, weights = _compute_hermite_rule(node_count)
    return lambda currents: _average(survival(currents[..., None] + deviation * nodes), weights)


@cache
def _compute_hermite_rule(node_count: int) -> tuple[Floats, Floats]:
    """Return the nodes and weights that average over a standard normal distribution."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(node_count)
    return nodes, weights / weights.sum()


def _average(log_survivals: Floats, weights: Floats) -> Floats:
    """Return ln of the weighted mean survival along the last axis, precisely in both tails."""
    highest = log_survivals.max(axis=-1)
    deficits = np.expm1(log_survivals - highest[..., None]) @ weights
    return np.asarray(highest + np.log1p(np.maximum(deficits, -1 + 1e-15)))


def _exponentiate(exponents: Floats) -> Floats:
    return np.exp(np.minimum(exponents, _MAX_LOG_HAZARD))
