"""Tests the commands that each profile sends, against scripts independent of the simulator."""

from pathlib import Path

import pytest

from jjswitch.drivers import (
    BenchError,
    BenchFault,
    CompositeBench,
    CounterSettings,
    ScpiGeneratorSettings,
    load_counter_profile,
    load_generator_profile,
    open_manager,
)

COMMON_REPLIES = {"SYST:ERR?": '+0,"No error"', "*OPC?": "1"}

# Each line holds a set-up command, optionally followed by its query and the scripted reply.
SETUP_33220A = """
    OUTP OFF
    *RST
    *CLS
    OUTP:LOAD INF             | OUTP:LOAD?      | +9.900000000000000E+37
    FUNC PULS                 | FUNC?           | PULS
    FUNC:PULS:HOLD WIDT       | FUNC:PULS:HOLD? | WIDT
    PULS:PER 0.00386
    *CLS
    FUNC:PULS:WIDT 5E-08      | FUNC:PULS:WIDT? | +5.000000000000E-08
    PULS:PER 0.00386          | PULS:PER?       | +3.860000000000E-03
    FUNC:PULS:TRAN 5E-09      | FUNC:PULS:TRAN? | +5.000000000000E-09
    OUTP:POL NORM             | OUTP:POL?       | NORM
    VOLT:RANG:AUTO ON
    *CLS
    VOLT:HIGH 0.4
    VOLT:LOW 0                | VOLT:LOW?       | +0.000000000000E+00
    VOLT:RANG:AUTO OFF        | VOLT:RANG:AUTO? | 0
    TRIG:SOUR BUS             | TRIG:SOUR?      | BUS
    BURS:MODE TRIG            | BURS:MODE?      | TRIG
    BURS:INT:PER 500
    *CLS
    BURS:NCYC 1
    BURS:STAT ON              | BURS:STAT?      | 1
    VOLT:HIGH 0.2501          | VOLT:HIGH?      | +2.501000000000E-01
    BURS:NCYC 1000            | BURS:NCYC?      | +1.000000000000E+03
    OUTP ON                   | OUTP?           | 1
    *TRG
    OUTP OFF
"""
SETUP_33250A = SETUP_33220A.replace(
    "FUNC:PULS:HOLD WIDT       | FUNC:PULS:HOLD? | WIDT", ""
).replace("FUNC:PULS:", "PULS:")
SETUP_33500 = """
    OUTP1 OFF
    *CLS                         | OUTP2?                     | 0
    *RST
    *CLS
    OUTP1:LOAD INF               | OUTP1:LOAD?                | 9.9E+37
    SOUR1:FUNC PULS              | SOUR1:FUNC?                | PULS
    SOUR1:FUNC:PULS:HOLD WIDT    | SOUR1:FUNC:PULS:HOLD?      | WIDT
    SOUR1:FUNC:PULS:TRAN 8.4E-09
    SOUR1:FUNC:PULS:PER 0.00386
    *CLS
    SOUR1:FUNC:PULS:WIDT 5E-08   | SOUR1:FUNC:PULS:WIDT?      | +5.000000000000000E-08
    SOUR1:FUNC:PULS:PER 0.00386  | SOUR1:FUNC:PULS:PER?       | +3.860000000000000E-03
    SOUR1:FUNC:PULS:TRAN 8.4E-09 | SOUR1:FUNC:PULS:TRAN:LEAD? | 8.4E-09
    OUTP1:POL NORM               | OUTP1:POL?                 | NORM
    SOUR1:VOLT:RANG:AUTO ON
    *CLS
    SOUR1:VOLT:HIGH 0.4
    SOUR1:VOLT:LOW 0             | SOUR1:VOLT:LOW?            | +0.0000000000000E+00
    SOUR1:VOLT:RANG:AUTO OFF     | SOUR1:VOLT:RANG:AUTO?      | 0
    TRIG1:SOUR BUS               | TRIG1:SOUR?                | BUS
    SOUR1:BURS:MODE TRIG         | SOUR1:BURS:MODE?           | TRIG
    SOUR1:BURS:INT:PER 500
    *CLS
    SOUR1:BURS:NCYC 1
    SOUR1:BURS:STAT ON           | SOUR1:BURS:STAT?           | 1
    SOUR1:BURS:PHAS 0            | SOUR1:BURS:PHAS?           | +0.0000000000000E+00
    SOUR1:VOLT:HIGH 0.2501       | SOUR1:VOLT:HIGH?           | +2.5010000000000E-01
    SOUR1:BURS:NCYC 1000         | SOUR1:BURS:NCYC?           | +1.000000000000000E+03
    OUTP1 ON                     | OUTP1?                     | 1
    *TRG
    OUTP1 OFF
"""
SETUP_532 = """
    *RST
    *CLS
    SYST:TIM INF       | SYST:TIM?       | +9.90000000E+037
    CONF:TOT:CONT (@1)
    INP1:COUP DC       | INP1:COUP?      | DC
    INP1:IMP 50        | INP1:IMP?       | +5.00000000E+001
    INP1:PROB 1        | INP1:PROB?      | +1
    INP1:RANG 5        | INP1:RANG?      | +5.00000000E+000
    INP1:FILT OFF      | INP1:FILT?      | 0
    INP1:SLOP NEG      | INP1:SLOP?      | NEG
    INP1:LEV:AUTO OFF  | INP1:LEV:AUTO?  | 0
    INP1:LEV -0.101    | INP1:LEV?       | -1.00000000E-001
                       | INP1:PROT?      | 0
    INIT               | STAT:OPER:COND? | +528
    ABOR               | FETC?           | +5.12000000000000E+002
"""
SETUP_531 = """
    *RST
    *CLS
    CONF:TOT:CONT
    INIT:CONT OFF      | INIT:CONT?      | 0
    INP1:COUP DC       | INP1:COUP?      | DC
    INP1:IMP 50        | INP1:IMP?       | +5.00000E+01
    INP1:ATT 1         | INP1:ATT?       | +1
    INP1:FILT OFF      | INP1:FILT?      | 0
    EVEN1:SLOP NEG     | EVEN1:SLOP?     | NEG
    EVEN1:LEV:AUTO OFF | EVEN1:LEV:AUTO? | 0
    EVEN1:LEV -0.101   | EVEN1:LEV?      | -1.00000E-01
    INIT               | STAT:OPER:COND? | +16
    ABOR               | FETC?           | +5.12E+02
"""
SCRIPTS = {
    "33220A": ("Agilent Technologies,33220A,MY1,2.02-2.02-22-2", SETUP_33220A),
    "33250A": ("Agilent Technologies,33250A,0,2.04-1.01-2.00-03-2", SETUP_33250A),
    "33500": ("Agilent Technologies,33522B,MY2,5.00-1.19-2.00-58-00", SETUP_33500),
    "33600": ("Keysight Technologies,33622A,MY3,A.02", SETUP_33500.replace("8.4E-09", "4E-09")),
    "53220A": ("AGILENT TECHNOLOGIES,53220A,MY4,1.00-1.00-01-1", SETUP_532),
    "53230A": ("Keysight Technologies,53230a,MY5,3.02", SETUP_532),
    "53131A": ("HEWLETT-PACKARD, 53131A,0,3703", SETUP_531),
    "53132A": ("HEWLETT-PACKARD,53132A,0,4613\r", SETUP_531),
}


