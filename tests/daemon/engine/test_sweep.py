"""Sweeps of one axis on the simulator."""

from itertools import pairwise

import pytest
from assertions import TIMEOUT_SECONDS, TRUE_MIDPOINT, assert_matches_truth, get_warning_codes
from harness import send_command
from swept_sources import compute_true_midpoint

from jjswitch import InputError


@pytest.fixture(autouse=True)
def sweep_template(harness, simulators):
    harness.use_template("sweep")


def test_sweep_searches_once_and_publishes_each_point(harness):
    messages = []
    result = harness.run_measurement(on_message=messages.append)
    assert (result.outcome, result.estimate, len(result.points)) == ("completed", None, 41)
    for point in result.points:
        assert_matches_truth(point.estimate, compute_true_midpoint(point.value))
    # An outlying count may cost a later point one search burst, but not a whole search.
    search_burst_points = [
        message.point
        for message in messages
        if message.topic == "burst" and message.kind == "search"
    ]
    assert result.points[0].searched
    assert len(search_burst_points) - search_burst_points.count(0) <= 1
    assert result.pulses == sum(point.pulses for point in result.points)
    point_times = [point.instrument_time for point in result.points]
    assert result.instrument_time == pytest.approx(sum(point_times))
    published_values = [message.value for message in messages if message.topic == "point"]
    assert published_values == [point.value for point in result.points]
    halfway_state = next(
        message for message in messages if message.topic == "state" and message.point == 20
    )
    assert halfway_state.progress == pytest.approx(0.5, abs=0.05)
    assert halfway_state.instrument_time + halfway_state.eta == pytest.approx(
        result.instrument_time, rel=0.08
    )


def test_flux_jump_causes_new_search_and_no_wrong_estimate(harness):
    result = harness.run_measurement("simulator.jump_at=[0.51]", "simulator.jump_size=64 mV")
    for point in result.points:
        assert_matches_truth(
            point.estimate, compute_true_midpoint(point.value) + 0.064 * (point.value > 0.51)
        )
    assert 2 <= sum(point.searched for point in result.points) <= 3


def test_point_without_curve_is_stored_and_sweep_continues(harness):
    result = harness.run_measurement(
        "sweep.values=[0, 1, 0]", "simulator.jump_at=[1]", "simulator.jump_size=1 V"
    )
    assert [point.outcome for point in result.points] == ["completed", "failed", "completed"]
    assert result.points[1].estimate is None
    assert "max_height" in result.points[1].reason
    assert result.outcome == "completed"
    assert result.warnings[0].code == "points"
    assert harness.run_measurement("sweep.points=2", "simulator.midpoint=1 V").outcome == "failed"


def test_source_respects_max_step_from_initial_value_through_fault_and_abort(harness):
    bench = harness.serve_over_tcp("sweep.values=[0.5, -1.9, 2]", "visa.timeout=0.2")
    bench.junction.value = -0.3
    bench.inject("link_reset_after_trigger")
    stream = harness.open_stream()
    result_future = harness.start_thread("run", "sweep.step_time=5 ms")
    stream.wait_for_message("state", lambda state: "ramping" in state["detail"], point=2)
    send_command(harness.open_client(), "abort")
    result = result_future.result(TIMEOUT_SECONDS)
    assert [point.outcome for point in result.points] == ["completed", "completed", "aborted"]
    history = [-0.3, *bench.source.history]
    assert max(abs(after - before) for before, after in pairwise(history)) <= 0.05 + 1e-12
    assert min(history) == -1.9
    assert history[-1] < 2
    assert not bench.output_on


def test_ramp_and_settling_count_as_time_but_not_as_stage_cost(harness):
    wait_settings = "sweep.step_time=1 s", "sweep.settling_time=100 s"
    fast_result, slow_result = (
        harness.run_measurement("sweep.values=[0.01, 0.02]", *extra_settings)
        for extra_settings in ((), wait_settings)
    )
    assert slow_result.instrument_time == pytest.approx(fast_result.instrument_time + 202)
    assert slow_result.pulses == fast_result.pulses
    assert [point.began for point in slow_result.points] == pytest.approx(
        [101, 202 + fast_result.points[1].began], abs=0.5
    )


