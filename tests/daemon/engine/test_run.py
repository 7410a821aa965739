"""Whole runs on the in-process simulator."""

import numpy as np
import pytest
import zmq
from assertions import assert_matches_truth, get_warning_codes
from harness import ENDLESS_RUN, SHORT_RUN, StreamRecorder

from jjswitch import design
from jjswitch.daemon.service.state_publisher import STATE_TRANSITIONS, StatePublisher
from jjswitch.daemon.wire.messages import TOPICS
from jjswitch.daemon.wire.publisher import Publisher


def test_paper_run_matches_truth_and_is_stored_and_published(harness, simulators):
    stream = harness.open_stream()
    result_future = harness.start_thread("serve")
    stream.wait_for_message("state")
    harness.open_client().submit()
    published_result = stream.wait_for_message("result")
    stream.wait_for_message("state", state="idle")

    result, bursts = harness.open_reader().read_result(1), harness.open_reader().read_burst_rows(1)
    assert (result.outcome, result.warnings) == ("completed", [])
    assert_matches_truth(result.estimate)
    assert result.estimate.information >= 47_400
    assert result.instrument_time == pytest.approx(simulators[-1].clock.now())
    # The test for heating is sequential: its time averages 10 s, and has a long tail.
    heating_test_time = sum(row.duration + row.waited for row in bursts if row.kind == "check")
    assert 0 < heating_test_time < 45
    assert 453 < result.instrument_time - heating_test_time < 1.11 * 453
    assert result.model_dump().items() <= published_result.items()

    counts = [(burst.height, burst.pulses, burst.switches) for burst in bursts]
    assert counts == [
        (burst.height, burst.pulses, burst.switches) for burst in simulators[-1].bursts
    ]
    assert counts == [
        (m["height"], m["pulses"], m["switches"]) for m in stream.get_messages("burst")
    ]
    assert result.pulses == sum(burst.pulses for burst in bursts)
    assert max(burst.pulses for burst in bursts) * 3.86e-3 <= 2
    assert [m["stage"] for m in stream.get_messages("stage")] == list(range(1, result.stages + 1))

    sequence_numbers = [m["seq"] for m in stream.messages]
    assert sequence_numbers == list(range(sequence_numbers[0], sequence_numbers[-1] + 1))
    assert {TOPICS[m["topic"]].model_validate(m).version for m in stream.messages} == {1}
    states = [m["state"] for m in stream.get_messages("state")]
    assert list(dict.fromkeys(states)) == ["idle", "searching", "measuring"]
    progress = [m["progress"] for m in stream.get_messages("state") if m["progress"] is not None]
    assert progress == sorted(progress)
    assert progress[-1] == 1
    halfway_state = next(m for m in stream.get_messages("state") if (m["progress"] or 0) > 0.5)
    forecast_time = halfway_state["instrument_time"] + halfway_state["eta"]
    assert forecast_time == pytest.approx(result.instrument_time, rel=0.05)
    assert not simulators[-1].output_on
    assert not result_future.done()


def test_stored_provenance_reproduces_run(harness, simulators):
    first_result = harness.run_measurement(
        SHORT_RUN, "simulator.seed=none", "name=Sample 7", "notes=cold"
    )
    provenance = harness.open_reader().read_provenance(1)
    assert (first_result.name, first_result.notes, provenance.software_version[0]) == (
        "Sample 7",
        "cold",
        "0",
    )
    assert "33522B" in provenance.identities["generator"]
    assert "53220A" in provenance.identities["counter"]
    assert provenance.config["generator"]["max_height"] == 0.4
    assert (
        harness.run_measurement(SHORT_RUN, f"simulator.seed={provenance.seed}").estimate
        == first_result.estimate
    )
    assert (
        harness.run_measurement(SHORT_RUN, "simulator.seed=none").estimate != first_result.estimate
    )


@pytest.mark.parametrize(
    ("setting", "is_met"),
    [
        ("stop.max_time=20 s", lambda result: 18 < result.instrument_time <= 20.01),
        ("stop.max_pulses=3000", lambda result: 2990 < result.pulses <= 3000),
        (
            "stop.width_precision=3 %",
            lambda result: 0.027 < result.estimate.width_error / result.estimate.width <= 0.03,
        ),
        (
            "stop.midpoint_precision=0.1 mV",
            lambda result: 9e-5 < result.estimate.midpoint_error <= 1e-4,
        ),
    ],
)
def test_each_target_and_budget_ends_a_run(harness, simulators, setting, is_met):
    result = harness.run_measurement("stop.information=none", setting)
    assert result.outcome == "completed"
    assert is_met(result), result


