"""The commands, limits and side effects of the simulated generator models."""

import pytest

DIALECTS = {
    "33220A": ("PULS:PER", "FUNC:PULS:WIDT", 50_000),
    "33250A": ("PULS:PER", "PULS:WIDT", 1_000_000),
    "33500": ("FUNC:PULS:PER", "FUNC:PULS:WIDT", 100_000_000),
    "33600": ("FUNC:PULS:PER", "FUNC:PULS:WIDT", 100_000_000),
}


def query_numbers(harness, message):
    return [float(response) for response in harness.generator.query(message).split(";")]


@pytest.mark.parametrize("model", DIALECTS)
def test_each_model_has_its_own_dialect_and_burst_limit(harness_factory, model):
    harness = harness_factory(generator_model=model).configure_bench()
    period_header, width_header, max_count = DIALECTS[model]
    assert (
        harness.query_error_code(harness.generator, f"{period_header} 0.004;:{width_header} 50e-9")
        == 0
    )
    for header in {"PULS:PER", "FUNC:PULS:PER", "PULS:WIDT", "FUNC:PULS:WIDT"} - {
        period_header,
        width_header,
    }:
        assert harness.query_error_code(harness.generator, f"{header} 1e-4") == -113
    assert harness.query_error_code(harness.generator, "BURS:NCYC 2e8") == -222
    assert query_numbers(harness, f"{period_header}?;:{width_header}?;:BURS:NCYC?;NCYC? MAX") == [
        0.004,
        50e-9,
        max_count,
        max_count,
    ]
    assert harness.query_error_code(harness.generator, "OUTP1 OFF") == (
        0 if max_count > 1e6 else -113
    )


def test_the_load_setting_rescales_the_numbers_but_not_the_output(harness):
    assert query_numbers(harness, "OUTP:LOAD?;LOAD 50;:VOLT:HIGH?;HIGH? MAX") == [9.9e37, 0.125, 5]
    harness.count_burst()
    harness.generator.write("VOLT:HIGH 0.25")
    harness.count_burst()
    assert [burst.height for burst in harness.bench.bursts] == [0.25, 0.5]
    assert harness.bench.highest_pulse == 0.5


@pytest.mark.parametrize(
    ("model", "message", "code", "levels"),
    [
        ("33500", "HIGH 0.123456", 0, [0, 0.1235]),
        ("33500", "HIGH 1.23456", 0, [0, 1.235]),
        ("33220A", "HIGH 0.023456", 0, [0, 0.0235]),
        ("33500", "HIGH 11", -222, [0, 10]),
        ("33220A", "HIGH 0.005", -222, [0, 0.02]),
        ("33220A", "LOW 0.3", -221, [0.3, 0.32]),
        ("33250A", "LOW 0.3", -222, [0.23, 0.25]),
        ("33500", "HIGH 0", -221, [-0.002, 0]),
        ("33500", "LIM:HIGH 0.3;STAT ON;:VOLT:HIGH 1", -222, [0, 0.3]),
    ],
)
def test_levels_are_rounded_clipped_and_coupled(harness_factory, model, message, code, levels):
    harness = harness_factory(generator_model=model).configure_bench()
    assert harness.query_error_code(harness.generator, f"VOLT:{message}") == code
    assert query_numbers(harness, "VOLT:LOW?;HIGH?") == pytest.approx(levels)


def test_level_step_and_clip_level_round_and_clip_the_level(harness):
    harness.bench.generator.level_step, harness.bench.generator.clip_level = 1e-3, 0.28
    assert query_numbers(harness, "VOLT:HIGH 0.2516;HIGH?;HIGH 0.3;HIGH?") == [0.252, 0.28]


def test_a_pulse_that_does_not_fit_its_period_is_shortened(harness):
    assert harness.query_error_code(harness.generator, "FUNC:PULS:PER 50 us") == -221
    assert query_numbers(harness, "FUNC:PULS:WIDT?")[0] < 50e-6


def test_immediate_trigger_limits_pulse_count(harness_factory):
    harness = harness_factory()
    assert harness.query_error_code(harness.generator, "BURS:NCYC 1e6") == -221
    assert query_numbers(harness, "BURS:NCYC?") == pytest.approx([500_000], abs=1)


@pytest.mark.parametrize("wrong_command", ["TRIG:SOUR IMM", "BURS:STAT OFF", "OUTP OFF;APPL:PULS"])
def test_wrong_commands_cause_continuous_pulsing_and_ignored_triggers(harness, wrong_command):
    assert (harness.bench.continuous_pulsing, harness.bench.highest_pulse) == (False, 0)
    assert harness.query_error_code(harness.generator, f"{wrong_command};*TRG") == -211
    assert (harness.bench.continuous_pulsing, harness.bench.highest_pulse) == (True, 0.25)
    assert not harness.bench.bursts


