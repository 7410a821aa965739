"""The commands that load a config, and measure, check or simulate its bench."""

import logging
import socket
import subprocess
import sys
import time
import tomllib
import webbrowser
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from jjswitch.analysis.load import load
from jjswitch.configs import read_template
from jjswitch.daemon.check import check_bench
from jjswitch.daemon.config import Config, load_config, make_config
from jjswitch.daemon.hardware.simulation import build_simulated_bench
from jjswitch.daemon.hardware.sources import set_source_position
from jjswitch.daemon.service.launch import Daemon
from jjswitch.daemon.service.logs import configure_logging
from jjswitch.daemon.service.signals import handle_stop_signals
from jjswitch.daemon.study import format_study, run_study
from jjswitch.records.endpoints import DEFAULT_CONTROL_ENDPOINT, DEFAULT_STATUS_ENDPOINT
from jjswitch.records.errors import DaemonError, InputError
from jjswitch.records.models import Result
from jjswitch.records.store.locking import is_locked
from jjswitch.records.toml_tables import merge_tables, parse_settings
from jjswitch.records.units import format_quantity
from jjswitch.sim_instruments import TcpServer

from . import EXIT_FAILURE, EXIT_INTERRUPTED, EXIT_SUCCESS
from .output import print_notice, print_output, print_result
from .progress import ProgressHandler

_DEMO_SPEED_FACTOR = 40  # Simulated seconds per real second.


def _measure_with_progress(daemon: Daemon) -> Result:
    """Run the config's measurement, with a progress line on standard error."""
    with ProgressHandler() as progress:
        daemon.console, daemon.on_message = progress, progress.record_run_state
        return daemon.run()


def run_measurement_command(options: Namespace) -> int:
    daemon = _create_daemon(options)
    result = _measure_with_progress(daemon)
    status = print_result(options, result, signalled=daemon.has_received_signal)
    if result.outcome == "interrupted":
        print_notice(f"The same command with --resume continues run {result.run}.")
    return EXIT_FAILURE if daemon.alarm else status


def run_serve_command(options: Namespace) -> int:
    daemon = _create_daemon(options)
    daemon.console = ProgressHandler()
    if not daemon.serve():
        return EXIT_FAILURE
    return EXIT_INTERRUPTED if daemon.has_received_signal else EXIT_SUCCESS


def _create_daemon(options: Namespace) -> Daemon:
    if options.run and not options.resume:
        raise InputError(f"--run {options.run} requires --resume, which is not set")
    config = load_config(options.config, options.set)
    return Daemon(config, options.resume, options.debug, resumed_run=options.run)


def run_check_command(options: Namespace) -> int:
    config = load_config(options.config, options.set)
    console = ProgressHandler(logging.DEBUG if options.debug else logging.WARNING)
    with configure_logging(None, console, debug=options.debug):
        report = check_bench(config, fire=options.fire, heating=options.heating)
    print_output(options, report, str(report.attach_text(config, "--fire")))
    return EXIT_SUCCESS if report.ok else EXIT_FAILURE


def run_source_command(options: Namespace) -> None:
    """Store the position of a source that has no read-back."""
    config = load_config(options.config, options.set)
    source_name, _, position_text = (part.strip() for part in options.at.rpartition("="))
    position = set_source_position(
        config, source_name, position_text, is_in_use=is_locked(config.data_directory)
    )
    print(f"The next ramp of {source_name} begins at {position:g}. Nothing was moved.")


def run_simulate_command(options: Namespace) -> int:
    """Serve the simulated instruments on loopback TCP until a stop signal arrives."""
    config = load_config(options.config, options.set)
    config.validate_addresses()
    bench = build_simulated_bench(config, config.simulator.seed)
    received_signals: list[str] = []
    try:
        with handle_stop_signals(received_signals.append), TcpServer(bench) as server:
            for role, address in server.resources.items():
                print(f"The simulated {role} is at {address}")
            print('Ready. Measure with visa.backend = "py". Ctrl-C ends this.')
            while not received_signals:
                time.sleep(0.1)
    except (ValueError, OSError) as error:
        raise InputError(getattr(error, "strerror", None) or str(error)) from None
    print(
        f"The highest pulse was {format_quantity(bench.highest_pulse, 'V')}, the highest resting "
        f"level {format_quantity(bench.highest_resting_level, 'V')}, and the output is "
        f"{'ON' if bench.output_on else 'off'}. Faults injected: {bench.faults_struck.total()}."
    )
    return EXIT_INTERRUPTED


def run_study_command(options: Namespace) -> None:
    config = load_config(options.config, options.set)
    report = run_study(config, options.runs, paths=options.paths, overwrite=options.force)
    print_output(options, report, format_study(report))


def run_demo_command(options: Namespace) -> int:
    overrides = {
        "name": "demo",
        "simulator": {"speed": _DEMO_SPEED_FACTOR},
        "daemon": {
            "data": str(options.data),
            "status": _find_free_endpoint(DEFAULT_STATUS_ENDPOINT),
            "control": _find_free_endpoint(DEFAULT_CONTROL_ENDPOINT),
        },
    }
    overrides = merge_tables(overrides, parse_settings(options.set))
    config = make_config(tomllib.loads(read_template("paper")), Path(), overrides)
    if not config.is_simulated:
        raise InputError("the demo is always simulated. For a real bench, see `jjswitch init`")
    print_notice("Measuring a simulated junction through pyvisa, faster than real time.")
    with _launch_dashboard(config) if options.dashboard else nullcontext():
        daemon = Daemon(config)
        result = _measure_with_progress(daemon)
        status = print_result(options, result, signalled=daemon.has_received_signal)
        try:
            figure_path = config.data_directory / f"run-{result.run}.png"
            load(result.run, config.data_directory).plot(figure_path)
            print_notice(f"Figure: {figure_path.resolve()}")
        except InputError as error:
            print_notice(f"No figure: {error}")
        if options.dashboard and not daemon.has_received_signal and sys.stdin.isatty():
            with suppress(KeyboardInterrupt, EOFError):
                print_notice("Press Enter to close the dashboard.")
                input()
    return status


def _find_free_endpoint(endpoint: str) -> str:
    """Return `endpoint` if its port is free, or else the same host with a free port."""
    host, port = endpoint.removeprefix("tcp://").split(":")
    try:
        probe = socket.create_server((host, int(port)))
    except OSError:
        probe = socket.create_server((host, 0))
    with probe:
        return f"tcp://{host}:{probe.getsockname()[1]}"


@contextmanager
def _launch_dashboard(config: Config) -> Iterator[None]:
    """Run the dashboard in a child process while this context is active."""
    command = [sys.executable, "-m", "jjswitch.daemon", "dashboard", "--port=0"]
    command += [f"--{key}={getattr(config.daemon, key)}" for key in ("data", "status", "control")]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            if not (url := process.stdout and process.stdout.readline().strip()):
                raise DaemonError("the dashboard did not start")
            print_notice(f"Dashboard: {url}")
            if sys.stdin.isatty():
                webbrowser.open(url)
            yield
        finally:
            process.terminate()


COMMAND_HANDLERS = {
    "demo": run_demo_command,
    "check": run_check_command,
    "run": run_measurement_command,
    "serve": run_serve_command,
    "source": run_source_command,
    "study": run_study_command,
    "simulate": run_simulate_command,
}
