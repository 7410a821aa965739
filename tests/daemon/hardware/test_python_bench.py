"""A user's bench class gets the same limits, storage and fault recovery as a built-in bench."""

import numpy as np
import pytest
from assertions import assert_matches_truth
from fake_bench import FakeBench, raise_cable_error
from harness import SHORT_RUN

from jjswitch import InputError
from jjswitch.sim_instruments import Junction, JunctionSettings

BENCH_CODE = """
import math, random, threading
from pathlib import Path
from jjswitch.drivers import Bench, BenchFault

class Card(Bench):
    def __init__(self, midpoint=0.25085, fault_code="pass"):
        self.midpoint, self.fault_code, self.burst_count = midpoint, fault_code, 0
        self.random, self.went_off = random.Random(1), threading.Event()

    def record_call(self, text):
        with Path(__file__).with_suffix(".txt").open("a") as file:
            print(text, file=file)

    def resolution(self, height):
        return 1e-7

    def configure(self, period, width, max_height):
        pass

    def fire(self, height, pulses):
        self.record_call(height)
        self.burst_count += 1
        if self.burst_count == 3:
            exec(self.fault_code)
        z = math.log(math.log(2)) + 3.0844 / 0.01284 * (height - self.midpoint)
        return sum(self.random.random() > math.exp(-math.exp(min(z, 9))) for _ in range(pulses))

    def off(self):
        self.record_call("off")
        self.went_off.set()
"""


@pytest.fixture
def run_card(harness, simulators):
    """A function that runs on BENCH_CODE, and returns the result and the bench's call log."""
    (harness.directory / "card.py").write_text(BENCH_CODE)
    harness.settings += ["counter=none", "generator.model=none", "generator.resource=none"]
    harness.settings += ["bench.python=card.py:Card", "recovery.first_wait=0", SHORT_RUN]
    return lambda *settings: (
        harness.run_measurement(*settings),
        (harness.directory / "card.txt").read_text().split(),
    )


def test_python_bench_measures_and_is_turned_off(run_card, harness):
    result, calls = run_card()
    assert_matches_truth(result.estimate)
    assert not result.simulated
    assert calls[0] == calls[-1] == "off"
    assert harness.open_reader().read_provenance(1).identities == {"bench": "Card"}


def edit_bench_code(harness, old, new):
    assert old in BENCH_CODE
    (harness.directory / "card.py").write_text(BENCH_CODE.replace(old, new))


def test_resolution_may_be_a_number(run_card, harness):
    edit_bench_code(
        harness, "def resolution(self, height):\n        return 1e-7", "resolution = 1e-3"
    )
    result, calls = run_card()
    millivolts = [1000 * float(call) for call in calls if call != "off"]
    assert_matches_truth(result.estimate)
    assert millivolts == pytest.approx(list(map(round, millivolts)))


@pytest.mark.parametrize("midpoint", [0.21, 0.25085, 0.29])
def test_fraction_instead_of_count_fails_before_height_rises_further(run_card, harness, midpoint):
    edit_bench_code(harness, "for _ in range(pulses))", "for _ in range(pulses)) / pulses")
    result, calls = run_card(f"bench.options.midpoint={midpoint}")
    assert result.outcome == "failed"
    assert "fraction" in result.reason
    assert max(float(call) for call in calls if call != "off") == (0.3 if midpoint > 0.26 else 0.25)
    # Only the last burst, whose count is rejected, is not in the store.
    assert harness.open_reader().count_bursts(1) == sum(call != "off" for call in calls) - 1


def test_bursts_repeated_for_ambiguous_count_stay_within_max_pulses(run_card, harness):
    edit_bench_code(harness, "for _ in range(pulses))", "for _ in range(pulses)) / pulses")
    _, calls = run_card("bench.options.midpoint=0.1", "stop.max_pulses=100")
    bursts = harness.open_reader().read_burst_rows(1)
    assert len(bursts) == sum(call != "off" for call in calls) > 1
    assert sum(burst.pulses for burst in bursts) <= 100


def test_python_bench_never_receives_height_above_limit(run_card):
    result, calls = run_card("bench.options.midpoint=0.9")
    assert result.outcome == "failed"
    assert max(float(call) for call in calls if call != "off") == 0.4


def test_store_and_stream_preserve_tenth_of_microvolt(run_card, harness):
    stream = harness.open_stream()
    harness.settings += ["search.low=0.2000001", "search.high=0.3000005"]
    harness.start_thread("serve")
    stream.wait_for_message("state")
    harness.open_client().submit()
    assert (
        stream.wait_for_message("burst")["height"]
        == harness.open_reader().read_burst_rows(1)[0].height
        == 0.2500003
    )


def test_transient_fault_drops_one_burst(run_card):
    result, _ = run_card("bench.options.fault_code=raise BenchFault('buffer overrun')")
    assert_matches_truth(result.estimate)
    assert "faults: 1." in result.warnings[0].message


@pytest.mark.parametrize(
    ("fault_code", "reason"),
    [
        ("raise KeyError('channel')", "KeyError: 'channel'"),
        ("raise SystemExit", "SystemExit"),
        ("self.went_off.clear(); self.went_off.wait(20)", "did not answer"),
    ],
)
def test_other_errors_fail_run_with_output_off(run_card, fault_code, reason):
    result, calls = run_card(f"bench.options.fault_code={fault_code}", "visa.timeout=0.02")
    assert result.outcome == "failed"
    assert reason in result.reason
    assert result.pulses > 0
    assert calls[-1] == "off"


@pytest.mark.parametrize("name", ["absent.py:Card", "card.py:Absent", "card.py:Path"])
def test_load_error_names_bench_class(run_card, name):
    with pytest.raises(InputError, match=f"bench.python: {name}"):
        run_card(f"bench.python={name}")


@pytest.mark.parametrize("shape", ["polarity=both", "hold_time=1 ms"])
def test_undeclared_pulse_shape_is_refused_before_firing(run_card, harness, shape):
    hold_settings = ["pulse.hold_level=0.5"] if "hold" in shape else []
    with pytest.raises(InputError, match="Card cannot make this pulse"):
        run_card(f"pulse.{shape}", *hold_settings)
    assert not (harness.directory / "card.txt").exists()


class HeatingBench(FakeBench):
    """Returns each pulse's outcome. A switch lowers the next midpoint by a fifth of the width."""

    def __init__(self):
        super().__init__()
        settings = JunctionSettings(self.midpoint, 0.01284, heating=0.0026, cooling_time=1e9)
        self.junction = Junction(settings, len(self.instances))

    def fire(self, height, pulses):
        self._record_call("fire")
        self.bursts.append(self.junction.draw_outcomes(height, pulses, 0.00386, 0, 0))
        return self.bursts[-1]


def test_outcomes_are_stored_in_order_and_show_heating_after_resume(
    harness, fake_bench_class, monkeypatch
):
    monkeypatch.setattr("fake_bench.FakeBench", HeatingBench)
    fake_bench_class.fault_hooks["fire"] = lambda bench: (
        sum(map(len, bench.bursts)) > 5000 and raise_cable_error(bench)
    )
    assert harness.run_measurement("stop.information=3000").outcome == "failed"
    fake_bench_class.fault_hooks.clear()
    harness.run_measurement(resume=True, resumed_run=1)
    bursts_before_resume, bursts_after_resume = (
        bench.bursts for bench in fake_bench_class.instances
    )
    stored_outcomes = [shots.outcomes for shots in harness.open_reader().read_shots(1).values()]
    np.testing.assert_equal(stored_outcomes, bursts_before_resume + bursts_after_resume)
