"""Tests the ramping of a slow source within its limits, and the parsing of its replies."""

import math
import random
from itertools import pairwise

import pytest

from jjswitch.drivers import (
    BenchError,
    BenchFault,
    SlewLimits,
    Source,
    SourceCommands,
    SourceDriver,
    VisaSource,
    open_manager,
)
from jjswitch.drivers.sources.reply_parser import parse_reading
from jjswitch.drivers.sources.state_file import SourceStateFile

LIMITS = {"minimum": -1.0, "maximum": 1.0, "max_step": 0.1, "tolerance": 1e-4}


@pytest.fixture
def supply(instrument_factory):
    """A scripted source. `values` lists its outputs, and `follow` maps a setting to an output."""
    supply = instrument_factory({"*IDN?": "Acme,Supply,1,1.0"})
    supply.values, supply.follow_drift = [0.0], lambda value: value
    supply.replies["CURR?"] = lambda client: repr(supply.values[-1])

    def apply_command(command):
        if command.startswith("CURR "):
            supply.values.append(supply.follow_drift(float(command[5:])))

    supply.on_command = apply_command
    return supply


@pytest.fixture
def source_factory(supply, clock, cleanup):
    def build_source(set_command="CURR {value}", unit="", timeout=5.0, **changes):
        limits = SlewLimits(**LIMITS | changes)
        commands = SourceCommands(supply.resource, set_command, "CURR?", unit)
        driver = VisaSource("sweep", commands, limits, open_manager("py"), timeout)
        cleanup.callback(driver.close)
        return Source("sweep", driver, limits, clock, max_wait=0.25)

    return build_source


@pytest.fixture
def source(source_factory):
    source = source_factory()
    source.open()
    return source


def ramp_to_target(source, target, max_steps=100):
    assert any(source.step_towards(target) for _ in range(max_steps)), f"{target} was not reached"


class RoundingDriver(SourceDriver):
    """A source that rounds each value to a multiple of `grid`."""

    name = "the source"

    def __init__(self, grid, start):
        self.grid, self.sent_values, self.values = grid, [], []
        self.send(start)

    def open(self, bench_identities):
        return self.name

    def read(self):
        return self.values[-1]

    def send(self, value):
        self.sent_values.append(value)
        self.values.append(float(f"{round(value / self.grid) * self.grid:.13g}"))


def compute_max_step(values):
    return max(abs(after - before) for before, after in pairwise(values))


@pytest.mark.parametrize("seed", range(25))
def test_ramp_obeys_max_step_and_limits(clock, seed):
    rng = random.Random(seed)
    scale = 10.0 ** rng.randint(-9, 3)
    low, high = scale * rng.uniform(-1, 0.2), scale * rng.uniform(0.5, 1)
    max_step = rng.choice([0.05, 0.1, rng.uniform(0.05, 2)]) * scale
    grid = max_step / rng.uniform(5, 5000)
    driver = RoundingDriver(grid, round(rng.uniform(low + grid, high - grid) / grid) * grid)
    limits = SlewLimits(
        minimum=low, maximum=high, max_step=max_step, tolerance=grid, step_time=0.25
    )
    source = Source("sweep", driver, limits, clock, math.inf)
    for target in (low, rng.uniform(low, high), high, low):
        ramp_to_target(source, target)
        assert driver.sent_values[-1] == target
        assert source.reading == driver.values[-1]
    assert low <= min(driver.sent_values)
    assert max(driver.sent_values) <= high
    assert compute_max_step(driver.sent_values) <= max_step * (1 + 1e-9)
    assert compute_max_step(driver.values) <= max_step + grid / 2
    assert clock.now() == pytest.approx(0.25 * (len(driver.sent_values) - 1))


@pytest.mark.parametrize("millivolts", [1, 2, 2.5, 10, 25, 33])
def test_source_with_millivolt_resolution_receives_only_whole_millivolts(
    supply, source_factory, millivolts
):
    supply.follow_drift, supply.values = lambda value: round(value, 3), [0.003]
    source = source_factory(max_step=millivolts / 1000, tolerance=1e-6)
    source.open()
    for target in (0.071, -0.02):
        ramp_to_target(source, target)
    assert [float(command[5:]) for command in supply.set_commands] == supply.values[1:]
    assert compute_max_step(supply.values) <= millivolts / 1000 + 1e-12


def test_values_that_are_max_step_apart_take_one_step_each(supply, source_factory):
    source, values = source_factory(max_step=0.01), [index / 100 for index in range(1, 30)]
    source.open()
    for value in values:
        assert source.step_towards(value), f"{value} took more than one step"
    assert supply.values[1:] == values


