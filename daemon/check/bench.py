"""Runs the steps of `check`. The output stays off unless `fire` or `heating` is set."""

from contextlib import ExitStack, suppress
from typing import Any

from jjswitch.daemon.config import Config
from jjswitch.daemon.engine.plans import build_plan
from jjswitch.daemon.engine.runs import clear_output_warnings
from jjswitch.daemon.hardware.benches import build_range_warning
from jjswitch.daemon.hardware.costs import Costs, measure_costs
from jjswitch.daemon.hardware.hardware import Hardware, build_hardware
from jjswitch.daemon.hardware.instrument_locks import lock_instruments
from jjswitch.daemon.hardware.output import describe_error
from jjswitch.daemon.hardware.stop_requests import StopKind
from jjswitch.daemon.service.notify import find_command_error
from jjswitch.daemon.service.signals import handle_stop_signals
from jjswitch.daemon.service.windows_events import handle_termination_events
from jjswitch.daemon.wire.sockets import bind_sockets
from jjswitch.records.errors import DaemonError, InputError
from jjswitch.records.models import Caution
from jjswitch.records.store import Reader, Store, lock_data_directory
from jjswitch.records.units import format_quantity

from .forecast import forecast_run_time
from .generator_limits import find_lowest_height, validate_longest_bursts
from .heating import check_heating
from .report import CheckReport
from .traces import check_traces
from .verification import list_verifications
from .wiring import diagnose_wiring, fire_at_both_ends

_MISCOUNT_WARNING = Caution(
    code="miscounts",
    message="If both ends lie well off the curve, the odd counts are miscounts, and will widen "
    "it. Adjust counter.threshold until none or all switch.",
)


def check_bench(config: Config, *, fire: bool, heating: bool = False) -> CheckReport:
    """Lock the instruments of `config`, run the checks, and return the report.

    `fire` tests the wiring with bursts, and `heating` tests whether the period is long enough.
    A stop signal raises KeyboardInterrupt, unless the output may still be on: in that case the
    report is returned, with the alarm among its problems.
    """
    received_signals: list[str] = []
    with ExitStack() as stack:
        # Take the daemon's sockets and locks, so that a running measurement is never disturbed.
        if not config.is_simulated:
            config.validate_addresses()
            stack.enter_context(bind_sockets(config))
            if config.data_directory.exists():
                stack.callback(lock_data_directory(config.data_directory).release)
            stack.enter_context(lock_instruments(config))
        try:
            hardware = build_hardware(config)
        except DaemonError as error:
            return CheckReport(ok=False, problems=[str(error)])

        def request_shutdown(signal_name: str) -> None:
            received_signals.append(signal_name)
            hardware.output.stop_requests.set_request(StopKind.SHUTDOWN, signal_name)

        stack.enter_context(handle_stop_signals(request_shutdown))
        stack.enter_context(handle_termination_events(request_shutdown))
        stack.callback(hardware.close)
        hardware.validate_pulses(config)
        report = run_bench_checks(hardware, config, fire=fire, heating=heating)
    if hardware.output.is_off:
        _record_output_off(config, hardware, report)
    if received_signals and not hardware.output.alarm:
        raise KeyboardInterrupt
    return report


