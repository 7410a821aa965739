"""Tests of `jjswitch study` and of the prediction of a run's time."""

import multiprocessing
import os
import signal
import subprocess
import sys

import pytest
from harness import parse_strict_json
from pytest import approx

from jjswitch.configs import read_template
from jjswitch.daemon.config import load_config
from jjswitch.daemon.study import format_study, pool, predict_time, run_study
from jjswitch.records.errors import InputError

SHORT_RUN = "stop.information=400"
FEW_POINTS = "sweep.points=6", "sweep.stop=0.125"
PERIOD_SWEEP = "sweep.parameter=pulse.period", "sweep.values=[0.001, 0.004, 0.002]"
PYTHON_BENCH_CONFIG = """
bench.python = "absent.py:Bench"
generator.max_height = 0.4
pulse = {period = 0.001, width = 1e-5}
search = {low = 0.2, high = 0.3}
stop.information = 400
"""


@pytest.fixture
def config_factory(tmp_path):
    def load_test_config(name, *settings, text=None):
        path = tmp_path / f"{name}.toml"
        path.write_text(text or read_template(name), "utf-8")
        return load_config(path, ["simulator.seed=1", *settings])

    return load_test_config


def study_configured_method(config_factory, runs=3):
    """Run a study of the configured method alone, and return its statistics."""
    return run_study(config_factory, runs, progress=False, compare=False).methods[0]


def test_planner_is_faster_than_geometric_rule_and_scan(config_factory):
    study = run_study(config_factory("paper", "stop.information=2000"), 10, progress=False)
    configured, geometric, scan = study.methods
    assert study.limit == approx(2 * 2000 / 0.809403 * 0.00386 + 0.89)
    assert study.limit < configured.time < geometric.time < scan.time
    for method in study.methods:
        assert method.information == approx(2000, rel=0.1)
        assert method.width.rms == approx(method.width.claimed, rel=0.6)
    assert format_study(study).startswith(
        f"The measurement will take about {configured.time:.0f} s"
    )


@pytest.mark.parametrize(
    "settings",
    [
        ("paper", "stop.information=3000", "simulator.wander=1 mV"),
        ("paper", SHORT_RUN, *PERIOD_SWEEP),
        ("paper", SHORT_RUN, "sweep.points=3", "sweep.settling_time=10"),
        ("sweep", *FEW_POINTS, "sweep.max_step=0.01", "sweep.step_time=1", "sweep.settling_time=2"),
    ],
    ids=["curve", "period", "time", "source"],
)
def test_study_time_matches_daemon_instrument_time(config_factory, run_cli, settings):
    name, *overrides = settings
    expected = study_configured_method(config_factory(*settings), runs=1).time
    overrides += [
        "simulator.seed=1",
        *(f"daemon.{key}=tcp://127.0.0.1:*" for key in ("status", "control")),
    ]
    _, result, _ = run_cli(
        "run", f"{name}.toml", "--json", *(f"--set={override}" for override in overrides)
    )
    assert result["instrument_time"] == approx(expected, rel=1e-3)


def test_sweep_study_sums_limits_and_counts_searches(config_factory):
    jump_settings = "simulator.jump_at=[0.07]", "simulator.jump_size=64 mV"
    study = run_study(
        config_factory("sweep", *FEW_POINTS, *jump_settings), 2, progress=False, compare=False
    )
    assert study.limit == approx(6 * 4.705, rel=1e-3)
    assert study.methods[0].searches == 2
    assert study.methods[0].midpoint.worst < 0.1


def test_methods_differ_in_information_under_max_time(config_factory):
    time_limited_config = config_factory("paper", "stop.information=none", "stop.max_time=30 s")
    configured, _, scan = methods = run_study(time_limited_config, 2, progress=False).methods
    assert [method.time for method in methods] == approx([30] * 3, abs=0.6)
    assert configured.information > 5 * scan.information


def test_wandering_midpoint_is_compared_with_long_term_mean(config_factory):
    performance = study_configured_method(
        config_factory("paper", "stop.information=4000", "simulator.wander=2 mV"), 5
    )
    assert performance.resting_midpoint.rms > 5 * performance.midpoint.rms
    assert performance.warnings["wander"] > 0.5