def test_inverted_polarity_rests_at_the_high_level(harness):
    harness.generator.write("OUTP:POL INV")
    assert harness.bench.highest_pulse == 0.25


def test_start_pulsing_leaves_output_on_in_continuous_mode(harness_factory):
    harness = harness_factory()
    harness.bench.generator.start_pulsing(0.2)
    assert query_numbers(harness, "OUTP?;BURS:STAT?") == [1, 0]
    harness.generator.write("OUTP OFF")
    assert (harness.bench.output_on, harness.bench.highest_pulse) == (False, 0.2)


def test_completion_query_blocks_later_commands_until_burst_ends(harness_factory, tcp):
    harness = harness_factory(tcp, speed=1, setting_time=0).configure_bench(pulses=50_000)
    assert harness.generator.query("*CLS;*TRG;*OPC;*ESR?") == "+0"
    assert harness.query_error_code(harness.generator, "*TRG") == -211
    harness.assert_times_out(harness.generator, "*OPC?;OUTP OFF")
    assert harness.bench.output_on


@pytest.mark.parametrize(
    ("address", "should_end"), [("GPIB::10", True), ("TCPIP::a::1::SOCKET", False)]
)
def test_a_device_clear_ends_the_burst_except_on_a_socket(harness_factory, address, should_end):
    harness = harness_factory(speed=1, setting_time=0, generator_resource=address).configure_bench(
        pulses=50_000
    )
    harness.generator.write("*CLS;*TRG")
    harness.generator.clear()
    assert harness.generator.query("*OPC;*ESR?") == ("+1" if should_end else "+0")
    assert (harness.bench.bursts[-1].pulses < 50_000) == should_end


@pytest.mark.parametrize(
    ("message", "resting_level", "peak"),
    [
        ("OUTP:POL INV", 0.25, 0),
        ("VOLT:LOW -0.25;HIGH 0", -0.25, 0),
        ("VOLT:LOW -0.25;HIGH 0;:OUTP:POL INV", 0, -0.25),
        ("BURS:PHAS 10", 0.25, 0),
        ("DATA:ARB A,0,1,1,0,0,0,0,0;:FUNC:ARB A;:FUNC ARB", 0.125, 0.25),
    ],
)
def test_the_resting_level_is_tracked(harness, message, resting_level, peak):
    assert harness.query_error_code(harness.generator, message) == 0
    harness.count_burst()
    assert (harness.bench.resting_level, harness.bench.bursts[-1].height) == (resting_level, peak)
    harness.generator.write("OUTP OFF")
    assert harness.bench.resting_level == 0
    assert harness.bench.highest_resting_level > 0


def test_waveform_plays_at_sample_rate_and_is_erased_by_power_cycle(harness):
    upload_command = "DATA:ARB:DAC A,-32767,32767,0,0,0,-32767,-32767,-32767"
    assert (
        harness.query_error_code(
            harness.generator, f"{upload_command};:FUNC:ARB A;ARB:SRAT 1000;:FUNC ARB"
        )
        == 0
    )
    assert query_numbers(harness, "DATA:ATTR:POIN?;AVER?;PTP?") == [8, -3 / 8, 1]
    harness.count_burst()
    burst = harness.bench.bursts[-1]
    assert (burst.period, burst.width, burst.hold, burst.hold_time) == (8e-3, 1e-3, 0.125, 3e-3)
    assert harness.query_error_code(harness.generator, upload_command) == -221
    harness.bench.generator.power_cycle()
    assert harness.query_error_code(harness.generator, "FUNC:ARB A") == -224


def test_a_reset_and_coupling_reach_the_other_channel(harness):
    assert query_numbers(harness, "OUTP2 ON;:VOLT:COUP ON;HIGH 0.3;:SOUR2:VOLT:HIGH?;:OUTP2?") == [
        0.3,
        1,
    ]
    assert query_numbers(harness, "*RST;OUTP2?") == [0]


def test_the_33500_resets_to_edges_that_are_too_slow_for_its_narrowest_pulse(harness):
    assert harness.query_error_code(harness.generator, "FUNC:PULS:WIDT 16 ns") == -221


def test_strict_burst_period_limits_pulse_count_with_bus_trigger(harness):
    harness.bench.generator.strict_burst_period = True
    assert harness.query_error_code(harness.generator, "BURS:NCYC 200") == -221