def run_bench_checks(
    hardware: Hardware, config: Config, *, fire: bool, heating: bool
) -> CheckReport:
    """Run the checks on `hardware`, whose locks the caller already holds.

    The output is off on return, or else the report lists that as a problem.
    """
    problems: list[str] = []
    report_fields: dict[str, Any] = {"problems": problems, "warnings": [], "shots": []}
    if notify_error := find_command_error(config.daemon.notify, config.config_directory):
        message = f"{notify_error}. The daemon would refuse to start."
        report_fields["warnings"].append(Caution(code="notify", message=message))
    try:
        costs = _check_without_firing(hardware, config, report_fields)
        if fire:
            report_fields["traces"] = check_traces(
                hardware, config, problems, report_fields["warnings"]
            )
        if fire and not problems:
            dead_time = _check_wiring(hardware, config, report_fields)
            if not (config.generator_settings.uses_visa and config.detector_settings.is_built_in):
                # The dead time of a user's class or a card's output can be measured only by firing.
                costs = costs._replace(burst_gap=dead_time)
        if heating and not problems:
            report_fields["heating"], heating_warnings = check_heating(hardware, config)
            report_fields["warnings"] += heating_warnings
        verified, unverified = list_verifications(hardware.bench.describe_verification())
        hardware.release()
        report_fields |= {
            "verified": verified,
            "unverified": unverified,
            "stage_cost": 2 * costs.height_change_time,
            "setting_time": max(costs.height_change_time - config.generator.settling_time, 0.0),
            "upload_time": costs.upload_time or None,
            "dead_time": costs.burst_gap,
        }
        is_stopped = hardware.output.stop_requests.pending
        report_fields["predicted_time"] = (
            None if is_stopped else forecast_run_time(hardware, config, costs)
        )
    except Exception as error:
        problems.append(describe_error(error))
        hardware.release()
    if alarm := hardware.output.alarm:
        problems.append(alarm)
    return CheckReport.model_validate({"ok": not problems, **report_fields})


def _record_output_off(config: Config, hardware: Hardware, report: CheckReport) -> None:
    """Clear crashed runs' warnings that the output may be on. Without one, nothing is written."""
    with suppress(DaemonError, InputError):  # The store is missing, unreadable or in use.
        with Reader(config.data_directory) as reader:
            has_warning = reader.read_output_warning() is not None
        if has_warning:
            with Store(config.data_directory) as store:
                clear_output_warnings(store, config, hardware, report.identities)


def _check_without_firing(
    hardware: Hardware, config: Config, report_fields: dict[str, Any]
) -> Costs:
    """Connect, validate the settings with the output off, and return the measured time costs."""
    clock, pulse = hardware.clock, config.list_setpoints()[0].pulse
    start_time = clock.now()
    report_fields["identities"] = hardware.connect()
    readings = {key: source.read_within_limits() for key, source in hardware.sources.items()}
    report_fields["source_value"] = readings.get("sweep")
    hardware.output.set_up(pulse)
    setup_time = clock.now() - start_time

    plan = build_plan(config, hardware.bench, pulse)
    low, high = plan.round_height(plan.low), plan.round_height(plan.high)
    if range_warning := build_range_warning(config, (low + high) / 2):
        report_fields["warnings"].append(range_warning)
    min_height = report_fields["lowest_height"] = find_lowest_height(hardware, plan)
    # The lowest height is accurate to about 1 %, so test search.low itself before raising.
    if low < min_height and not hardware.bench.takes_height(low):
        raise DaemonError(
            f"with its range held at generator.max_height, the generator makes no height below "
            f"{format_quantity(min_height, 'V')}. Lower generator.max_height, or raise search.low "
            f"({format_quantity(low, 'V')})"
        )
    costs = measure_costs(config, hardware.output, hardware.bench, clock, (low, high), setup_time)
    validate_longest_bursts(hardware, config)
    return costs


def _check_wiring(hardware: Hardware, config: Config, report_fields: dict[str, Any]) -> float:
    """Fire the first setpoint's pulse in each polarity. Return a burst's dead time in seconds."""
    results, problems, dead_times = report_fields["shots"], report_fields["problems"], []
    for setpoint in config.list_setpoints()[: len(config.pulse.pulses)]:
        low_result, high_result, dead_time = fire_at_both_ends(hardware, config, setpoint.pulse)
        results += [low_result, high_result]
        dead_times.append(dead_time)
        if (
            problem := diagnose_wiring(hardware, setpoint.pulse, low_result, high_result)
        ) and problem not in problems:
            problems.append(problem)
    if not problems and any(0 < result.switches < result.pulses for result in results):
        report_fields["warnings"].append(_MISCOUNT_WARNING)
    return min(dead_times)
