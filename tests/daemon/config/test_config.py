"""Parsing of quantities, validation of configs, and the changes that jobs and resumes make."""

import re
import tomllib

import pytest
from harness import build_template_config
from hypothesis import given, settings
from hypothesis import strategies as st

from jjswitch import InputError
from jjswitch.configs import TEMPLATES, read_template
from jjswitch.daemon.config import apply_job, build_resume_config, load_config
from jjswitch.records.units import format_duration, format_quantity, parse_quantity


@pytest.mark.parametrize(
    ("text", "unit", "expected"),
    [
        ("250 mV", "V", 0.25),
        ("100 µs", "s", 1e-4),
        ("100 μs", "s", 1e-4),
        ("100us", "s", 1e-4),
        ("50\N{NO-BREAK SPACE}ns", "s", 5e-8),
        ("5 min", "s", 300),
        ("1 MOhm", "Ohm", 1e6),
        ("1 mΩ", "Ohm", 1e-3),
        ("1 %", "%", 0.01),
        (0.4, "V", 0.4),
    ],
)
def test_parse_quantity_is_exact(text, unit, expected):
    assert parse_quantity(text, unit) == expected


@settings(derandomize=True, max_examples=200)
@given(st.floats(1e-12, 1e6), st.floats(1e-6, 0.5))
def test_formatted_value_is_within_a_twentieth_of_its_error(value, relative_error):
    number, _, error, unit = format_quantity(value, "V", value * relative_error).split()
    assert parse_quantity(number + unit, "V") == pytest.approx(
        value, abs=0.051 * value * relative_error
    )
    assert parse_quantity(error + unit, "V") == pytest.approx(value * relative_error, rel=0.051)


def test_format_duration_chooses_units_by_magnitude():
    assert list(map(format_duration, (4.2, 59.7, 462, 7260))) == [
        "4.2 s",
        "1 min 00 s",
        "7 min 42 s",
        "2 h 01 min",
    ]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("pulse.peroid=1", "pulse.peroid: unknown key. Did you mean period?"),
        ("generatr.model=1", "generatr: unknown key"),
        ("pulse.period=3 mV", "pulse.period: wrong unit"),
        ("generator.max_height=400 mA", "generator.max_height: wrong unit"),
        ("generator.max_height=none", "generator.max_height: this key is required"),
        ("generator.max_height=nan", "generator.max_height"),
        ("generator.max_height=true", "generator.max_height"),
        ("generator.max_height=400", "generator.max_height (400 V) is outside"),
        ("generator.max_height=0,4 V", "generator.max_height: expected a number"),
        ("generator.model=12345", "generator.model"),
        ("search.high=500 mV", "search.high (0.5 V) is above generator.max_height"),
        ("search.low=350 mV", "search.low (0.35 V) must be below search.high"),
        ("pulse.width=5 ms", "pulse.width (0.005 s) must be shorter than pulse.period"),
        ("pulse.width=1 ns", "pulse.width"),
        ("counter.threshold=9 V", "counter.threshold"),
        ("counter.resource=TCPIP0::127.0.0.1::5025::SOCKET", "counter.resource must all differ"),
        ("stop.information=none", "stop: give at least one"),
        ("stop.information=-1", "stop.information"),
        ("design.link=gompertz", "design.link"),
        ("simulator.speed=0", "simulator.speed"),
        ("daemon.status=5570", "daemon.status"),
        ("daemon.control=tcp://*:5571", "daemon.control is open to other PCs"),
        ("sweep.start=0", "give either sweep.values"),
        ("stop", "--set expects table.key=value"),
    ],
)
def test_invalid_setting_raises_error_that_names_its_key(setting, message):
    with pytest.raises(InputError, match=re.escape(message)):
        build_template_config("paper", setting)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_config_with_windows_encoding_and_line_endings_loads(tmp_path, encoding):
    text = read_template("paper").replace("100 us", "100 µs").replace("\n", "\r\n")
    (tmp_path / "c.toml").write_bytes(text.encode(encoding))
    config = load_config(tmp_path / "c.toml")
    assert config.to_tables() == build_template_config("paper").to_tables()
    assert config.data_directory == tmp_path / "data"


@pytest.mark.parametrize("name", [name for name in TEMPLATES if "-" in name])
def test_hardware_template_has_models_and_blank_addresses(name):
    config = build_template_config(name)
    assert f"{config.generator.model}-{config.counter.model}" == name
    with pytest.raises(InputError, match=r"generator\.resource and counter\.resource"):
        config.validate_addresses()


@pytest.mark.parametrize(
    "job",
    [
        'generator.max_height = "9 V"',
        'daemon.data = "elsewhere"',
        'bench.python = "os:system"',
        'simulator.midpoint = "1 V"',
        'config_directory = "elsewhere"',
        'sweep.set_command = "*RST {value}"',
        "sweep.maximum = 100",
        'sweep.python = "os:system"',
        "sweep.values = [5]",
        'search.high = "1 V"',
    ],
)
def test_job_cannot_change_bench_keys_or_exceed_limits(job):
    with pytest.raises(InputError, match=r"a job cannot set|is above"):
        apply_job(build_template_config("sweep"), tomllib.loads(job))


def test_job_target_replaces_config_target_and_keeps_budget():
    config = build_template_config("paper", "stop.max_time=1 h")
    stop = apply_job(config, {"stop": {"width_precision": "5 %"}}).stop
    assert (stop.information, stop.width_precision, stop.max_time) == (None, 0.05, 3600)


def test_job_replaces_or_removes_sweep_values():
    config = build_template_config("sweep")

    def get_job_values(sweep):
        return [setpoint.value for setpoint in apply_job(config, {"sweep": sweep}).list_setpoints()]

    assert get_job_values({"values": [0.1, 0.2]}) == [0.1, 0.2]
    assert get_job_values({"points": 3}) == [0, 0.5, 1]
    assert get_job_values(None) == [None]


def test_resume_uses_stored_measurement_and_current_limit():
    stored = build_template_config("paper", "stop.information=900").to_tables()
    config = build_resume_config(
        build_template_config("paper", "generator.max_height=350 mV"), stored
    )
    assert (config.stop.information, config.generator.max_height) == (900, 0.35)
    lower_limit_config = build_template_config(
        "paper", "generator.max_height=0.28", "search.high=0.27"
    )
    assert build_resume_config(lower_limit_config, stored).search.high == 0.27
    with pytest.raises(InputError, match="bias_resistance"):
        build_resume_config(build_template_config("paper", "generator.bias_resistance=2e6"), stored)
