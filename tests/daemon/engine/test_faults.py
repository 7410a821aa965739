"""The daemon on instruments with injected faults, in process and over TCP."""

import re
from contextlib import suppress

import pytest
from assertions import assert_matches_truth
from fault_runs import audit_ramps, get_burst_counts, inject_faults, is_subsequence_of_fired
from harness import ENDLESS_RUN, SHORT_RUN, DaemonHarness, find_free_port, send_command
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jjswitch import DaemonError
from jjswitch.configs import BENCH_MODELS
from jjswitch.sim_instruments import FAULT_KINDS


@pytest.mark.parametrize("bench_name", BENCH_MODELS)
def test_each_bench_template_measures_true_curve_over_tcp(harness, simulators, bench_name):
    harness.use_template(bench_name)
    bench = harness.serve_over_tcp()
    result = harness.run_measurement()
    assert (result.outcome, harness.open_reader().read_events(1)) == ("completed", [])
    assert_matches_truth(result.estimate, 0.25, 0.013)
    assert get_burst_counts(harness.open_reader().read_burst_rows(1)) == get_burst_counts(
        bench.bursts
    )
    assert not (bench.output_on or bench.continuous_pulsing or bench.overlaps)


def test_300_faults_corrupt_no_count_or_height_and_fail_no_run(harness, simulators):
    fault_counts, report = inject_faults(harness, simulators, 300)
    assert set(fault_counts) == {*FAULT_KINDS, "lost_start"}
    assert report["bursts"] > 200
    assert report["wrong heights"] == 0
    assert report["ramps"] > 10_000
    assert report["wrong counts"] == report["failed runs"] == report["unsafe runs"] == 0


def test_run_recovers_from_every_fault_kind_on_single_client_server(harness, simulators):
    bench = harness.serve_over_tcp("visa.timeout=0.2", "recovery.retries=60", max_clients=1)
    for kind in (*FAULT_KINDS, *FAULT_KINDS[6:]):
        bench.inject(kind)
    stream = harness.open_stream()
    result = harness.run_measurement(SHORT_RUN)
    stream.wait_for_message("result")
    assert result.outcome == "completed"
    assert_matches_truth(result.estimate)
    assert bench.faults_struck.total() >= 20
    assert is_subsequence_of_fired(harness.open_reader().read_burst_rows(1), bench.bursts)
    dropped_events = [
        event for event in harness.open_reader().read_events(1) if event.kind == "dropped"
    ]
    assert len(dropped_events) >= 20
    assert re.search(r"\d+ pulses of 0\.25 V", dropped_events[0].message)
    assert f"faults: {len(dropped_events)}." in result.warnings[0].message
    assert any(
        state["state"] == "recovering" and state["detail"] for state in stream.get_messages("state")
    )


def test_refused_reconnect_backs_off_and_repeats_set_up(harness, simulators):
    bench = harness.serve_over_tcp("visa.timeout=0.2")

    def inject_connection_faults(message):
        if message.topic == "burst" and message.number == 2:
            bench.inject("link_reset_after_trigger", "fetch")
            harness.server.refuse("counter", 3)
            bench.counter.commands.clear()

    result = harness.run_measurement(
        SHORT_RUN, "recovery.first_wait=0.02", on_message=inject_connection_faults
    )
    assert result.outcome == "completed"
    assert_matches_truth(result.estimate)
    assert [event.kind for event in harness.open_reader().read_events(1)] == [
        "dropped",
        *["fault"] * 3,
    ]
    assert harness.open_reader().read_burst_rows(1)[3].waited >= 0.02 + 0.04 + 0.08 + 0.16
    assert {"*IDN?", "*RST"} <= set(re.findall(r"\*\w+\??", " ".join(bench.counter.commands)))


