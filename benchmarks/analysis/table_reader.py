"""CPU time of the table reader, as a ratio to pandas.read_csv and np.loadtxt on the same rows.

For another size of export: python -m benchmarks.analysis.table_reader EXPORT_SHOT_COUNT
"""

import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pandas

from jjswitch.analysis.tables import Options, read_columns, read_table

RAMP = Options(ramp=True)
EXPORT_HEADER = "height,pulses,switches,burst,time,stage,kind,used,point,value,run\n"


def measure_cpu_time(function):
    start_time = time.process_time()
    function()
    return time.process_time() - start_time


def print_ratio(name, read, csv_path):
    reader_time = measure_cpu_time(read)
    pandas_time = measure_cpu_time(partial(pandas.read_csv, csv_path))
    numeric_indices = np.flatnonzero(
        [
            np.isfinite(pandas.to_numeric(cell, "coerce"))
            for cell in pandas.read_csv(csv_path, nrows=1).iloc[0]
        ]
    )
    numpy_time = measure_cpu_time(
        partial(np.loadtxt, csv_path, delimiter=",", skiprows=1, usecols=numeric_indices)
    )
    print(
        f"{name:24} {reader_time:6.2f} s  {reader_time / pandas_time:5.1f} x read_csv  "
        f"{reader_time / numpy_time:5.1f} x loadtxt"
    )


def write_export(path, shot_count, rng):
    """Write the format "shots", with bursts of 1,000 pulses."""
    with path.open("w") as file:
        file.write(EXPORT_HEADER)
        for burst in range(shot_count // 1000):
            height = rng.uniform(0.24, 0.26)
            rows = [
                f"{height},1,{outcome},{burst},{burst / 7},0,stage,1,0,,1\n" for outcome in (0, 1)
            ]
            file.writelines(rows[outcome] for outcome in rng.integers(0, 2, 1000))


def run_benchmark(directory, export_shot_count):
    rng = np.random.default_rng(0)
    heights = 250 - rng.gumbel(0, 4, 1_000_000)
    frame, path = pandas.DataFrame({"Isw": heights}), directory / "table.csv"
    frame.to_csv(path, index=False)
    with h5py.File(directory / "table.h5", "w") as file:
        file["Isw"] = heights
    print_ratio("a million ramps, CSV", partial(read_table, path, RAMP), path)
    print_ratio("  array", partial(read_columns, heights, RAMP), path)
    print_ratio("  DataFrame", partial(read_columns, frame, RAMP), path)
    print_ratio("  HDF5", partial(read_table, directory / "table.h5", RAMP), path)

    currents = np.linspace(0.5, 280, 500)
    voltages = (currents > heights[:2000, None]) + rng.normal(0, 0.01, (2000, 500))
    pandas.DataFrame({"I": np.tile(currents, 2000), "V": voltages.ravel()}).to_csv(
        path, index=False
    )
    print_ratio("2,000 raw sweeps", partial(read_table, path, RAMP), path)

    write_export(path, export_shot_count, rng)
    print_ratio(f"export, {export_shot_count:,} shots", partial(read_table, path), path)


def main(export_shot_count: int = 2_000_000) -> None:
    with tempfile.TemporaryDirectory() as temporary_directory:
        run_benchmark(Path(temporary_directory), export_shot_count)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]))