def test_open_and_read_send_no_set_command(supply, source_factory):
    supply.values = [0.7]
    source = source_factory()
    assert source.open() == "Acme,Supply,1,1.0"
    assert source.read_within_limits() == 0.7
    assert source.step_towards(0.7)
    assert supply.set_commands == []


def test_each_step_starts_from_new_reading(supply, source):
    assert not source.step_towards(1.0)
    supply.values.append(-0.5)
    assert not source.step_towards(1.0)
    assert supply.values[-1] == -0.4


def test_step_smaller_than_tolerance_is_sent(supply, source):
    assert source.step_towards(1e-7)
    assert supply.set_commands == ["CURR 1E-07"]


@pytest.mark.parametrize("replies", [["0.", "0.9"], ["9.9E37"] * 2, ["nan"] * 2, ["ERR 0"] * 2])
def test_invalid_reading_raises_fault_and_sends_nothing(supply, source, replies):
    supply.replies["CURR?"] = lambda client: replies.pop(0)
    with pytest.raises(BenchFault):
        source.step_towards(0.05)
    assert supply.set_commands == []


def test_single_corrupt_reading_does_not_enlarge_step_of_slow_source(supply, source_factory):
    replies = iter(["0.9", "0."])
    supply.replies["CURR?"] = lambda client: next(replies, "0.901")
    source = source_factory(arrival_time=10)
    source.open()
    source.step_towards(0.0)
    assert supply.set_commands == ["CURR 0.8"]


@pytest.mark.parametrize(("present", "target"), [(0.0, 1.01), (0.0, math.nan), (1.5, 0.0)])
def test_nothing_is_sent_outside_the_limits(supply, source, present, target):
    supply.values = [present]
    with pytest.raises(BenchError, match="outside the limits") as raised:
        source.step_towards(target)
    assert not isinstance(raised.value, BenchFault)
    assert supply.set_commands == []


def test_wide_tolerance_does_not_allow_oversized_step_back_to_limit(supply, source_factory):
    source = source_factory(maximum=0.999, tolerance=0.5)
    source.open()
    supply.values = [1.4]
    with pytest.raises(BenchError, match=r"reads 1\.4, outside the limits"):
        source.step_towards(0.0)
    supply.values = [1.095]
    source.step_towards(0.0)
    assert supply.values == [1.095, 0.999]


def test_source_changed_while_settling_is_ramped_back(supply, source_factory):
    source = source_factory(settling_time=1)
    source.open()
    assert not source.step_towards(0.1)
    assert source.is_settling
    source.close()
    supply.values.append(0.0)
    source.open()
    ramp_to_target(source, 0.1)
    assert supply.values == [0.0, 0.1, 0.0, 0.1]


def test_new_process_waits_for_step_time_of_previous_process(clock, tmp_path):
    driver, limits = RoundingDriver(1e-3, 0.0), SlewLimits(**LIMITS, step_time=3600)
    for _ in range(2):
        state_file = SourceStateFile(tmp_path / "memory.json", "gate")
        assert not Source("sweep", driver, limits, clock, 0.25, state_file).step_towards(1.0)
    assert driver.sent_values == [0.0, 0.1]


@pytest.mark.parametrize("arrival_time", [0, 1])
@pytest.mark.parametrize("tolerance", [1e-4, 0.5])
def test_saturated_source_aborts_ramp(supply, source_factory, tolerance, arrival_time):
    supply.follow_drift = lambda value: min(value, 0.25)
    source = source_factory(tolerance=tolerance, arrival_time=arrival_time)
    source.open()
    with pytest.raises(BenchError, match=r"does not follow.* it reads 0.25\..*arrival_time"):
        ramp_to_target(source, 1.0)
    assert max(float(command[5:]) for command in supply.set_commands) <= 0.35


def test_ramp_waits_until_oscillating_temperature_settles(supply, source_factory, clock):
    def compute_temperature():
        return 0.5 - 0.5 * math.exp(-clock.now() / 8) * math.cos(clock.now() / 4)

    supply.replies["CURR?"] = lambda client: repr(compute_temperature())
    source = source_factory(max_step=1, tolerance=0.01, arrival_time=100, settling_time=5)
    source.open()
    ramp_to_target(source, 0.5, max_steps=1000)
    assert max(clock.waits) <= 0.25
    assert 30 < clock.now() < 40
    for _ in range(100):
        clock.sleep(0.5)
        assert compute_temperature() == pytest.approx(0.5, abs=0.01)


def test_lagging_source_is_sent_target_even_if_reading_equals_it(supply, source_factory):
    supply.values = [0.7]
    source = source_factory(arrival_time=10)
    source.open()
    ramp_to_target(source, 0.7)
    assert supply.set_commands == ["CURR 0.7"]


