"""Whether the reported midpoint and width cover the truth, for each junction, fault and method.

`python -m benchmarks.planning.coverage --runs 30 "300 mK" "ramp file"` runs 30 runs of each cell
whose name contains either text. The cells are in `coverage_cells/`. A figure that misses its bound
is marked. Coverage counts the curves that have a value, with or without a warning.
"""

import argparse
import importlib
import math
import pkgutil
import sys
import time
from collections import Counter
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from benchmarks._studies import format_percent, print_heading, print_row
from benchmarks.planning import coverage_cells
from benchmarks.planning.coverage_cells._cells import Cell, Observation
from jjswitch.daemon.study.pool import map_in_parallel

MIN_COVERAGE = 0.90
MAX_NULL_FRACTION = 0.05
MAX_ERROR_OVER_SCATTER = 2.0
MAX_CLEAN_WARNED_FRACTION = 0.05

_SIGMAS_95 = NormalDist().inv_cdf(0.975)
_MISS_MARK = " **MISS**"


def find_cells() -> list[Cell]:
    """Return the cells of all modules of `coverage_cells`, each named with its module first."""
    return [
        cell._replace(name=f"{module.name}/{cell.name}")
        for module in pkgutil.iter_modules(coverage_cells.__path__)
        if not module.name.startswith("_")
        for cell in importlib.import_module(f"{coverage_cells.__name__}.{module.name}").CELLS
    ]


def _mark_miss(text: str, is_miss: bool) -> str:
    return text + _MISS_MARK * bool(is_miss)


def _compute_deviations(observations: Sequence[Observation], quantity: str) -> np.ndarray:
    """Return rows of (value - true value, error, wander offset) in true widths; NaN if null."""
    return np.array(
        [
            np.divide(
                (
                    getattr(observation.estimate, quantity, math.nan)
                    - getattr(observation, f"true_{quantity}"),
                    getattr(observation.estimate, f"{quantity}_error", math.nan),
                    observation.wander_offset * (quantity == "midpoint"),
                ),
                observation.true_width,
            )
            for observation in observations
        ]
    )


def _format_accuracy(rows: np.ndarray) -> tuple[str, str]:
    """Format the coverage, and the rms error over the rms scatter about the long-term value."""
    deviations, errors, offsets = rows[~np.isnan(rows).any(axis=1)].T
    if not len(deviations):
        return "-", "-"
    coverage = np.mean(abs(deviations) <= _SIGMAS_95 * errors)
    ratio = math.sqrt(np.mean(errors**2) / np.mean((deviations + offsets) ** 2))
    return (
        _mark_miss(format_percent(coverage), coverage < MIN_COVERAGE),
        _mark_miss(f"{ratio:.2f}", ratio > MAX_ERROR_OVER_SCATTER),
    )


def _format_frequencies(names: Sequence[str], total_count: int) -> str:
    return ", ".join(
        f"{name} {format_percent(count / total_count, 0)}"
        for name, count in Counter(names).most_common()
    )


def format_cell(cell: Cell, observations: Sequence[Observation]) -> list[str]:
    """Return the columns of `cell` from the coverage to the methods."""
    deviations = [_compute_deviations(observations, name) for name in ("midpoint", "width")]
    coverages, ratios = zip(*map(_format_accuracy, deviations), strict=True)
    null_fraction = np.isnan(np.hstack(deviations)).any(axis=1).mean()
    warned_fraction = np.mean([bool(observation.warning_codes) for observation in observations])
    codes = [code for observation in observations for code in observation.warning_codes]
    methods = [observation.estimate.method for observation in observations if observation.estimate]
    total_time, total_limit = np.sum([(item.time, item.limit) for item in observations], axis=0)
    return [
        ", ".join(coverages),
        _mark_miss(
            format_percent(null_fraction),
            null_fraction > MAX_NULL_FRACTION and not cell.allows_null,
        ),
        ", ".join(ratios),
        _mark_miss(
            format_percent(warned_fraction),
            cell.is_clean and warned_fraction > MAX_CLEAN_WARNED_FRACTION,
        )
        + (f" ({_format_frequencies(codes, len(observations))})" if codes else ""),
        "-" if math.isnan(total_time) else f"{total_time / total_limit:.3f}",
        _format_frequencies(methods, len(observations)),
    ]


def main(arguments: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="run the cells whose name contains one of these")
    parser.add_argument("--runs", type=int, help="the runs or sweeps of each cell")
    parser.add_argument("--serial", action="store_true", help="use one process")
    parser.add_argument("--list", action="store_true", help="only print the cells' names")
    options = parser.parse_args(arguments)
    cells = [
        cell for cell in find_cells() if any(name in cell.name for name in options.names or [""])
    ]
    if not cells:
        parser.error(f"no cell's name contains any of {options.names}; see --list")
    if options.list:
        print(*(cell.name for cell in cells), sep="\n")
        return
    print_heading(
        "Cell",
        "Runs",
        "Covers midpoint, width",
        "Null",
        "Error / scatter",
        "Warned",
        "Time / limit",
        "Methods",
        "Host time",
    )
    missed_cell_count = 0
    for cell in cells:
        run_count, start_time = options.runs or cell.run_count, time.perf_counter()
        runs = (
            map(cell.simulate, range(run_count))
            if options.serial
            else map_in_parallel(cell.simulate, run_count)
        )
        columns = format_cell(cell, [observation for run in runs for observation in run])
        missed_cell_count += any(_MISS_MARK in column for column in columns)
        print_row(cell.name, run_count, *columns, f"{time.perf_counter() - start_time:.0f} s")
    print(f"\n{missed_cell_count} of {len(cells)} cells miss a bound.")


if __name__ == "__main__":
    main(sys.argv[1:])