@pytest.mark.parametrize(
    ("setting", "expected_reason"),
    [
        ("simulator.midpoint=600 mV", "max_height"),
        ("simulator.midpoint=-100 mV", "always"),
        ("simulator.width=-12 mV", "falling"),
        ("simulator.width=1 uV", "narrower"),
    ],
)
def test_unmeasurable_curve_fails_within_30_seconds_with_reason(
    harness, simulators, setting, expected_reason
):
    result = harness.run_measurement(setting)
    assert (result.outcome, result.estimate) == ("failed", None)
    assert expected_reason in result.reason
    assert result.instrument_time < 30
    assert simulators[-1].highest_pulse <= 0.4
    assert not simulators[-1].output_on


def test_slower_bench_gets_longer_stages_unless_stage_cost_is_set(harness, simulators):
    def measure_first_stage_size(*settings):
        run = harness.run_measurement(
            "design.interleave=false", "stop.information=20000", *settings
        ).run
        bursts = [
            burst for burst in harness.open_reader().read_burst_rows(run) if burst.kind == "stage"
        ]
        return sum(burst.pulses for burst in bursts if burst.stage == bursts[0].stage)

    slow_setting, fast_setting = "simulator.setting_time=1.5 s", "simulator.setting_time=10 ms"
    assert measure_first_stage_size(slow_setting) > 3 * measure_first_stage_size(fast_setting)
    assert measure_first_stage_size(
        slow_setting, "design.stage_cost=1 s"
    ) == measure_first_stage_size(fast_setting, "design.stage_cost=1 s")


def test_internal_error_disables_output_and_preserves_data(harness, simulators, monkeypatch):
    original_tell = design.Planner.tell
    monkeypatch.setattr(
        design.Planner,
        "tell",
        lambda planner, burst: original_tell(planner, burst) if planner.pulses < 999 else 1 / 0,
    )
    result = harness.run_measurement()
    assert result.outcome == "failed"
    assert "ZeroDivisionError" in result.reason
    assert len(harness.open_reader().read_burst_rows(1)) == len(simulators[-1].bursts)
    assert not simulators[-1].output_on
    assert "Traceback" in (harness.data_directory / "jjswitch.log").read_text()


def test_subscriber_joining_during_long_burst_receives_full_state(harness, simulators):
    early_stream = harness.open_stream()
    harness.start_thread("run", ENDLESS_RUN, "simulator.speed=2", "simulator.setting_time=0")
    early_stream.wait_for_message(
        "state", lambda state: state["estimate"] and state["stage_size"] > 400
    )
    late_stream = harness.open_stream()
    state = late_stream.wait_for_message("state")
    assert state["state"] == "measuring"
    assert len(state["next_heights"]) == 2
    for key in ("run", "estimate", "pulses", "eta", "stage_size"):
        assert state[key], key
    # The state does not change during a burst, so a repeated state must be the heartbeat.
    late_stream.wait_for_message(
        "state",
        lambda latest_state: (
            late_stream.messages[-2] | {"seq": 0, "time": 0} == latest_state | {"seq": 0, "time": 0}
        ),
    )


def test_numpy_scalars_and_nan_are_published_as_strict_json(harness):
    with zmq.Context.instance().socket(zmq.XPUB) as socket:
        socket.bind(harness.status_endpoint)
        stream = StreamRecorder(harness.status_endpoint)
        socket.recv()
        state_publisher = StatePublisher(Publisher(socket), lambda message: None)
        state_publisher.update_state(
            pulses=np.int64(7), eta=np.float32("nan"), next_heights=np.array([0.25]).tolist()
        )
        state = stream.wait_for_message("state")
        stream.socket.close()
    assert (state["pulses"], state["eta"], state["estimate"]) == (7, None, None)


def test_undeclared_state_transition_raises_error():
    assert "recovering" not in STATE_TRANSITIONS["idle"]
    with pytest.raises(RuntimeError, match="invalid state transition from idle to recovering"):
        StatePublisher(None, None).update_state(state="recovering")


def test_heights_far_below_max_height_give_range_warning(harness, simulators):
    assert get_warning_codes(harness.run_measurement(SHORT_RUN, "generator.max_height=2 V")) == [
        "range"
    ]
