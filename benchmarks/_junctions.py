"""Junctions that the simulator's settings cannot describe, and studies of them."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from scipy import stats

from jjswitch.daemon.config import Config
from jjswitch.daemon.hardware.simulation import build_junction_settings
from jjswitch.daemon.study.pool import map_in_parallel
from jjswitch.daemon.study.summary import Performance
from jjswitch.daemon.study.trial import Trial, simulate_run
from jjswitch.sim_instruments import Junction, JunctionSettings

WIDTH = 0.01284


def _build_curve_settings(midpoint: float, width: float = WIDTH) -> dict[str, float]:
    return {"midpoint": midpoint, "width": width, "modulation": 0}


# Functions from the swept value to the junction settings that depend on it. Heights are volts.
DEPENDENCES: dict[str, Callable[[float], dict[str, float]]] = {
    "straight line": lambda value: _build_curve_settings(0.17 + 0.2 * value),
    "SQUID, with a cusp": lambda value: _build_curve_settings(
        0.28 * math.hypot(math.cos(math.pi * value), 0.2) / 1.02
    ),
    "narrow dip": lambda value: _build_curve_settings(
        0.27 - 0.06 / (1 + ((value - 0.5) / 0.08) ** 2)
    ),
    "falling, and 3 times wider": lambda value: _build_curve_settings(
        0.28 - 0.1 * value**2, WIDTH * (1 + 2 * value)
    ),
    "no curve at 5 points": lambda value: _build_curve_settings(
        0.5 if 0.44 < value < 0.56 else 0.25 - 0.05 * value
    ),
    "the width doubles": lambda value: {"width": WIDTH * 2**value},
    "the width halves": lambda value: {"width": WIDTH / 2**value},
    "the width doubles at once, half-way": lambda value: {"width": WIDTH * (1 + (value > 0.5))},
    "5 % missed counts from half-way": lambda value: {"missed_counts": 0.05 * (value > 0.5)},
}
SHAPES = {"skewed the other way": stats.gumbel_r(), "heavy tails (Student, 2)": stats.t(2)}


class _SweptJunction(Junction):
    """A junction whose settings follow the swept value, by `DEPENDENCES[name]`."""

    def __init__(self, name: str, settings: JunctionSettings, seed: int) -> None:
        super().__init__(settings, seed)
        self._dependence, self._seed = DEPENDENCES[name], seed
        self._junctions_by_value: dict[float, Junction] = {}

    def fire(self, *arguments: float) -> int:
        return self._get_current_junction().fire(*arguments)

    def truth(self, pulse_width: float, sign: int = 1) -> tuple[float, float]:
        return self._get_current_junction().truth(pulse_width, sign)

    def _get_current_junction(self) -> Junction:
        if self.value not in self._junctions_by_value:
            settings = replace(self.settings, **self._dependence(self.value))
            self._junctions_by_value[self.value] = Junction(
                settings, (self._seed, len(self._junctions_by_value))
            )
            self._junctions_by_value[self.value].value = self.value
        return self._junctions_by_value[self.value]


class _CustomShapeJunction(Junction):
    """A junction whose curve is the distribution function of `SHAPES[name]`."""

    def __init__(self, name: str, settings: JunctionSettings, seed: int) -> None:
        super().__init__(settings, seed)
        self._distribution = SHAPES[name]
        low, self._median, high = self._distribution.ppf((0.1, 0.5, 0.9))
        self._scale = (high - low) / settings.width

    def _compute_probability(self, height: float, pulse_width: float) -> float:
        offset = self._scale * (height - self.settings.midpoint)
        return float(self._distribution.cdf(self._median + max(offset, -100)))


def _run_trials(config: Config, name: str, seed: int) -> list[Trial]:
    junction_class = _CustomShapeJunction if name in SHAPES else _SweptJunction
    return simulate_run(
        config, junction_class(name, build_junction_settings(config), seed), "cost-efficient"
    )


def run_junction_study(config: Config, name: str, run_count: int) -> Performance:
    """Study `config` on the junction that `name` selects in `DEPENDENCES` or `SHAPES`."""
    trials_by_run = list(map_in_parallel(partial(_run_trials, config, name), run_count))
    return Performance.from_runs("cost-efficient", trials_by_run, has_wander=False)
