"""Repeats a config's measurement in simulation, with the real planner."""

import secrets
from contextlib import closing
from functools import partial
from pathlib import Path
from statistics import fmean

from tqdm import tqdm

from jjswitch.daemon.config import Config
from jjswitch.daemon.hardware.simulation import build_junction_settings
from jjswitch.records.errors import InputError
from jjswitch.sim_instruments import Junction

from .path_figure import draw_paths, validate_figure_path
from .pool import map_in_parallel
from .prediction import compute_approach_time
from .summary import Performance, Study
from .trial import Method, Trial, simulate_run

_METHODS: tuple[Method, ...] = ("cost-efficient", "geometric", "scan")
_MAX_TRACED_CURVES = 30


def run_study(
    config: Config,
    runs: int,
    *,
    progress: bool = True,
    paths: Path | None = None,
    overwrite: bool = False,
    compare: bool = True,
) -> Study:
    """Simulate `runs` runs of `config`, and return their statistics.

    `paths` is the file for a figure of time against information. If `compare` is false, only the
    configured method runs.
    """
    if runs < 1:
        raise InputError(f"--runs must be 1 or more, got {runs}")
    if paths:
        validate_figure_path(paths, overwrite=overwrite)
    seed = secrets.randbelow(2**31) if config.simulator.seed is None else config.simulator.seed
    configured_method, compare = config.design.stage_size, compare and not config.pulse.is_ramp
    methods: list[Method] = [
        configured_method,
        *(method for method in _METHODS if compare and method != configured_method),
    ]
    with closing(
        map_in_parallel(partial(_simulate_methods, config, methods, seed), runs)
    ) as outcomes:
        results = list(tqdm(outcomes, "Simulating", runs, False, unit="run", disable=not progress))
    runs_by_method = {
        method: [run[index] for run in results] for index, method in enumerate(methods)
    }
    first_run = results[0][0]
    has_wander = bool(config.simulator.wander and not config.simulator.drift)
    study = Study(
        runs=runs,
        seed=seed,
        points=len(first_run) if config.axes or len(first_run) > 1 else None,
        limit=sum(trial.limit for trial in first_run),
        approach_time=compute_approach_time(config),
        true_width=fmean(trial.width for trial in first_run),
        methods=[
            Performance.from_runs(method, runs_by_method[method], has_wander=has_wander)
            for method in methods
        ],
        aim=config.design.aim,
        hint=first_run[0].hint,
        ramps=config.pulse.is_ramp,
    )
    if paths:
        traces = {
            method: [trial.result.trace for run in runs for trial in run][:_MAX_TRACED_CURVES]
            for method, runs in runs_by_method.items()
        }
        draw_paths(paths, config, traces, overwrite=overwrite)
    return study


def _simulate_methods(
    config: Config, methods: list[Method], seed: int, run_index: int
) -> list[list[Trial]]:
    """Return the trials of run `run_index` for each method. Only the first runs keep traces."""
    settings = build_junction_settings(config)
    runs = [
        simulate_run(config, Junction(settings, (seed, run_index)), method) for method in methods
    ]
    if run_index < _MAX_TRACED_CURVES:
        return runs
    return [
        [trial._replace(result=trial.result._replace(trace=())) for trial in run] for run in runs
    ]
