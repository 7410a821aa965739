"""10,000 faults, on every pair of instruments and with every shape of pulse and with ramps."""

from tempfile import TemporaryDirectory
from unittest.mock import patch

from fault_runs import inject_faults
from harness import DaemonHarness

from benchmarks._simulators import capture_simulator


def main(fault_count: int = 10_000) -> None:
    with (
        TemporaryDirectory() as directory,
        DaemonHarness(directory) as lab,
        capture_simulator() as latest_bench,
        patch("logging.Logger.warning"),
    ):
        fault_counts, report = inject_faults(lab, latest_bench, fault_count)
    print(
        f"{fault_counts.total()} faults of {len(fault_counts)} kinds in {report['runs']} runs, "
        f"which stored {report['bursts']} bursts. Runs with a wrong count: "
        f"{report['wrong counts']}; that failed or were wrong: {report['failed runs']}; "
        f"that left a level or the output on: {report['unsafe runs']}\n"
        f"{report['faults in ramps']} of the faults struck runs of ramps, which stored "
        f"{report['ramps']} ramps. Bursts with a wrong height: {report['wrong heights']}. Of "
        f"{fault_counts['lost_start']} lost starts, "
        f"{report['unseen lost starts']} passed for a ramp that did not switch"
    )
