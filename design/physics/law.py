"""The rate at which a current-biased junction escapes from its potential well, in SI units.

The thermal rate is f * exp(-U / kT), where f is the plasma frequency and U the barrier height.
`bias` is the current divided by the critical current. `log_rate` is ln of the rate in 1/s, and
`steepness` is d ln(rate) / d ln(current). Functions of one current use `math`, which is many times
faster than NumPy for scalars.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import scipy
from numpy.typing import ArrayLike

from jjswitch.design.model.links import Floats
from jjswitch.design.model.rows import NoEstimate

_HBAR = 1.054571817e-34
_ELEMENTARY_CHARGE = 1.602176634e-19
_BOLTZMANN = 1.380649e-23
# Below about this barrier height in kT, the formula's rate would decrease with the current.
_MIN_BARRIER_KT = 0.5
# The number of fixed-point iterations that solve for the tunnelling capacitance.
_CAPACITANCE_ITERATIONS = 10
_MIN_BIAS = 1e-3
# The biases that are scanned to bracket a root. They are densest near 0 and near 1.
_BIAS_GRID = np.concatenate(
    [np.geomspace(_MIN_BIAS, 0.5, 4), 1 - np.geomspace(0.25, 1e-8, 26)]
).tolist()


class Well(NamedTuple):
    """The potential well of a junction at one current, with 0 < `current` < `critical_current`."""

    current: float
    critical_current: float
    capacitance: float

    @property
    def bias(self) -> float:
        return self.current / self.critical_current

    @property
    def barrier(self) -> float:
        """The barrier's height over Boltzmann's constant, in kelvin."""
        return _compute_barrier_scale(self.critical_current) * self._reduced_barrier

    @property
    def log_attempt_rate(self) -> float:
        """ln of the plasma frequency in hertz."""
        log_frequency = _compute_log_plasma_frequency(self.critical_current, self.capacitance)
        return log_frequency + math.log(1 - self.bias**2) / 4

    @property
    def crossover_temperature(self) -> float:
        """The temperature below which tunnelling dominates, neglecting damping."""
        return _HBAR * math.exp(self.log_attempt_rate) / _BOLTZMANN

    @property
    def log_tunnelling_rate(self) -> float:
        """ln of the tunnelling rate in 1/s, neglecting damping."""
        action = self._action
        return self.log_attempt_rate + math.log(120 * math.pi * action) / 2 - action

    @property
    def tunnelling_steepness(self) -> float:
        action_decrease = self._barrier_decrease - self._frequency_decrease
        return (self._action - 0.5) * action_decrease - self._frequency_decrease

    def compute_thermal_steepness(self, log_rate: float) -> float:
        """Return the steepness of thermal escape at the temperature that gives `log_rate`."""
        barrier_in_kt = self.log_attempt_rate - log_rate
        return barrier_in_kt * self._barrier_decrease - self._frequency_decrease

    def compute_escape_temperature(self, log_rate: float) -> float:
        """Return the temperature at which thermal escape has `log_rate`. Raises NoEstimate."""
        if not (self.bias < 1 and self.log_attempt_rate - log_rate > _MIN_BARRIER_KT):
            raise NoEstimate(
                f"the junction switches near {self.current:.4g} A, so its critical current must "
                f"be higher than the {self.critical_current:.4g} A that it is held at"
            )
        return self.barrier / (self.log_attempt_rate - log_rate)

    def compute_tunnelling_capacitance(self, log_rate: float) -> float:
        """Return the capacitance at which tunnelling has `log_rate`."""
        well = self
        for _ in range(_CAPACITANCE_ITERATIONS):
            # The action is proportional to sqrt(capacitance), and the prefactor is nearly constant.
            factor = max(1 + (well.log_tunnelling_rate - log_rate) / well._action, 0.1) ** 2
            well = well._replace(capacitance=well.capacitance * factor)
        return well.capacitance

    @property
    def _reduced_barrier(self) -> float:
        bias = self.bias
        return math.sqrt(1 - bias**2) - bias * math.acos(bias)

    @property
    def _barrier_decrease(self) -> float:
        """-d ln(barrier) / d ln(current)."""
        return self.bias * math.acos(self.bias) / self._reduced_barrier

    @property
    def _frequency_decrease(self) -> float:
        """-d ln(plasma frequency) / d ln(current)."""
        return self.bias**2 / (2 * (1 - self.bias**2))

    @property
    def _action(self) -> float:
        """The exponent of the tunnelling rate, 7.2 U / (hbar * 2 pi f)."""
        return 7.2 * self.barrier / (2 * math.pi * self.crossover_temperature)


class EscapeLaw(NamedTuple):
    """Thermal escape over the exact barrier, with the plasma frequency as the attempt rate."""

    critical_current: float
    temperature: float
    capacitance: float

    @classmethod
    def from_rate_and_steepness(
        cls, current: float, log_rate: float, steepness: float, capacitance: float
    ) -> Self:
        """Return the law that has the given `log_rate` and `steepness` at `current`.

        Raises NoEstimate if no such law exists.
        """

        def compute_residual(bias: float) -> float:
            well = Well(current, current / bias, capacitance)
            return well.compute_thermal_steepness(log_rate) - steepness

        # At this bias, every barrier above `_MIN_BARRIER_KT` gives more than `steepness`.
        max_bias = 1 - min(max(0.3 / steepness, 1e-8), 0.1)
        if not compute_residual(_MIN_BIAS) < 0 < compute_residual(max_bias):
            raise _build_out_of_range_error()
        bias = scipy.optimize.brentq(compute_residual, _MIN_BIAS, max_bias, xtol=1e-15)
        well = Well(current, current / bias, capacitance)
        if not well.log_attempt_rate - log_rate > _MIN_BARRIER_KT:
            raise _build_out_of_range_error()
        return cls(well.critical_current, well.compute_escape_temperature(log_rate), capacitance)

    def get_well(self, current: float) -> Well:
        return Well(current, self.critical_current, self.capacitance)

    def compute_log_attempt_rate(self, currents: ArrayLike) -> Floats:
        """Return ln of the plasma frequency in hertz."""
        bias = np.clip(np.divide(currents, self.critical_current), 0.0, 1 - 1e-9)
        log_frequency = _compute_log_plasma_frequency(self.critical_current, self.capacitance)
        return np.asarray(log_frequency + np.log(1 - bias**2) / 4)

    def compute_log_rate(self, currents: ArrayLike) -> Floats:
        """Return ln of the escape rate in 1/s.

        Where the barrier is below about `_MIN_BARRIER_KT`, the formula does not hold. There the
        result is extended by a rising straight line.
        """
        scale_in_kt = _compute_barrier_scale(self.critical_current) / self.temperature
        cubic_prefactor = 2 * math.sqrt(2) / 3 * scale_in_kt
        min_margin = min((_MIN_BARRIER_KT / cubic_prefactor) ** (2 / 3), 0.5)
        unclipped_bias = np.maximum(np.divide(currents, self.critical_current), 0.0)
        bias = np.minimum(unclipped_bias, 1 - min_margin)
        cosine = np.sqrt(1 - bias * bias)
        log_rates: Floats = (
            _compute_log_plasma_frequency(self.critical_current, self.capacitance)
            + np.log(cosine) / 2
            - scale_in_kt * (cosine - bias * np.arccos(bias))
            + (unclipped_bias - bias) / min_margin
        )
        return log_rates


def find_tunnelling_well(build_well: Callable[[float], Well], log_rate: float) -> Well:
    """Return `build_well(bias)` for the lowest bias at which tunnelling has `log_rate`.

    Raises NoEstimate if there is none.
    """

    def compute_residual(bias: float) -> float:
        return build_well(bias).log_tunnelling_rate - log_rate

    indices = (index for index, bias in enumerate(_BIAS_GRID) if compute_residual(bias) > 0)
    if not (upper_index := next(indices, 0)):
        raise _build_out_of_range_error()
    bracket = _BIAS_GRID[upper_index - 1 : upper_index + 1]
    return build_well(scipy.optimize.brentq(compute_residual, *bracket))


def _compute_barrier_scale(critical_current: float) -> float:
    """Return twice the Josephson energy over Boltzmann's constant, in kelvin."""
    return _HBAR * critical_current / (_ELEMENTARY_CHARGE * _BOLTZMANN)


def _compute_log_plasma_frequency(critical_current: float, capacitance: float) -> float:
    """Return ln of the plasma frequency at zero bias, in hertz."""
    omega_squared = 2 * _ELEMENTARY_CHARGE * critical_current / (_HBAR * capacitance)
    return math.log(omega_squared / (2 * math.pi) ** 2) / 2


def _build_out_of_range_error() -> NoEstimate:
    return NoEstimate(
        "no junction escapes like this. Check the unit of the heights, the capacitance, and the "
        "pulse width or ramp rate"
    )
