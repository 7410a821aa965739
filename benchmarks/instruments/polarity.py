"""A flux sweep in both polarities: the accuracy of a 2 % asymmetry, and the time it takes."""

from statistics import fmean, stdev
from tempfile import TemporaryDirectory

from harness import DaemonHarness

from benchmarks._simulators import capture_simulator

ASYMMETRY = 0.02


def main(sweep_count: int = 25) -> None:
    with (
        TemporaryDirectory() as directory,
        DaemonHarness(directory, "sweep") as lab,
        capture_simulator() as latest_bench,
    ):
        for polarity, count in (("positive", 5), ("both", sweep_count)):
            settings = f"pulse.polarity={polarity}", f"simulator.asymmetry={ASYMMETRY}"
            results = [
                lab.run_measurement(*settings, f"simulator.seed={seed}") for seed in range(count)
            ]
            searches = fmean(sum(point.searched for point in run.points) for run in results)
            print(
                f"{polarity}, {count} sweeps: {fmean(run.instrument_time for run in results):.0f} "
                f"s, {latest_bench[0].relay_switches} moves of the output relay, "
                f"{searches:.1f} searches"
            )
    asymmetries = [item for result in results for item in result.asymmetries]
    values = [item.asymmetry for item in asymmetries]
    errors = [item.asymmetry_error for item in asymmetries]
    coverage = fmean(
        abs(value - ASYMMETRY) < 1.96 * error for value, error in zip(values, errors, strict=True)
    )
    error_of_mean = stdev(values) / len(values) ** 0.5
    print(
        f"{len(values)} asymmetries: {fmean(values):.3%} +- {error_of_mean:.3%}, "
        f"each with an error of {fmean(errors):.2%}; the 95 % intervals cover {coverage:.1%}"
    )
