"""The behaviour of the simulated counters, including their responses to wrong commands."""

import pytest


@pytest.mark.parametrize("generator_model", ["33220A", "33250A", "33500"])
@pytest.mark.parametrize(
    ("counter_model", "expected_reply"),
    [
        ("53220A", "+5.12000000000000E+002"),
        ("53230A", "+5.12000000000000E+002"),
        ("53131A", "+5.12E+02"),
        ("53132A", "+5.12E+02"),
    ],
)
def test_every_model_pair_counts_and_repeats_reading_on_fetch(
    harness_factory, generator_model, counter_model, expected_reply
):
    harness = harness_factory(
        generator_model=generator_model, counter_model=counter_model
    ).configure_bench(0.4, 512)
    assert [harness.count_burst(), harness.count_burst()] == [512, 512]
    assert harness.counter.query("FETC?") == expected_reply
    assert harness.counter.query("*IDN?").split(",")[1].strip() == counter_model


@pytest.mark.parametrize("wrong_command", ["INP1:COUP AC", "INP1:LEV:AUTO ON", "INP1:LEV 0"])
def test_wrong_input_settings_count_noise(harness_factory, wrong_command):
    harness = harness_factory().configure_bench(height=0.01)
    assert harness.count_burst() == 0
    assert harness.query_error_code(harness.counter, wrong_command) == 0
    assert harness.count_burst() > 0


@pytest.mark.parametrize(
    ("command_before", "command_during", "glitch_count"),
    [
        ("*WAI", "OUTP OFF;OUTP ON", 2),
        ("*WAI", "VOLT:HIGH 0.02", 1),
        ("VOLT:RANG:AUTO OFF", "VOLT:HIGH 0.02", 0),
        ("VOLT:HIGH 0.02;:OUTP OFF;OUTP ON", "*WAI", 0),
    ],
)
def test_glitches_are_counted_only_while_counting(
    harness, command_before, command_during, glitch_count
):
    harness.generator.write(command_before)
    harness.counter.write("INIT")
    harness.generator.write(command_during)
    assert float(harness.counter.query("ABOR;FETC?")) == glitch_count


def test_stopping_before_the_burst_ends_loses_counts(harness_factory):
    harness = harness_factory(speed=1, setting_time=0).configure_bench(0.4, 50_000)
    harness.counter.write("INIT")
    harness.generator.write("*TRG")
    assert float(harness.counter.query("ABOR;FETC?")) < 50_000 == harness.bench.bursts[-1].switches


@pytest.mark.parametrize("model", ["53220A", "53131A"])
def test_completion_query_times_out_while_counting(harness_factory, tcp, model):
    harness = harness_factory(tcp, counter_model=model).configure_bench()
    assert harness.counter.query("STAT:OPER:COND?;:INIT;STAT:OPER:COND?") == "+0;+16"
    harness.assert_times_out(harness.counter, "*OPC?")


def test_532xx_times_out_without_data_and_queues_errors_per_connection(harness):
    harness.assert_times_out(harness.counter, "FETC?")
    assert harness.query_error_code(harness.open_instrument("counter")) == 0
    assert harness.query_error_code(harness.counter) == -230
    assert harness.query_error_code(harness.counter, "EVEN1:LEV 1") == -113
    assert float(harness.counter.query("INIT;TOT:DATA?")) == 0
    harness.assert_times_out(harness.counter, "FETC?")


def test_5313x_returns_sentinel_without_data(harness_factory):
    harness = harness_factory(counter_model="53131A").configure_bench()
    for message, code in (("FETC?", -230), ("INIT;FETC?", -221)):
        assert harness.counter.query(message) == "+9.91E+37"
        assert harness.query_error_code(harness.counter) == code


def test_5313x_powers_up_in_continuous_mode_and_rejects_532xx_commands(harness_factory):
    harness = harness_factory(counter_model="53131A")
    assert harness.query_error_code(harness.counter, "CONF:TOT:CONT;:INIT") == -213
    assert harness.counter.query("ABOR;STAT:OPER:COND?;*RST;COND?") == "+16;+0"
    assert harness.counter.query("EVEN1:SLOP NEG;:CONF:TOT:CONT;:EVEN1:SLOP?") == "POS"
    assert harness.query_error_code(harness.counter, "INP1:LEV 1") == -113
    assert harness.query_error_code(harness.counter, "CONF:TOT:CONT (@2)") == -224
    assert ";" not in harness.counter.query("*IDN?;*OPC?")
    assert harness.query_error_code(harness.counter) == -440


@pytest.mark.parametrize(
    ("sign", "expected_counts"), [(1, [100, 0]), (-1, [0, 100]), (0, [100, 100])]
)
def test_threshold_of_wrong_sign_counts_nothing(harness_factory, sign, expected_counts):
    harness = harness_factory(amplifier_sign=sign).configure_bench(0.4)
    first_count = harness.count_burst()
    harness.counter.write("INP1:LEV -0.5")
    assert [first_count, harness.count_burst()] == expected_counts


def test_gate_delay_loses_first_counts(harness_factory):
    harness = harness_factory().configure_bench(0.4)
    harness.bench.counter.gate_delay = 4.5e-3
    assert harness.count_burst() == 95
