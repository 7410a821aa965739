"""Table input: scaling with rows, curves and files, oversized files, and stepped ramps."""

import io
import tempfile
import time
import tracemalloc
import zipfile
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import BinaryIO

import numpy as np
import scipy.io

import jjswitch as jj
from jjswitch import cli
from jjswitch.design import get_link

ROW_COUNT, CURVE_COUNT, FILE_COUNT, STAIRCASE_COUNT = 1_000_000, 2000, 300, 200
Cost = tuple[float, int]  # seconds of processor time, and peak bytes


def main() -> None:
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory) / "table"
        shots_cost = _measure_scaling("single shots", path, _generate_shots_csv, ROW_COUNT)
        ramps_cost = _measure_scaling("ramps", path, _generate_ramps_csv, ROW_COUNT, "--ramp")
        _print_comparison(
            f"{ROW_COUNT:,} ramps against as many single shots", ramps_cost, shots_cost
        )
        _measure_scaling("curves of 15 rows", path, _generate_curves_csv, CURVE_COUNT)
        _measure_many_files(Path(directory))
        _time_rejections(path)
    _measure_staircases()


def _measure_many_files(directory: Path) -> None:
    costs = []
    for count in (FILE_COUNT // 10, FILE_COUNT):
        for number in range(count):
            (directory / f"{count} files {number}.csv").write_text(
                _generate_ramps_csv(500 + number % 10)
            )
        costs.append(_measure_cost(directory / f"{count} files *.csv", ("--ramp",)))
    _print_comparison(
        f"{FILE_COUNT} files of 500 ramps against a tenth of them", costs[1], costs[0]
    )


def _time_rejections(path: Path) -> None:
    import h5py

    def write_hdf5(file: BinaryIO, **keywords: str) -> None:
        with h5py.File(file, "w") as container:
            container.create_dataset("isw", data=zeros, **keywords)

    zeros = np.zeros(15_000_000)
    writers: dict[str, Callable[[BinaryIO], None]] = {
        "A workbook that unpacks to 1 GB": _write_oversized_workbook,
        "120 MB as .npy": lambda file: np.save(file, zeros),
        "120 MB as .npz": lambda file: np.savez(file, isw=zeros),
        "120 MB packed as .npz": lambda file: np.savez_compressed(file, isw=zeros),
        "120 MB as .mat": lambda file: scipy.io.savemat(file, {"isw": zeros}),
        "120 MB packed as .mat": lambda file: scipy.io.savemat(
            file, {"isw": zeros}, do_compression=True
        ),
        "120 MB as HDF5": write_hdf5,
        "120 MB packed as HDF5": lambda file: write_hdf5(file, compression="gzip"),
    }
    for description, write in writers.items():
        with path.open("w+b") as file:
            write(file)
        start_time = time.perf_counter()
        assert _run_fit_command(path, "--ramp") == cli.BAD_INPUT
        print(f"{description} is refused in {time.perf_counter() - start_time:.3f} s")


def _measure_staircases() -> None:
    """Fit ramps from a source that rises in steps, whose level is read back with noise."""
    random, link = np.random.default_rng(0), get_link("cloglog")
    print("ramps, step in widths, noise in steps: false `shape`, midpoint covered, width covered")
    for count, step, noise in [
        (1000, 0.45, 0.01),
        (1000, 0.45, 0.2),
        (1000, 0.1, 0.1),
        (100, 0.45, 0.05),
        (10_000, 0.2, 0.1),
        (1000, 0.8, 0.05),
    ]:
        outcomes = []
        for _ in range(STAIRCASE_COUNT):
            true_heights = 50 + (np.log(random.exponential(size=count)) - link.median) / link.span
            origin = random.uniform(0, step)
            steps = np.round((true_heights - origin) / step) + random.normal(0, noise, count)
            fit = jj.fit({"Isw": origin + step * steps}, ramp=True).to_dict()
            estimate = fit["estimate"]
            outcomes.append(
                [
                    any(warning["code"] == "shape" for warning in fit["warnings"]),
                    abs(estimate["midpoint"] - 50) < 1.96 * estimate["midpoint_error"],
                    abs(estimate["width"] - 1) < 1.96 * estimate["width_error"],
                ]
            )
        print(
            f"  {count}, {step}, {noise}:",
            *(f"{fraction:.1%}" for fraction in np.mean(outcomes, axis=0)),
        )


def _measure_scaling(
    description: str, path: Path, generate_csv: Callable[[int], str], size: int, *flags: str
) -> Cost:
    costs = []
    for count in (size // 10, size):
        path.write_text(generate_csv(count))
        costs.append(_measure_cost(path, flags))
    small_cost, large_cost = costs
    _print_comparison(
        f"{size:,} {description} against a tenth of them (linear growth is 10)",
        large_cost,
        small_cost,
    )
    return large_cost


def _print_comparison(heading: str, cost: Cost, baseline_cost: Cost) -> None:
    print(heading)
    print(f"  time: x {cost[0] / baseline_cost[0]:.2f} ({cost[0]:.1f} s)")
    print(f"  peak memory: x {cost[1] / baseline_cost[1]:.2f} ({cost[1] / 1e6:.0f} MB)")


def _measure_cost(path: Path, flags: tuple[str, ...]) -> Cost:
    # Memory is traced in a separate call, since tracing is slow. That call also warms up imports.
    tracemalloc.start()
    assert _run_fit_command(path, *flags) == cli.EXIT_SUCCESS
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    start_time = time.thread_time()
    _run_fit_command(path, *flags)
    return time.thread_time() - start_time, peak


def _run_fit_command(path: Path, *flags: str) -> int:
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        return cli.main(["fit", str(path), "--json", *flags])


def _generate_shots_csv(row_count: int) -> str:
    random = np.random.default_rng(row_count)
    heights = random.uniform(240, 260, row_count)
    switches = random.binomial(1, get_link("cloglog").probability((heights - 252) / 4))
    lines = (
        f"{height:.4f},{switch_count}\n"
        for height, switch_count in zip(heights, switches, strict=True)
    )
    return "I (nA),switched\n" + "".join(lines)


def _generate_ramps_csv(row_count: int) -> str:
    heights = 252 + 4 * np.log(np.random.default_rng(row_count).exponential(size=row_count))
    return "Isw (nA)\n" + "".join(f"{height:.4f}\n" for height in heights)


def _generate_curves_csv(count: int) -> str:
    random, heights = np.random.default_rng(count), np.arange(234, 264, 2)
    lines = ["flux,I (nA),pulses,switches\n"]
    for flux in range(count):
        probabilities = get_link("cloglog").probability((heights - 252 - 3 * np.cos(flux / 10)) / 4)
        switches = random.binomial(1000, probabilities)
        lines += [
            f"{flux},{height},1000,{switch_count}\n"
            for height, switch_count in zip(heights, switches, strict=True)
        ]
    return "".join(lines)


def _write_oversized_workbook(file: BinaryIO) -> None:
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/workbook.xml", "")
        with archive.open("xl/worksheets/sheet1.xml", "w") as sheet:
            for _ in range(1000):
                sheet.write(b" " * 1_000_000)