def parse_script(model):
    lines = SCRIPTS[model][1].splitlines()
    return [[cell.strip() for cell in line.split("|")] for line in lines if line.strip()]


def get_expected_commands(model):
    return [row[0] for row in parse_script(model) if row[0]]


@pytest.fixture
def scripted_bench_factory(instrument_factory, clock, cleanup):
    def start_instrument(model):
        replies = {row[1]: row[2] for row in parse_script(model) if len(row) == 3}
        instrument = instrument_factory({**COMMON_REPLIES, **replies, "*IDN?": SCRIPTS[model][0]})

        def track_output_state(command):
            header, _, state = command.partition(" ")
            if header in ("OUTP", "OUTP1"):
                instrument.replies[f"{header}?"] = str(int(state == "ON"))

        instrument.on_command = track_output_state
        return instrument

    def build_bench(generator_model="33220A", counter_model="53131A", timeout=5.0):
        generator, counter = start_instrument(generator_model), start_instrument(counter_model)
        bench = CompositeBench(
            open_manager("py"),
            ScpiGeneratorSettings(
                load_generator_profile(generator_model, Path()), resource=generator.resource
            ),
            CounterSettings(
                load_counter_profile(counter_model, Path()),
                resource=counter.resource,
                threshold=-0.101,
                impedance=50,
                slope="negative",
            ),
            clock=clock,
            timeout=timeout,
        )
        cleanup.callback(bench.close)
        return bench, generator, counter

    return build_bench


def prepare_burst(bench):
    bench.open()
    bench.configure(3.86e-3, 50e-9, 0.4)
    return bench.prepare(0.2501, 1000)


def build_reply_sequence(*replies):
    """Return a reply function that gives `replies` in order, and then repeats the last one."""
    remaining = list(replies)
    return lambda client: remaining.pop(0) if len(remaining) > 1 else remaining[0]


