"""Detection and false alarm rates for heating, in the order of shots and `check --heating`."""

import math
from collections import Counter
from unittest.mock import patch

from benchmarks._studies import format_percent, load_template, print_heading, print_row
from jjswitch.daemon.check import check_bench
from jjswitch.daemon.check.heating import check_heating
from jjswitch.daemon.hardware.costs import Costs
from jjswitch.daemon.hardware.hardware import build_hardware
from jjswitch.daemon.hardware.simulation import build_junction_settings
from jjswitch.daemon.hardware.virtual import build_virtual_hardware
from jjswitch.daemon.study.trial import simulate_run
from jjswitch.sim_instruments import Junction

CHECK_COUNT = 300
PERIOD, WIDTH = 3.86e-3, 12.84e-3
WANDER = "simulator.wander=0.42 mV"
RAMPS = "pulse.width=none", "pulse.ramp_rate=200 V/s"


def build_heating_settings(widths: float, cooling_time: float = PERIOD) -> tuple[str, ...]:
    """Return settings that shift the curve by `widths` curve widths at the template's period."""
    heating = widths * WIDTH * math.exp(PERIOD / cooling_time)
    return f"simulator.heating={heating}", f"simulator.cooling_time={cooling_time}"


CASES = {
    "None": (),
    "None, the paper's wander": (WANDER,),
    "None, five times that wander": ("simulator.wander=2.1 mV",),
    "None, wander of 1 mV over 5 s": ("simulator.wander=1 mV", "simulator.wander_time=5 s"),
    "None, a drift of 0.05 mV/s": ("simulator.drift=0.05 mV/s",),
    "0.01 widths, cooling in 1 ms": build_heating_settings(0.01, 1e-3),
    "0.05 widths, cooling in 3.86 ms": build_heating_settings(0.05),
    "0.1 widths, cooling in 1 ms": build_heating_settings(0.1, 1e-3),
    "0.1 widths, cooling in 3.86 ms": build_heating_settings(0.1),
    "The same, the paper's wander": (*build_heating_settings(0.1), WANDER),
    "0.1 widths, cooling in 20 ms": build_heating_settings(0.1, 20e-3),
    "0.5 widths, cooling in 3.86 ms": build_heating_settings(0.5),
    "Ramps: none, the paper's wander": (*RAMPS, WANDER),
    "Ramps: 0.1 widths, cooling in 3.86 ms": (*RAMPS, *build_heating_settings(0.1)),
}
SCOPE = "counter.model=LeCroy", "counter.resource=TCPIP0::127.0.0.1::5026::SOCKET"
FAST_WANDER = "simulator.wander=2 mV", "simulator.wander_time=50 ms"
RUN_KINDS = {
    "Information 2,500": (1000, "paper", "stop.information=2500"),
    "The paper's curve": (300, "paper"),
    "The `sweep` template": (100, "sweep"),
}
JUNCTIONS = {
    "None": (),
    "None, the paper's wander": (WANDER,),
    "None, wander of 2 mV over 50 ms": FAST_WANDER,
    "0.05 widths": build_heating_settings(0.05),
    "0.1 widths": build_heating_settings(0.1),
    "The same, the paper's wander": (*build_heating_settings(0.1), WANDER),
    "0.3 widths": build_heating_settings(0.3),
}


def _measure_warning_rate(run_count: int, template: str, *settings: str) -> str:
    """Format the fraction of runs with a `heating` warning at any of their points."""
    config, warned_count = load_template(template, *SCOPE, *settings), 0
    for seed in range(run_count):
        trials = simulate_run(
            config, Junction(build_junction_settings(config), seed), "cost-efficient"
        )
        warned_count += any("heating" in trial.result.warning_codes for trial in trials)
    return format_percent(warned_count / run_count)


def measure_detection_in_runs() -> None:
    print_heading("Heating", *RUN_KINDS)
    for name, settings in JUNCTIONS.items():
        print_row(name, *(_measure_warning_rate(*kind, *settings) for kind in RUN_KINDS.values()))


def _measure_basic_check_time() -> float:
    """Return the time of `check` without `--heating`, which the virtual bench omits."""
    created_hardware = []

    def create_and_capture(config):
        created_hardware.append(build_hardware(config))
        return created_hardware[-1]

    with patch("jjswitch.daemon.check.bench.build_hardware", create_and_capture):
        assert check_bench(load_template("paper"), fire=False).ok
    return created_hardware[0].clock.now()


def measure_detection_in_checks(check_count: int = CHECK_COUNT) -> None:
    basic_check_time = _measure_basic_check_time()
    print_heading(
        "Heating at 3.86 ms",
        "`heating`",
        "`inconclusive`",
        "Commonest safe period",
        "Safe, but over 0.1 widths",
        "Mean time",
        "Longest",
    )
    for name, settings in CASES.items():
        config = load_template("paper", *settings)
        simulator, code_counts, period_counts, times, unsafe_count = (
            config.simulator,
            Counter(),
            Counter(),
            [],
            0,
        )
        for seed in range(check_count):
            junction = Junction(build_junction_settings(config), seed)
            hardware = build_virtual_hardware(config, junction, Costs.from_simulator(config))
            hardware.connect()
            report, warnings = check_heating(hardware, config)
            code_counts.update(warning.code for warning in warnings)
            period_counts[safe_period := report.shortest_safe_period] += 1
            if safe_period:
                unsafe_count += (
                    simulator.heating * math.exp(-safe_period / simulator.cooling_time)
                    > 0.0999 * WIDTH
                )
            times.append(basic_check_time + hardware.clock.now())
        ((period, count),) = period_counts.most_common(1)
        modal_period = f"{1000 * period:.3g} ms" if period else "none"
        print_row(
            name,
            format_percent(code_counts["heating"] / check_count),
            format_percent(code_counts["inconclusive"] / check_count),
            f"{modal_period} ({format_percent(count / check_count, 0)})",
            format_percent(unsafe_count / check_count),
            f"{sum(times) / check_count:.0f} s",
            f"{max(times):.1f} s",
        )


def main() -> None:
    measure_detection_in_runs()
    measure_detection_in_checks()