@pytest.mark.parametrize("role", ["counter", "generator"])
def test_unresponsive_instrument_fails_run_and_preserves_data(harness, simulators, role):
    def disconnect_instrument(message):
        if message.topic == "burst" and message.number == 9:
            getattr(simulators[-1], role).dead = True

    result = harness.run_measurement("recovery.retries=2", on_message=disconnect_instrument)
    assert result.outcome == "failed"
    assert re.match(f"gave up after 2 retries.*the {role}", result.reason)
    assert len(harness.open_reader().read_burst_rows(1)) == 10
    assert_matches_truth(result.estimate)
    has_alarm = "output_on" in [
        warning.code for warning in harness.open_reader().read_result(1).warnings
    ]
    assert has_alarm == simulators[-1].output_on == (role == "generator")
    assert has_alarm == ("MAY STILL BE ON" in (harness.data_directory / "jjswitch.log").read_text())


@pytest.mark.parametrize(
    ("error_kind", "message"),
    [
        ("swapped", "(?i)generator.*swapped"),
        ("absent", "the counter at"),
        ("model", "33220A"),
    ],
)
def test_wrong_address_or_model_prevents_run(harness, simulators, run_cli, error_kind, message):
    bench = harness.serve_over_tcp("visa.timeout=0.2")
    bench.generator.start_pulsing(0.1)
    harness.settings += {
        "swapped": [
            f"generator.resource={bench.addresses['counter']}",
            f"counter.resource={bench.addresses['generator']}",
        ],
        "absent": [f"counter.resource=TCPIP0::127.0.0.1::{find_free_port()}::SOCKET"],
        "model": ["generator.model=33220A"],
    }[error_kind]
    with pytest.raises(DaemonError, match=message):
        harness.run_measurement()
    assert harness.open_reader().read_last_run_number() == 0
    assert not bench.bursts
    assert bench.output_on == (error_kind == "swapped")
    exit_status, check_report, _ = run_cli(*harness.build_arguments("check", "--json"))
    assert exit_status == 1
    assert re.search(message, check_report["problems"][0])


def test_enabled_output_is_disabled_before_any_setting_is_sent(harness, simulators):
    bench = harness.serve_over_tcp()
    bench.generator.start_pulsing(0.1)
    stream = harness.open_stream()
    harness.start_thread("serve")
    stream.wait_for_message("state", lambda _: not bench.output_on)
    assert not any("VOLT" in command or "*RST" in command for command in bench.generator.commands)


def test_rejected_width_is_reported_and_output_stays_off(harness, simulators):
    (harness.directory / "wrong_commands.toml").write_text(
        'extends = "33220A"\nidentity = "33250A"\n[setup]\nhold_width = false\n'
    )
    result = harness.run_measurement("generator.model=wrong_commands.toml")
    assert result.outcome == "failed"
    assert "FUNC:PULS:WIDT" in result.reason
    assert simulators[-1].relay_switches == 0
    assert not simulators[-1].bursts


def test_repeatedly_rejected_height_fails_run_with_instrument_error(harness, simulators):
    simulators.prepare = lambda bench: setattr(bench.generator, "fine_range", 10**0.5)
    result = harness.run_measurement("generator.max_height=5 V")
    assert result.outcome == "failed"
    assert re.search("-222.*range is held", result.reason)
    assert len(harness.open_reader().read_events(1)) == 1
    assert not simulators[-1].bursts


def test_records_and_estimates_use_the_height_read_back(harness, simulators):
    def set_coarse_resolution(bench):
        bench.generator.level_step = 1e-3

    simulators.prepare = set_coarse_resolution
    result = harness.run_measurement("stop.information=5000")
    bursts = harness.open_reader().read_burst_rows(1)
    assert get_burst_counts(bursts) == get_burst_counts(simulators[-1].bursts)
    assert_matches_truth(result.estimate)
    heights = [burst.height for burst in bursts]
    assert heights == [round(height, 3) for height in heights]


def test_small_values_keep_precision_in_commands_and_log(harness, simulators):
    (harness.directory / "fine.toml").write_text(
        'extends = "33500"\n[limits]\nheight_step = 1e-7\nheight_digits = false\n'
    )
    height_settings = "search.low=0.0100001", "search.high=0.0100005", "generator.max_height=0.02"
    harness.run_measurement(
        "generator.model=fine.toml", "pulse.width=50 ns", *height_settings, debug=True
    )
    log_text = (harness.data_directory / "jjswitch.log").read_text()
    assert "WIDT 5E-08" in log_text
    assert "VOLT:HIGH 0.0100003;" in log_text


