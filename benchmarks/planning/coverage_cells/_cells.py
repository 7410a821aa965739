"""A cell of the `coverage` benchmark: one junction or fault, measured in one way."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple, TypeAlias

import numpy as np

import jjswitch as jj
from benchmarks._studies import load_template
from jjswitch.daemon.config import Config
from jjswitch.daemon.hardware.costs import Costs
from jjswitch.daemon.hardware.output import Output
from jjswitch.daemon.hardware.simulation import build_junction_settings
from jjswitch.daemon.hardware.virtual import build_virtual_hardware
from jjswitch.daemon.study.trial import simulate_run
from jjswitch.design import Estimate
from jjswitch.sim_instruments import Junction, JunctionSettings

RUN_COUNT, SWEEP_COUNT = 300, 100
RUN_KINDS = ("pulses", "ramps")
FILE_KINDS = ("pulse file", "ramp file")
SWEEP_KINDS = ("pulse sweep", "ramp sweep")

_TEMPLATES = {
    "pulses": ("paper",),
    "ramps": ("ramps",),
    "pulse file": ("paper",),
    "ramp file": ("ramps",),
    "pulse sweep": ("sweep",),
    "ramp sweep": ("sweep", "pulse.width=none", "pulse.ramp_rate=200 V/s"),
}
# A pulse file is one ascending scan over the true midpoint ± this many widths.
_SCAN_HALF_RANGE, _SCAN_HEIGHT_COUNT, _SCAN_PULSE_COUNT = 1.5, 21, 1000
# A ramp file has ramps to the true midpoint plus this many widths.
_RAMP_TOP_OFFSET, _RAMP_COUNT = 4.0, 10_000

JunctionFactory: TypeAlias = Callable[[JunctionSettings, tuple[int, int]], Junction]
"""Builds a junction from its settings and a seed. It must be picklable."""


class Observation(NamedTuple):
    """The result for one curve, with the true values in the unit of the estimate."""

    estimate: Estimate | None
    true_midpoint: float
    true_width: float
    warning_codes: tuple[str, ...] = ()
    time: float = math.nan
    """The instrument time in seconds. It is NaN for a file, and so is `limit`."""
    limit: float = math.nan
    wander_offset: float = 0.0
    """`true_midpoint`, the average over the shots, less the junction's long-term midpoint."""


class Cell(NamedTuple):
    name: str
    simulate: Callable[[int], list[Observation]]
    """Returns the curves of the run with the given seed. It must be picklable."""
    run_count: int = RUN_COUNT
    is_clean: bool = False
    """Whether the junction and the bench are healthy, so that warnings are a miss."""
    allows_null: bool = False
    """Whether the limits or the budget allow no number, so that null values are no miss."""


def build_cells(
    name: str,
    *settings: str,
    kinds: Sequence[str] = RUN_KINDS + FILE_KINDS,
    junction_factory: JunctionFactory = Junction,
    is_clean: bool = False,
    allows_null: bool = False,
) -> list[Cell]:
    """Return a cell for each of `kinds`. `settings` change the kind's template, as `--set` does."""
    return [
        Cell(
            f"{name}: {kind}",
            partial(_simulate_kind, kind, settings, junction_factory),
            SWEEP_COUNT if kind in SWEEP_KINDS else RUN_COUNT,
            is_clean,
            allows_null,
        )
        for kind in kinds
    ]


def observe_run(config: Config, junction: Junction) -> list[Observation]:
    """Measure with the real planner and the measuring loop, on a virtual bench."""
    return [
        Observation(
            trial.result.estimate,
            trial.midpoint,
            trial.width,
            trial.result.warning_codes,
            trial.time,
            trial.limit,
            trial.wander_offset,
        )
        for trial in simulate_run(config, junction, config.design.stage_size)
    ]


def observe_fit(
    source: object, true_midpoint: float, true_width: float, **options: object
) -> list[Observation]:
    """Fit `source` with `jjswitch.fit` and its `options`. A refused source counts as null."""
    try:
        points = jj.fit(source, **options).points
    except jj.InputError:
        return [Observation(None, true_midpoint, true_width, ("refused",))]
    return [
        Observation(
            point.estimate,
            true_midpoint,
            true_width,
            tuple(warning.code for warning in point.warnings),
        )
        for point in points
    ]


@cache
def _load_config(kind: str, settings: tuple[str, ...]) -> Config:
    return load_template(*_TEMPLATES[kind], *settings)


def _simulate_kind(
    kind: str, settings: tuple[str, ...], junction_factory: JunctionFactory, seed: int
) -> list[Observation]:
    config = _load_config(kind, settings)
    junction = junction_factory(build_junction_settings(config), (1, seed))
    if kind not in FILE_KINDS:
        return observe_run(config, junction)
    hardware = build_virtual_hardware(config, junction, Costs.from_simulator(config))
    hardware.connect()
    pulse = config.list_setpoints()[0].pulse
    hardware.output.set_up(pulse)
    max_height = config.generator.max_height
    if pulse.is_ramp:
        midpoint, width, *_ = junction.ramp_truth(pulse.ramp_rate, pulse.sign)
        top = min(midpoint + _RAMP_TOP_OFFSET * width, max_height)
        source = _record_ramps(hardware.output, top, hardware.bench.max_burst)
    else:
        midpoint, width = junction.truth(pulse.width, pulse.sign)
        offsets = np.linspace(-_SCAN_HALF_RANGE, _SCAN_HALF_RANGE, _SCAN_HEIGHT_COUNT)
        heights = midpoint + abs(width) * offsets
        source = _record_scan(hardware.output, heights[heights <= max_height].tolist())
    offset = junction.get_mean_offset()
    observations = observe_fit(source, midpoint + offset, abs(width), ramp=pulse.is_ramp)
    return [observation._replace(wander_offset=offset) for observation in observations]


def _record_scan(output: Output, heights: list[float]) -> dict[str, list[float]]:
    results = [output.fire(height, _SCAN_PULSE_COUNT) for height in heights]
    return {
        "height (V)": [result.height for result in results],
        "pulses": [_SCAN_PULSE_COUNT] * len(results),
        "switches": [result.switches for result in results],
    }


def _record_ramps(output: Output, top: float, max_burst: int) -> dict[str, np.ndarray]:
    """Return the table of a user who leaves out the ramps that did not switch."""
    burst_size = min(max_burst, _RAMP_COUNT)
    heights = np.concatenate(
        [output.fire(top, burst_size).shots.outcomes for _ in range(_RAMP_COUNT // burst_size)]
    )
    return {"height (V)": heights[np.isfinite(heights)]}
