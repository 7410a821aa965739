"""Tests the loading and validation of built-in and user-written instrument profiles."""

import json
import re
from pathlib import Path

import pytest

from jjswitch.drivers import GeneratorProfile, load_counter_profile, load_generator_profile

INSTRUMENTS_PAGE = Path(__file__).parents[2] / "docs" / "instruments.md"


@pytest.mark.parametrize(
    ("model", "name"),
    [("33220a", "33220A"), ("33500b", "33500"), ("33522B", "33500"), ("33600A", "33600")],
)
def test_model_name_resolves_to_serialisable_built_in_profile(model, name, tmp_path):
    profile = load_generator_profile(model, tmp_path)
    assert profile.name == name
    profile_json = json.dumps(profile.model_dump(mode="json"), allow_nan=False)
    assert GeneratorProfile.model_validate_json(profile_json) == profile


@pytest.mark.parametrize("model", ["33120A", "53220A", "missing.toml", ""])
def test_unknown_generator_error_lists_built_in_models(model, tmp_path):
    with pytest.raises(ValueError, match="33220A, 33250A, 33500, 33600"):
        load_generator_profile(model, tmp_path)


@pytest.mark.parametrize(
    ("model", "height", "step"),
    [("33220A", 0.05, 1e-4), ("33220A", 0.9999, 1e-4), ("33220A", 1, 1e-3), ("33500", 0.05, 1e-5)],
)
def test_resolution_depends_on_model_and_height(model, height, step):
    assert load_generator_profile(model, Path()).get_resolution(height) == step


@pytest.mark.parametrize(
    ("period", "width", "cause"),
    [
        (1e-7, 5e-8, "periods from"),
        (1e-3, 1e-8, "widths from"),
        (1e-3, 1e-3, "widths from"),
        (1e-3, float("nan"), "widths from"),
        (1e-3, 5.4e-8, "use 5e-08 s"),
    ],
)
def test_timing_that_generator_would_alter_is_rejected(period, width, cause):
    with pytest.raises(ValueError, match=cause):
        load_generator_profile("33220A", Path()).check_pulse(period, width)


def test_out_of_range_threshold_is_rejected():
    with pytest.raises(ValueError, match="thresholds from"):
        load_counter_profile("53131a", Path()).check_threshold(-6.0)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_profile_loads_in_windows_encodings(tmp_path, encoding):
    text = '# 50 µs\r\nextends = "33500"\r\n[limits]\r\nmax_burst = 7\r\n'
    (tmp_path / "mine.toml").write_bytes(text.encode(encoding))
    profile = load_generator_profile("mine.toml", tmp_path)
    assert (profile.name, profile.limits.max_burst, profile.min_height) == ("mine", 7, 0.002)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("limits.max_bust = 5", "limits.max_bust: unknown key"),
        ("limits.max_burst = 0", "limits.max_burst: .*greater than 0"),
        ("limits.min_height = 20", r"limits: min_height \(20\) must be below max_height"),
        ('identity = "("', "identity: not a regular expression"),
        ('commands.set_height = "VOLT 1"', "commands.set_height: must contain {height}"),
        ('commands.set_height = "VOLT {height.real}"', "commands.set_height: unknown placeholder"),
        ('commands.read_height = "VOLT"', "commands.read_height: must be a single query"),
        ('setup.width.set = "WIDT {width:.6f}"', "setup.width: unknown placeholder"),
        ('setup.extra = { query = "A?" }', "setup.extra: query and expect"),
        ('setup.extra = { set = "SOUR1:APPL:PULS" }', "setup.extra.*APPLy"),
        ('setup.extra = { set = "OUTP{channel} ON" }', "setup.extra: .*output off"),
        ('setup.extra = { set = "outp:stat 1" }', "setup.extra: .*output off"),
        ("setup.burst = false", "setup.burst: a watched step"),
        ("setup.trigger_source.watch = false", "setup.trigger_source: a watched step"),
        ("limits = [", ""),
        pytest.param("a." * 12_000 + "a = 1", "a key has over 32 parts", id="long key"),
        pytest.param("a = " + "[" * 5000, "", id="deep list"),
        ("negative.setup.baseline.watch = false", "negative.setup.baseline: a watched step"),
        ('negative.set_height = "VOLT:LOW -1"', "negative.set_height: must contain {height}"),
        ('negative.setup.on = { set = "OUTP1 ON" }', "setup.on: .*output off"),
        ('hold.setup.function.set = "FUNC ARB"', "hold.setup: a step must send {waveform}"),
        ('hold.setup.rate.set = "FREQ {rate}"', "hold.setup.rate: unknown placeholder"),
        ('hold.setup.burst = { set = "BURS:STAT OFF" }', "setup.burst: a watched step"),
    ],
)
def test_invalid_profile_error_names_file_and_key(tmp_path, line, message):
    (tmp_path / "mine.toml").write_text(f'extends = "33500"\n{line}\n')
    with pytest.raises(ValueError, match=f"mine.toml: {message}"):
        load_generator_profile("mine.toml", tmp_path)


@pytest.mark.parametrize(("parent", "cause"), [("mine.toml", "cycle"), ("33999", "not a file")])
def test_cyclic_or_missing_parent_profile_is_rejected(tmp_path, parent, cause):
    (tmp_path / "mine.toml").write_text(f'extends = "{parent}"')
    with pytest.raises(ValueError, match=f"mine.toml: extends: .*{cause}"):
        load_generator_profile("mine.toml", tmp_path)


def test_example_profiles_in_manual_fire_bursts(harness_factory, tmp_path):
    examples = re.findall(
        r"```toml\n(# (\S+\.toml)\n.*?)```", INSTRUMENTS_PAGE.read_text("utf-8"), re.DOTALL
    )
    for text, name in examples:
        (tmp_path / name).write_text(text, "utf-8")
    names = tuple(name for _, name in examples)
    assert names == ("my_generator.toml", "my_counter.toml")
    harness = harness_factory(
        "tcp", "33220A", "53220A", profiles=names, config_directory=tmp_path
    ).start()
    assert 0 < harness.fire_and_compare(0.25)[1] < 100
    assert harness.sim.highest_pulse == 0.25
    assert not harness.sim.continuous_pulsing


@pytest.mark.parametrize(
    ("load", "advice"),
    [(load_generator_profile, "Python bench"), (load_counter_profile, "LeCroy and DAQmx.*python")],
)
def test_unknown_model_error_lists_alternatives_to_profiles(tmp_path, load, advice):
    with pytest.raises(ValueError, match=advice):
        load("AWG5014", tmp_path)
