"""SCPI parsing and error reporting in the simulated instruments."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jjswitch.sim_instruments import BenchSettings, SimulatedBench, SourceSettings


@pytest.mark.parametrize(
    "message",
    ["VOLT:HIGH 0.3", ":source1:Voltage:high  300 mV\r", "SOUR:VOLT:LOW 0;*CLS;HIGH +3E-1"],
)
def test_all_spellings_of_a_command_are_accepted(harness, message):
    harness.generator.write(message)
    assert (
        harness.generator.query("VOLT:HIGH?;:SYST:ERR?") == '+3.000000000000000E-01;+0,"No error"'
    )


@pytest.mark.parametrize(
    ("message", "code"),
    [
        ("VOLTA:HIGH 0.3", -113),
        ("BURS:STAT ON;VOLT:HIGH 0.3", -113),
        ("SOUR3:VOLT:HIGH 0.3", -113),
        ("VOLT:HIGH", -109),
        ("VOLT:HIGH 0,3", -108),
        ("VOLT:HIGH nan", -104),
        ("TRIG:SOUR HAND", -224),
    ],
)
def test_invalid_command_queues_error_and_changes_nothing(harness, message, code):
    assert harness.query_error_code(harness.generator, message) == code
    assert harness.generator.query("VOLT:HIGH?;:TRIG:SOUR?") == "+2.500000000000000E-01;BUS"


def test_the_error_queue_overflows_survives_reset_and_is_cleared(harness):
    harness.generator.write("BAD;" * 25 + "*RST")
    assert [harness.query_error_code(harness.generator) for _ in range(21)] == [-113] * 19 + [
        -350,
        0,
    ]
    assert harness.generator.query("*ESR?;*ESR?") == "+160;+0"
    assert harness.query_error_code(harness.generator, "BAD;*CLS") == 0


HEADERS = "VOLT:HIGH VOLT:LOW VOLT VOLT:OFFS OUTP:LOAD OUTP BURS:NCYC FREQ APPL:PULS VOLT:LIM:HIGH"
HEADERS += " VOLT:LIM:LOW VOLT:LIM:STAT PULS:PER FUNC:PULS:WIDT BURS:STAT *TRG *RST"
VALUES = st.floats().map(str) | st.sampled_from(["", "ON", "MAX", "MIN", "INF", "1e999", "0"])
COMMANDS = st.tuples(st.sampled_from(HEADERS.split()), VALUES).map(" ".join).map(str.encode)


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    st.sampled_from(["33220A", "33250A", "33500"]), st.lists(COMMANDS | st.binary(), max_size=25)
)
def test_arbitrary_input_keeps_generator_responsive_and_levels_valid(model, messages):
    bench = SimulatedBench(BenchSettings(generator_model=model))
    generator = bench.resource_manager().open_resource(bench.addresses["generator"])
    for message in messages:
        generator.write_raw(message + b"\n")
    generator.clear()
    low, high = map(float, generator.query("VOLT:LOW?;HIGH?").split(";"))
    assert low < high
    assert bench.highest_pulse <= 10.02


@pytest.mark.parametrize(
    ("set_command", "read_command"),
    [
        ("SOUR:VOLT {value}", "SOUR:VOLT?"),
        ("inst 2;:curr {value} A", "INST 2;:CURR?"),
        ("S{value}", "OD"),
    ],
)
def test_source_accepts_configured_commands(harness_factory, tcp, set_command, read_command):
    settings = SourceSettings("TCPIP0::127.0.0.1::0::SOCKET", set_command, read_command, 0.5)
    harness = harness_factory(tcp, source=settings)
    source = harness.open_instrument("source")
    assert float(source.query(read_command)) == 0.5
    assert source.query(set_command.format(value=1.0000001e-7) + ";*OPC?") == "1"
    assert float(source.query(read_command)) == harness.bench.junction.value == 1.0000001e-7
    assert harness.query_error_code(source) == 0
    assert harness.query_error_code(source, set_command.format(value="text")) == -113
    assert harness.bench.source.history == [1.0000001e-7]