@pytest.mark.parametrize("is_connection_lost", [False, True])
def test_point_restarts_when_source_leaves_setpoint(harness, simulators, is_connection_lost):
    def reset_source(message):
        if message.topic == "burst" and message.point == 1 and not reset_bursts:
            reset_bursts.append(message.number)
            simulators[-1].junction.value = 0.0
            simulators[-1].source.dead = is_connection_lost
        elif message.topic == "state" and message.state == "recovering":
            simulators[-1].source.dead = False

    reset_bursts = []
    result = harness.run_measurement("sweep.values=[0.1, 0.15, 0.2]", on_message=reset_source)
    for point in result.points:
        assert_matches_truth(point.estimate, compute_true_midpoint(point.value))
    assert get_warning_codes(result) == ["source"]
    assert harness.open_reader().read_fit_range(1, 1).first > reset_bursts[0]
    assert result.pulses == sum(point.pulses for point in result.points)


def test_source_that_repeatedly_leaves_setpoint_ends_run(harness, simulators):
    def reset_source(message):
        if message.topic == "burst":
            simulators[-1].junction.value = 0.0

    result = harness.run_measurement("sweep.values=[0.1, 0.2]", on_message=reset_source)
    assert "keeps leaving" in result.reason
    assert result.points[0].estimate is None


def test_longer_pulses_lower_midpoint_of_physical_junction(harness):
    harness.use_template("paper")
    physics = {"critical_current": "400 nA", "capacitance": "100 fF", "temperature": "20 mK"}
    result = harness.run_measurement(
        "stop.information=400",
        "sweep.parameter=pulse.width",
        'sweep.values=["10 us", "100 us", "1 ms"]',
        *(f"simulator.{key}={value}" for key, value in physics.items()),
    )
    first, second, third = (point.estimate.midpoint for point in result.points)
    assert first > second > third
    assert second == pytest.approx(0.317, abs=0.002)
    assert result.sweep.unit == "s"
    assert result.points[0].value == 1e-5


@pytest.mark.parametrize(
    "settings",
    [
        ["sweep.values=[0, 60]"],
        ["sweep.start=0", "sweep.stop=1", "sweep.points=2"],
        ["sweep.points=2", "sweep.outer.values=[0, 1]"],
    ],
)
def test_values_without_source_or_parameter_are_refused(harness, settings):
    harness.use_template("paper")
    with pytest.raises(InputError, match="these values would set nothing"):
        harness.run_measurement("stop.information=400", "sweep.name=gate", *settings)
    assert len(harness.run_measurement("stop.information=400", "sweep.points=2").points) == 2


def test_failed_sweep_resumes_by_run_number(harness, simulators, run_cli):
    def disconnect_counter(message):
        if message.topic == "point":
            simulators[-1].counter.dead = True

    harness.settings += ["sweep.points=3"]
    failed_result = harness.run_measurement(on_message=disconnect_counter)
    assert failed_result.outcome == "failed"
    assert harness.run_measurement("sweep=none").run == 2
    assert (
        "ended as completed" in run_cli(*harness.build_arguments("run", "--resume", "--run=2"))[2]
    )
    exit_status, result, _ = run_cli(
        *harness.build_arguments("run", "--resume", "--run=1", "--json")
    )
    assert (exit_status, result["run"], len(result["points"])) == (0, 1, 3)
    assert result["points"][0] == failed_result.points[0].model_dump()


def test_time_sweep_tracks_drifting_curve(harness):
    harness.use_template("paper")
    result = harness.run_measurement(
        "stop.information=400", "sweep.points=12", "simulator.drift=0.1 mV/s"
    )
    for point in result.points[1:]:
        assert_matches_truth(point.estimate, TRUE_MIDPOINT + 1e-4 * (point.began + 2.5))
        assert not point.searched
