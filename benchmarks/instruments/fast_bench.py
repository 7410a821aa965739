"""A 1 % width with 10 kHz pulses, on instruments that take 1 ms for each command."""

from statistics import fmean
from tempfile import TemporaryDirectory

from harness import DaemonHarness, is_right

from benchmarks._simulators import capture_simulator
from jjswitch.daemon.check import check_bench

SETTINGS = (
    "pulse.period=100 us",
    "pulse.width=10 us",
    "simulator.command_time=1 ms",
    "simulator.setting_time=0",
    "stop.information=none",
    "stop.width_precision=1 %",
)
# The default waits, which the test harness would otherwise shorten over TCP.
WAITS = "generator.settling_time=5 ms", "counter.arm_time=2 ms", "counter.tail_time=1 ms"


def print_run_times(lab: DaemonHarness, title: str, run_count: int, *settings: str) -> None:
    burst_times, total_times, pulse_times, burst_counts, wrong_count = [], [], [], [], 0
    for seed in range(run_count):
        result = lab.run_measurement(*settings, f"simulator.seed={seed}")
        stored_bursts = lab.open_reader().read_burst_rows(result.run)
        burst_times.append(sum(burst.duration for burst in stored_bursts))
        total_times.append(result.instrument_time)
        pulse_times.append(result.pulses * 1e-4)
        burst_counts.append(len(stored_bursts))
        wrong_count += not is_right(result.estimate)
    report = check_bench(lab.load_config(*settings), fire=False)
    print(
        f"{title}, {run_count} runs: {fmean(burst_times):.2f} s after set-up (longest "
        f"{max(burst_times):.2f} s), of which {fmean(pulse_times):.2f} s pulses, "
        f"in {fmean(burst_counts):.1f} bursts; {wrong_count} wrong. "
        f"check finds {1e3 * report.dead_time:.0f} ms dead for each burst, "
        f"and forecasts {report.predicted_time:.2f} s for {fmean(total_times):.2f} s with the "
        f"set-up"
    )


def main(run_count: int = 300, real_time_run_count: int = 20) -> None:
    with TemporaryDirectory() as directory, DaemonHarness(directory) as lab, capture_simulator():
        print_run_times(lab, "On the simulator's clock", run_count, *SETTINGS)
        if real_time_run_count:
            lab.serve_over_tcp(*SETTINGS, "simulator.speed=1")
            print_run_times(lab, "Over TCP in real time", real_time_run_count, *WAITS)
