"""Sweeps with two axes, also called maps."""

from itertools import pairwise, product

import pytest
from assertions import TIMEOUT_SECONDS, assert_matches_truth, get_warning_codes
from harness import NO_WAITS, find_free_port, send_command
from swept_sources import compute_true_midpoint

from jjswitch import DaemonError, InputError
from jjswitch.daemon.hardware.simulation import build_simulated_bench
from jjswitch.daemon.study import run_study
from jjswitch.sim_instruments import TcpServer

OUTER_AXIS_TOML = """
[sweep.outer]
name = "field"
unit = "T"
values = [0, 0.1]
resource = "TCPIP0::127.0.0.1::5028::SOCKET"
set_command = "CONF:FIELD:TARG {value};:RAMP"
read_command = "FIELD:MAG?"
minimum = -1
maximum = 1
max_step = 0.02
step_time = 0
"""
EXPECTED_COORDINATES = [
    {"field": field, "gate": gate} for field, gate in product([0, 0.1], [0, 0.1, 0.2])
]


@pytest.fixture(autouse=True)
def map_config(harness, simulators):
    harness.use_template("sweep")
    harness.config_path.write_text(
        harness.config_path.read_text("utf-8") + OUTER_AXIS_TOML, "utf-8"
    )
    harness.settings += ["sweep.name=gate", "sweep.values=[0, 0.1, 0.2]"]


def assert_points_match_truth(points, asymmetry=0.0):
    """The negative polarity's true midpoint is lower by the fraction `asymmetry`."""
    for point in points:
        midpoint = compute_true_midpoint(point.at["field"] + point.at["gate"])
        is_negative = point.at.get("polarity") == -1
        assert_matches_truth(point.estimate, midpoint * (1 - asymmetry * is_negative))


def compute_largest_step(source):
    return max(abs(after - before) for before, after in pairwise([0, *source.history]))


def test_map_keeps_row_order_across_pause_and_restart(harness):
    bench = harness.serve_over_tcp("simulator.speed=200", "design.stage_cost=0.9 s")
    stream, client = harness.open_stream(), harness.open_client()
    result_future = harness.start_thread("run")
    stream.wait_for_message("burst", point=1)
    client.pause()
    stream.wait_for_message("state", state="paused")
    client.resume()
    stream.wait_for_message("burst", point=4)
    send_command(client, "shutdown")
    completed_points = [
        point
        for point in result_future.result(TIMEOUT_SECONDS).points
        if point.outcome == "completed"
    ]

    result = harness.run_measurement(resume=True)
    assert result.points[: len(completed_points)] == completed_points
    assert len(completed_points) < 6
    assert (
        [point.at for point in result.points]
        == [point.read for point in result.points]
        == EXPECTED_COORDINATES
    )
    assert_points_match_truth(result.points)
    assert bench.outer_source.history == [0.02, 0.04, 0.06, 0.08, 0.1]
    assert compute_largest_step(bench.source) < 0.05001


def test_resumed_map_restores_both_simulated_sources(harness, simulators):
    def disconnect_counter(message):
        if message.topic == "burst" and message.point == 9:
            simulators[-1].counter.dead = True

    harness.settings += ["pulse.polarity=both", "simulator.asymmetry=0.05", "recovery.retries=0"]
    assert harness.run_measurement(on_message=disconnect_counter).outcome == "failed"
    result = harness.run_measurement(resume=True, resumed_run=1)
    assert len(result.points) == 12
    assert "source" not in get_warning_codes(result)
    assert_points_match_truth(result.points, asymmetry=0.05)


def test_job_sets_values_of_either_axis(harness):
    stream, client = harness.open_stream(), harness.open_client()
    harness.start_thread("serve")
    stream.wait_for_message("state")
    job = client.submit(sweep={"values": [0.1], "outer": {"start": 0.2, "stop": 0.1, "points": 2}})
    points = client.wait(job, TIMEOUT_SECONDS).points
    assert [point.at["field"] for point in points] == [0.2, 0.1]
    assert_points_match_truth(points)

    (point,) = client.wait(
        client.submit(sweep={"values": [0], "outer": None}), TIMEOUT_SECONDS
    ).points
    assert point.at == {"gate": 0}
    assert_matches_truth(point.estimate, points[1].estimate.midpoint + 0.0125)
    for outer, expected_message in (
        ({"values": [2]}, "outer.maximum"),
        ({"max_step": 1}, "cannot set"),
    ):
        with pytest.raises(DaemonError, match=expected_message):
            client.submit(sweep={"outer": outer})


def test_outer_source_leaving_setpoint_is_detected(harness, simulators):
    def reset_outer_source(message):
        if message.topic == "burst" and message.point == 4 and not resets:
            resets.append(True)
            simulators[-1].outer_source.value = 0.0

    resets = []
    result = harness.run_measurement(on_message=reset_outer_source)
    assert_points_match_truth(result.points)
    assert result.warnings[0].code == "source"
    assert compute_largest_step(simulators[-1].source) < 0.05001


def test_study_of_map_predicts_run_time(harness):
    harness.settings += ["sweep.outer.step_time=20 s", "sweep.outer.settling_time=100 s"]
    study = run_study(harness.load_config(), 1, progress=False, compare=False).methods[0]
    assert study.time == pytest.approx(harness.run_measurement().instrument_time, rel=0.03)
    assert study.time > 300
    assert study.midpoint.coverage > 0.6


@pytest.mark.parametrize(
    "commands", [("VOLT{n} {{value}}", "VOLT{n}?"), ("CHAN {n};VOLT {{value}}", "CHAN {n};VOLT?")]
)
def test_two_channels_of_one_instrument_share_connection(harness, commands):
    for channel, key in enumerate(("sweep", "sweep.outer")):
        for name, command in zip(("set_command", "read_command"), commands, strict=True):
            harness.settings.append(f"{key}.{name}={command.format(n=channel)}")
    ports = {key: find_free_port() for key in ("generator", "counter", "sweep")}
    for key, port in (*ports.items(), ("sweep.outer", ports["sweep"])):
        harness.settings.append(f"{key}.resource=TCPIP0::127.0.0.1::{port}::SOCKET")
    harness.enter_context(TcpServer(build_simulated_bench(harness.load_config(), 1), max_clients=1))
    harness.settings += ["visa.backend=py", *NO_WAITS]
    result = harness.run_measurement("sweep.values=[0.2]")
    assert len(result.points) == 2
    assert_points_match_truth(result.points)
    with pytest.raises(InputError, match="same source"):
        harness.load_config(f"sweep.outer.set_command={harness.load_config().sweep.set_command}")


def test_two_functions_of_one_file_share_module_state(harness, run_cli):
    (harness.directory / "dac.py").write_text(
        "volts = {}\n"
        "def field(value): volts['field'] = value\n"
        "def gate(value): return value + 1e-3 * volts['field']\n"
    )
    for key, name in (("sweep", "gate"), ("sweep.outer", "field")):
        harness.settings += [f"{key}.python=dac.py:{name}", f"{key}.resource=none"]
    for name in ("gate", "field"):
        assert run_cli(*harness.build_arguments("source", f"--at={name}=0"))[0] == 0
    points = harness.run_measurement("sweep.values=[0.15, 0.2]").points
    assert points[3].read == {"field": 0.1, "gate": 0.2001}
    assert_points_match_truth(points)
