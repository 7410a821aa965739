"""A junction that is still warm at the next shot: by 0.1 widths at the configured period."""

import math
from functools import partial

import numpy as np

from jjswitch.sim_instruments import Junction, JunctionSettings

from ._cells import RUN_KINDS, SWEEP_KINDS, Cell, Observation, build_cells, observe_fit

_MIDPOINT, _WIDTH, _PERIOD, _COOLING_TIME = 0.25085, 0.01284, 3.86e-3, 5e-3
_HEATING = 0.1 * _WIDTH * math.exp(_PERIOD / _COOLING_TIME)
_SETTINGS = (
    f"simulator.heating={_HEATING}",
    f"simulator.cooling_time={_COOLING_TIME}",
    f"pulse.period={_PERIOD}",
)
_CARD_SETTINGS = ("counter.model=DAQmx", "counter.resource=Dev1")


def _fit_outcome_file(pulse_count: int, seed: int) -> list[Observation]:
    """Fit a table with a row for each pulse, `pulse_count` at each of 21 heights."""
    settings = JunctionSettings(_MIDPOINT, _WIDTH, heating=_HEATING, cooling_time=_COOLING_TIME)
    junction, heights = Junction(settings, (1, seed)), _MIDPOINT + _WIDTH * np.linspace(-1, 1, 21)
    outcomes = [junction.draw_outcomes(height, pulse_count, _PERIOD, 0, 0) for height in heights]
    table = {"height (V)": heights.repeat(pulse_count), "switched": np.concatenate(outcomes) * 1}
    return observe_fit(table, _MIDPOINT, _WIDTH)


CELLS = [
    *build_cells("0.1 widths", *_SETTINGS, kinds=RUN_KINDS + SWEEP_KINDS),
    *build_cells("100 points", *_SETTINGS, "sweep.points=100", kinds=SWEEP_KINDS),
    *build_cells("information 2,500", *_SETTINGS, "stop.information=2500", kinds=RUN_KINDS),
    *build_cells("outcomes", *_SETTINGS, *_CARD_SETTINGS, kinds=["pulses"]),
    *build_cells("no time for a longer period", *_SETTINGS, "stop.max_time=60 s", kinds=RUN_KINDS),
    Cell("0.1 widths: outcome file", partial(_fit_outcome_file, 2000)),
]
