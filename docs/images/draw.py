"""Regenerates the manual's images: `python docs/images/draw.py [NAME ...]`, by default all.

Every image except `measurement` is jjswitch's own output for a seeded run on the simulator.
"""

import sys
import tempfile
from collections.abc import Callable
from contextlib import chdir
from pathlib import Path

from measurement import draw_measurement

from jjswitch.cli import main
from jjswitch.configs import read_template
from jjswitch.daemon.dashboard.server import start_dashboard

IMAGE_DIRECTORY = Path(__file__).resolve().parent
sys.path.append(str(IMAGE_DIRECTORY.parents[1] / "tests"))
from harness import DaemonHarness, find_free_port  # noqa: E402
from stored_runs import launch_chromium  # noqa: E402


def run_command(*arguments: object) -> None:
    if main(list(map(str, arguments))):
        sys.exit(f"failed: jjswitch {arguments}")


def run_simulation(template_name: str, *settings: str) -> None:
    endpoints = [
        f"daemon.{name}=tcp://127.0.0.1:{find_free_port()}" for name in ("status", "control")
    ]
    settings = ("simulator.seed=1", "simulator.speed=max", *endpoints, *settings)
    run_command("run", f"{template_name}.toml", *(f"--set={setting}" for setting in settings))


def draw_curve(output_path: Path) -> None:
    run_simulation("paper", "name=Junction A, 20 mK")
    run_command("plot", "last", "--output", output_path)


def draw_ramps(output_path: Path) -> None:
    run_simulation("ramps", "name=Junction A, 20 mK", "stop.information=5000")
    run_command("plot", "last", "--output", output_path)


def draw_sweep(output_path: Path) -> None:
    polarity_settings = "pulse.polarity=both", "simulator.asymmetry=0.02"
    run_simulation(
        "sweep", "name=Diode effect", "sweep.name=Coil", "sweep.points=21", *polarity_settings
    )
    run_command("plot", "last", "--output", output_path)


def draw_map(output_path: Path) -> None:
    widths = [float(f"{10 ** (step / 2 - 6):.3g}") for step in range(7)]
    outer_axis_settings = "sweep.outer.parameter=pulse.width", f"sweep.outer.values={widths}"
    junction_parameters = "critical_current=550 nA", "capacitance=135 fF", "temperature=300 mK"
    junction_settings = [f"simulator.{setting}" for setting in junction_parameters]
    bench_settings = "generator.max_height=600 mV", "search.high=500 mV", "stop.information=1500"
    run_simulation(
        "sweep",
        "name=Map",
        "sweep.name=Coil",
        "sweep.points=21",
        *outer_axis_settings,
        *junction_settings,
        *bench_settings,
    )
    run_command("plot", "last", "--output", output_path)


def draw_series(output_path: Path) -> None:
    run_simulation("temperature", "name=Junction A")
    run_command("escape", "last", "--capacitance=300 fF", "--plot", output_path)


def draw_paths(output_path: Path) -> None:
    run_command(
        "study", "paper.toml", "--runs=30", "--set=simulator.seed=1", "--paths", output_path
    )


def capture_dashboard(output_path: Path) -> None:
    run_simulation("sweep", "name=Flux sweep", "sweep.points=11")
    with DaemonHarness(Path.cwd()) as harness, launch_chromium() as browser:
        stream = harness.open_stream()
        harness.start_process("run", "name=Junction A, 20 mK", "simulator.speed=20")
        with start_dashboard(
            harness.data_directory, harness.status_endpoint, harness.control_endpoint, 0, None
        ) as url:
            page = browser.new_page(viewport={"width": 1400, "height": 920})
            stream.wait_for_message("burst")
            page.goto(url)
            page.wait_for_function("() => document.querySelector('progress').value > 0.5")
            page.screenshot(path=output_path)


IMAGE_GENERATORS: dict[str, Callable[[Path], None]] = {
    "measurement": draw_measurement,
    "curve": draw_curve,
    "ramps": draw_ramps,
    "sweep": draw_sweep,
    "map": draw_map,
    "series": draw_series,
    "paths": draw_paths,
    "dashboard": capture_dashboard,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or IMAGE_GENERATORS:
        with tempfile.TemporaryDirectory() as working_directory, chdir(working_directory):
            for template_name in ("paper", "ramps", "sweep", "temperature"):
                Path(f"{template_name}.toml").write_text(read_template(template_name), "utf-8")
            IMAGE_GENERATORS[name](IMAGE_DIRECTORY / f"{name}.png")
