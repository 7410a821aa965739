"""Settings that Windows corrupts: a batch file strips "%", and a path's backslashes are escapes."""

import pytest
from harness import build_template_config

from jjswitch import InputError
from jjswitch.daemon.config import apply_job, build_resume_config


@pytest.mark.parametrize("value", [0.5, "0.5", 0.45, 0.2, 1, 3])
def test_large_precision_without_percent_sign_is_refused(value):
    with pytest.raises(InputError, match=f'"{value} %".*%%'):
        build_template_config("paper", f"stop.width_precision={value}")
    with pytest.raises(InputError, match="%%"):
        apply_job(build_template_config("paper"), {"stop": {"width_precision": value}})


def test_large_percentage_is_preserved_by_job_and_resume():
    config = build_template_config("paper", "stop.width_precision=50 %")
    assert apply_job(config, {"name": "job"}).stop.width_precision == 0.5
    assert build_resume_config(config, config.to_tables()).stop.width_precision == 0.5


@pytest.mark.parametrize(
    "setting",
    [
        r'daemon.data="C:\temp\runs"',
        r'daemon.data="lab\runs"',
        r'daemon.server_key="C:\temp\file"',
        r'daemon.notify=["python", "C:\tell.py"]',
        r'generator.model="C:\bench.toml"',
        r'counter.options.files=["C:\table.csv"]',
        r'sweep.python="C:\fridge.py:set_temperature"',
    ],
)
def test_error_for_path_with_escapes_suggests_single_quotes(setting):
    with pytest.raises(InputError, match="'single' quotes"):
        build_template_config("paper", setting)


def test_path_in_single_quotes_is_unchanged():
    assert (
        build_template_config("paper", r"daemon.data='C:\temp\runs'").daemon.data == r"C:\temp\runs"
    )


@pytest.mark.parametrize(
    "setting",
    [
        "stop.width_precision=0.1 %",
        "pulse.ramp_start=0.5 %",
        "simulator.missed_counts=1 %",
        "simulator.asymmetry=2%",
    ],
)
def test_percentage_stripped_by_a_batch_file_is_refused(harness, run_cli, setting):
    exit_status, _, errors = run_cli(*harness.build_arguments("run", setting.replace("%", "")))
    assert exit_status == 2
    assert "%%" in errors


def test_runs_command_suggests_single_quotes_for_path_with_escapes(tmp_path, run_cli):
    (tmp_path / "lab.toml").write_text(r'daemon.data = "C:\temp\runs"')
    assert "'single' quotes" in run_cli("runs", "--config", "lab.toml")[2]