def test_status_requests_cause_no_concurrent_instrument_access(harness, simulators):
    bench = harness.serve_over_tcp()
    stream = harness.open_stream()
    result_future = harness.start_thread("run", ENDLESS_RUN)
    stream.wait_for_message("burst")
    while len(bench.bursts) < 100:
        with suppress(DaemonError):  # Most requests time out before their reply arrives.
            harness.open_client(timeout=0.002).status()
    send_command(harness.open_client(), "abort")
    assert result_future.result().outcome == "aborted"
    assert bench.overlaps == 0


@settings(derandomize=True, max_examples=60, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    bench_name=st.sampled_from([*BENCH_MODELS, "33600-53230A"]),
    max_height=st.floats(0.05, 3),
    height_fractions=st.tuples(st.floats(0, 0.9), st.floats(0.01, 1), st.floats(-0.2, 1.5)),
    width=st.sampled_from([1e-5, 0.003, 0.05, 0.5, -0.05]),
    polarity=st.sampled_from(["positive", "negative", "both"]),
    hold_time=st.sampled_from([0, 0, 3e-4]),
    ramp_start=st.sampled_from([None, None, None, 0, 0, 0.7]),
    swept_axis=st.sampled_from(
        [None, ("pulse.hold_time", [0, 2e-4]), ("pulse.width", [1e-4, 5e-5])]
    ),
    fault_rate=st.sampled_from([0, 0.1, 0.5]),
    retries=st.sampled_from([0, 3]),
    is_initially_on=st.booleans(),
    seed=st.integers(0, 999),
)
def test_random_config_with_faults_respects_max_height_and_ends_with_output_off(
    tmp_path_factory,
    simulators,
    bench_name,
    max_height,
    height_fractions,
    width,
    polarity,
    hold_time,
    ramp_start,
    swept_axis,
    fault_rate,
    retries,
    is_initially_on,
    seed,
):
    low, search_span, midpoint = height_fractions
    generator, counter = bench_name.split("-")
    overrides = {
        "generator.model": generator,
        "counter.model": counter,
        "generator.max_height": max_height,
        "pulse.polarity": polarity,
        "search.low": low * max_height,
        "search.high": min(max_height * (low + search_span), max_height),
        "simulator.midpoint": midpoint * max_height,
        "simulator.width": width * max_height,
        "simulator.fault_rate": fault_rate,
        "simulator.seed": seed,
        "recovery.retries": retries,
        "stop.max_pulses": 300,
    }
    if ramp_start is not None and max_height > 0.06:  # The counter cannot time lower ramps.
        overrides |= {"pulse.width": "none", "pulse.ramp_rate": 500 * max_height}
        overrides |= {"pulse.ramp_start": ramp_start, "counter.model": "53220A"}
        swept_axis = swept_axis and ("pulse.ramp_rate", [500 * max_height, 2000 * max_height])
    elif hold_time or (swept_axis and swept_axis[0] == "pulse.hold_time"):
        overrides |= {"pulse.hold_level": 0.8, "pulse.hold_time": hold_time}
    if swept_axis:
        overrides |= {"sweep.parameter": swept_axis[0], "sweep.values": swept_axis[1]}
    simulators.clear()
    simulators.prepare = lambda bench: is_initially_on and bench.generator.start_pulsing(0.02)
    with DaemonHarness(tmp_path_factory.mktemp("lab")) as lab:
        result = lab.run_measurement(
            SHORT_RUN, *(f"{key}={value}" for key, value in overrides.items())
        )
        assert not audit_ramps(lab.open_reader(), [result.run], simulators[-1].bursts)[
            "wrong heights"
        ]
    for bench in simulators:
        assert bench.highest_pulse <= max_height
        assert not bench.output_on
        assert bench.highest_resting_level == 0