@pytest.mark.parametrize(
    "greeting",
    [b"American Magnetics Model 430 IP Interface\r\nHello.\r\n", b"Hi\n", b"\n**\nHi\n\n1.5\n"],
)
def test_greeting_before_identity_is_skipped(supply, source_factory, greeting):
    greeted_clients = set()

    def reply_with_identity(client):
        if client not in greeted_clients:
            greeted_clients.add(client)
            client.sendall(greeting)
        return "AMERICAN MAGNETICS INC.,MODEL 430,1,2.55"

    supply.replies["*IDN?"], source = reply_with_identity, source_factory()
    for target in (0.25, 0.1):
        assert source.open() == "AMERICAN MAGNETICS INC.,MODEL 430,1,2.55"
        ramp_to_target(source, target)
        assert source.reading == supply.values[-1] == target


def test_reply_to_set_command_is_not_parsed_as_reading(supply, source_factory):
    supply.replies |= {
        "*IDN?": "IDN:OXFORD INSTRUMENTS:MERCURY IPS:1:2.5",
        "CURR?": lambda client: f"STAT:DEV:GRPZ:PSU:SIG:FLD:{supply.values[-1]:.4f}T",
        "CURR 0.1": "STAT:SET:DEV:GRPZ:PSU:SIG:FSET:0.1:VALID",
        "CURR 0.2": "STAT:DEV:GRPZ:PSU:SIG:FSET:0.2000T",
        "CURR 0.3": "STAT:SET:DEV:GRPZ:PSU:SIG:FSET:0.3:INVALID",
        "GO": "STAT:SET:DEV:GRPZ:PSU:ACTN:RTOS:VALID",
    }
    source = source_factory("CURR {value}\nGO", unit="T")
    source.open()
    ramp_to_target(source, 0.2)
    assert source.reading == 0.2
    assert supply.set_commands == ["CURR 0.1", "GO", "CURR 0.2", "GO"]
    with pytest.raises(BenchError, match=r"refused 'CURR 0\.3'"):
        source.step_towards(0.3)


@pytest.mark.parametrize(
    ("reply", "unit", "value"),
    [
        ("+1.5E-3", "V", 0.0015),
        ("STAT:DEV:MB1.T1:TEMP:SIG:TEMP:4.2000K", "K", 4.2),
        ("NDCV-1.0000E+0", "V", -1),
        (":SOUR:LEV 0.25", "", 0.25),
        ("B=-.5 T", "tesla", -0.5),
        ("12.5mV", "V", 0.0125),
        ("12.5 mV", "mV", 12.5),
        ("3 VDC", "V", 3),
        ("0.1 A", "", 0.1),
    ],
)
def test_reading_is_parsed_between_header_and_unit(reply, unit, value):
    assert parse_reading(reply, unit) == value


@pytest.mark.parametrize(
    "reply",
    ["", "0,5", "VOLT 0,5", "1 0.5", "V:1.0 I:0.5", "STAT:DEV:DB1", "E01", "EDCV+1.2", "1.5E"],
)
def test_reply_without_single_reading_parses_as_nan(reply):
    assert math.isnan(parse_reading(reply, ""))


@pytest.mark.parametrize(("reply", "unit"), [("5 mV", ""), ("0.5V", "mV"), ("10A", "T")])
def test_reading_in_incompatible_unit_is_rejected(reply, unit):
    with pytest.raises(BenchError, match="unit"):
        parse_reading(reply, unit)


@pytest.mark.parametrize("reply", [None, "?*IDN?"])
def test_missing_identity_error_suggests_python_source(supply, source_factory, reply):
    supply.replies["*IDN?"] = reply
    with pytest.raises(BenchFault, match=r"\[sweep\.connection\].*sweep\.python"):
        source_factory(timeout=0.1).open()


def test_source_with_identity_of_bench_instrument_is_rejected(supply, source_factory):
    supply.replies["*IDN?"] = identity = "Agilent,33522B,MY1,5.0"
    with pytest.raises(BenchError, match=r"sweep\.resource"):
        source_factory().open([identity])
    assert source_factory().open(["Agilent,33522B,MY2,5.0"]) == identity


def test_truncated_generator_identity_is_not_accepted_as_source(supply, source_factory):
    replies = iter(["Agilent,335"])
    supply.replies["*IDN?"] = lambda client: next(replies, "Agilent,33522B,MY1,5.0")
    with pytest.raises(BenchFault, match="garbled identity"):
        source_factory(timeout=0.2).open(["Agilent,33522B,MY1,5.0"])