@pytest.mark.parametrize(
    ("generator_model", "counter_model", "buffer"),
    [
        ("33220A", "53131A", 100),
        ("33250A", "53132A", 100),
        ("33500", "53220A", 400),
        ("33600", "53230A", 400),
    ],
)
def test_profile_sends_scripted_commands_and_accepts_replies(
    scripted_bench_factory, generator_model, counter_model, buffer
):
    bench, generator, counter = scripted_bench_factory(generator_model, counter_model)
    assert prepare_burst(bench) == 0.2501
    assert bench.fire(0.2501, 1000) == 512
    bench.off()

    off_command = get_expected_commands(generator_model)[0]
    assert generator.commands[:3] == ["*IDN?", off_command.replace(" OFF", "?"), off_command]
    assert generator.set_commands == [off_command, *get_expected_commands(generator_model)]
    assert counter.set_commands == get_expected_commands(counter_model)
    assert "*TRG;*OPC?;:SYST:ERR?" in generator.messages
    assert "*OPC?" not in counter.commands
    for model, instrument in ((generator_model, generator), (counter_model, counter)):
        assert {row[1] for row in parse_script(model) if len(row) == 3} <= set(instrument.commands)
        assert max(map(len, instrument.messages)) <= buffer


def test_burst_takes_five_round_trips_and_sends_only_changed_settings(
    scripted_bench_factory, clock
):
    bench, generator, counter = scripted_bench_factory("33500", "53220A")
    prepare_burst(bench)
    bench.fire(0.2501, 1000)
    # The waits are for settling, the relay, arming, the burst and the tail. The host times the
    # burst, since the script reports its end too early.
    assert clock.waits == [0.005, 0.01, 0.002, pytest.approx(3.86, rel=0.002), 0.001]
    for record in (generator.messages, counter.messages, clock.waits):
        record.clear()

    bench.prepare(0.2501, 1000)
    bench.fire(0.2501, 1000)
    assert len(generator.messages + counter.messages) == 5
    assert len(generator.commands + counter.commands) == 42
    generator.replies["SOUR1:BURS:NCYC?"] = "+6.0E+02"
    bench.prepare(0.2501, 600)
    assert generator.set_commands == ["*TRG", "SOUR1:BURS:NCYC 600"]
    assert 0.005 not in clock.waits


def test_negative_pulse_with_hold_uploads_inverted_waveform(scripted_bench_factory):
    bench, generator, counter = scripted_bench_factory("33220A", "53131A")
    generator.replies |= {
        "FUNC?": "USER",
        "FUNC:USER?": "VOLATILE",
        "FREQ?": "+1.5258789062500E+01",
        "BURS:PHAS?": "+0.0E+00",
        "OUTP:POL?": "INV",
        "VOLT:HIGH?": "+0.0E+00",
        "VOLT:LOW?": "-2.501000000000E-01",
        "DATA:ATTR:POIN?": "+65536",
        "DATA:ATTR:AVER?": "-9.5117E-01",
        "DATA:ATTR:PTP?": "+1.0E+00",
    }
    counter.replies |= {"EVEN1:SLOP?": "POS", "EVEN1:LEV?": "+1.00000E-01"}
    bench.open()
    actual_times = bench.configure(
        0.065536, 100.4e-6, 0.4, polarity="negative", hold_level=0.75, hold_time=2e-3
    )
    assert actual_times == {"width": 100e-6, "hold_time": 2e-3}
    assert bench.prepare(0.2501, 1000) == 0.2501
    (upload,) = (command for command in generator.set_commands if command.startswith("DATA"))
    assert upload.split(",") == [
        "DATA VOLATILE",
        *31718 * ["-1"],
        *100 * ["1"],
        *2000 * ["0.5"],
        *31718 * ["-1"],
    ]
    levels = [
        command for command in generator.set_commands if command.startswith(("VOLT:HI", "VOLT:LO"))
    ]
    assert levels == ["VOLT:LOW -0.4", "VOLT:HIGH 0", "VOLT:LOW -0.2501"]
    assert {"EVEN1:SLOP POS", "EVEN1:LEV 0.101"} <= set(counter.set_commands)

    for query, reply in (("POIN", "+65000"), ("AVER", "-9.54E-01"), ("PTP", "+0.75")):
        valid_reply, generator.replies[f"DATA:ATTR:{query}?"] = (
            generator.replies[f"DATA:ATTR:{query}?"],
            reply,
        )
        with pytest.raises(BenchError, match="wrong waveform"):
            bench.configure(
                0.065536, 100.4e-6, 0.4, polarity="negative", hold_level=0.75, hold_time=2e-3
            )
        generator.replies[f"DATA:ATTR:{query}?"] = valid_reply