@pytest.mark.parametrize("curve", ["simulator.midpoint=2 V", "simulator.width=0"])
def test_study_without_curve_reports_failure_in_strict_json(config_factory, curve):
    study = run_study(config_factory("paper", curve), 2, progress=False)
    configured = parse_strict_json(study.model_dump_json())["methods"][0]
    assert (configured["failed"], configured["width"]) == (1, None)
    assert configured["failure"] in format_study(study)
    assert "will fail" in format_study(study)


def test_study_needs_no_instrument(config_factory):
    for bench_config in (
        config_factory("33220A-53131A"),
        config_factory("python", text=PYTHON_BENCH_CONFIG),
    ):
        assert study_configured_method(bench_config, 1).failed == 0
        assert predict_time(bench_config, 0.05, 0.01) > 0


def test_reported_seed_reproduces_study(config_factory):
    first_study = run_study(
        config_factory("paper", SHORT_RUN, "simulator.seed=none"), 2, progress=False
    )
    seeded_config = config_factory("paper", SHORT_RUN, f"simulator.seed={first_study.seed}")
    assert run_study(seeded_config, 2, progress=False) == first_study


def test_process_pool_gives_same_result_and_workers_exit(config_factory, monkeypatch):
    serial_result = study_configured_method(config_factory("paper", SHORT_RUN), 6)
    monkeypatch.setattr(pool, "_count_usable_cores", lambda: 2)
    monkeypatch.setattr(pool, "_MIN_POOL_WORK_SECONDS", 0)
    monkeypatch.setattr(pool, "_CHUNK_SECONDS", 0)
    assert study_configured_method(config_factory("paper", SHORT_RUN), 6) == serial_result
    assert not multiprocessing.active_children()


@pytest.mark.skipif(sys.platform == "win32", reason="sends Ctrl-C to a process group")
def test_sigint_terminates_workers_without_error_output():
    script = """
import time
from jjswitch.daemon.study.pool import _map_in_pool
try:
    for _ in _map_in_pool(time.sleep, range(0, 4000, 1000), 2, 1):
        print(flush=True)
except KeyboardInterrupt:
    raise SystemExit(130)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(
        [sys.executable, "-c", script], start_new_session=True, **pipes
    ) as process:
        try:
            process.stdout.readline()
            os.killpg(process.pid, signal.SIGINT)
            _, stderr = process.communicate(timeout=60)
        finally:
            process.kill()
    assert (process.returncode, stderr) == (130, b"")


def test_paths_figure_is_saved(config_factory, tmp_path):
    run_study(config_factory("paper", SHORT_RUN), 2, progress=False, paths=tmp_path / "paths.svg")
    assert "geometric" in (tmp_path / "paths.svg").read_text("utf-8")


@pytest.mark.parametrize(
    ("runs", "paths", "message"),
    [(0, None, "1 or more"), (10**9, "a.doc", "must end in"), (10**9, "no/a.png", "no directory")],
)
def test_invalid_options_are_rejected_before_simulation(
    config_factory, tmp_path, runs, paths, message
):
    with pytest.raises(InputError, match=message):
        run_study(config_factory("paper"), runs, paths=paths and tmp_path / paths)


@pytest.mark.parametrize(
    "settings",
    [
        ("paper",),
        ("sweep", "sweep.settling_time=1"),
        ("paper", "stop.information=4000", *PERIOD_SWEEP),
    ],
    ids=["curve", "source", "period"],
)
def test_predicted_time_matches_simulated_time(config_factory, settings):
    simulated_time = study_configured_method(config_factory(*settings), 1).time
    wrong_simulator_config = config_factory(
        *settings, "simulator.midpoint=2 V", "simulator.setting_time=9 s"
    )
    assert predict_time(wrong_simulator_config, 0.445, 0.003) == approx(simulated_time, rel=0.05)


def test_predicted_time_is_none_for_midpoint_target(config_factory):
    assert predict_time(config_factory("paper", "stop.midpoint_precision=50 uV"), 0.4, 0) is None