def test_truncated_count_raises_fault(scripted_bench_factory):
    bench, _, counter = scripted_bench_factory()
    prepare_burst(bench)
    counter.replies["FETC?"] = build_reply_sequence("+5.12E+0", "+5.12E+02")
    with pytest.raises(BenchFault, match="garbled"):
        bench.fire(0.2501, 1000)


def test_truncated_height_raises_fault(scripted_bench_factory):
    bench, generator, _ = scripted_bench_factory()
    generator.replies["VOLT:HIGH?"] = build_reply_sequence("0.25", "0.2501")
    with pytest.raises(BenchFault, match="garbled"):
        prepare_burst(bench)


@pytest.mark.parametrize("count", ["+9.91E+37", "-9.9E+37", "NAN", "-1", "5_12", ""])
def test_sentinel_or_malformed_count_raises_fault(scripted_bench_factory, count):
    bench, _, counter = scripted_bench_factory()
    prepare_burst(bench)
    counter.replies["FETC?"] = count
    with pytest.raises(BenchFault):
        bench.fire(0.2501, 1000)


def test_replies_shifted_by_extra_line_raise_fault(scripted_bench_factory):
    bench, generator, counter = scripted_bench_factory()
    prepare_burst(bench)
    counter.replies["STAT:OPER:COND?"] = '+16;+0,"No error"\n+16'
    with pytest.raises(BenchFault, match="misplaced"):
        bench.fire(0.2501, 1000)
    assert generator.set_commands.count("*TRG") == 1


def test_wrong_pulse_count_read_back_raises_fault(scripted_bench_factory):
    bench, generator, _ = scripted_bench_factory()
    generator.replies["BURS:NCYC?"] = "+9.99E+02"
    with pytest.raises(BenchFault, match="set to 1000 pulses"):
        prepare_burst(bench)


def test_trigger_waits_until_counter_is_armed(scripted_bench_factory):
    bench, generator, counter = scripted_bench_factory()
    prepare_burst(bench)
    counter.replies["STAT:OPER:COND?"] = build_reply_sequence("+0", "+0", "+16")
    assert bench.fire(0.2501, 1000) == 512
    counter.replies["STAT:OPER:COND?"] = "+0"
    with pytest.raises(BenchFault, match="did not start"):
        bench.fire(0.2501, 1000)
    assert generator.set_commands.count("*TRG") == 1


def test_wrong_read_back_is_permanent_only_if_repeated(scripted_bench_factory):
    bench, generator, _ = scripted_bench_factory()
    generator.replies["OUTP:LOAD?"] = build_reply_sequence("+9.9", "+9.9E+37")
    prepare_burst(bench)
    generator.replies["OUTP:LOAD?"] = "+5.0E+01"
    with pytest.raises(BenchError, match="wrong load") as raised:
        prepare_burst(bench)
    assert not isinstance(raised.value, BenchFault)
    assert "OUTP ON" not in generator.set_commands


def test_stale_replies_before_the_identity_are_skipped(scripted_bench_factory):
    bench, generator, _ = scripted_bench_factory()
    identity = SCRIPTS["33220A"][0]
    generator.replies["*IDN?"] = f'1;+0,"No error"\n-222,"a, b, c"\n{identity}'
    assert bench.open() == {"generator": identity, "counter": SCRIPTS["53131A"][0]}


@pytest.mark.parametrize(
    "garbled_identity", ["Agilent Techno", "Agilent,3#220A,MY1,2.02", "\xff\xa7"]
)
def test_garbled_identity_raises_transient_fault(scripted_bench_factory, garbled_identity):
    bench, generator, _ = scripted_bench_factory(timeout=0.2)
    generator.replies["*IDN?"] = build_reply_sequence(garbled_identity, SCRIPTS["33220A"][0])
    with pytest.raises(BenchFault):
        bench.open()
    assert generator.set_commands == []


def test_unknown_instrument_receives_only_identity_query(scripted_bench_factory):
    bench, generator, _ = scripted_bench_factory()
    generator.replies["*IDN?"] = "Acme,Magnet supply,7,1.0"
    for call in (bench.open, bench.off):
        with pytest.raises(BenchError, match="Magnet supply") as raised:
            call()
        assert not isinstance(raised.value, BenchFault)
    assert set(generator.commands) == {"*IDN?"}


def test_off_raises_if_the_output_stays_on(scripted_bench_factory):
    bench, generator, _ = scripted_bench_factory()
    generator.on_command = lambda command: None
    with pytest.raises(BenchFault, match="could not confirm that the output is off"):
        bench.off()
