"""The config keys that a job and a resumed run may change."""

from typing import Annotated

import pytest
from harness import build_template_config

from jjswitch import InputError
from jjswitch.daemon.config import Config, apply_job, build_resume_config, find_changed_keys
from jjswitch.daemon.config.fields import Table
from jjswitch.daemon.config.policy import BENCH, collect_leaf_policies, list_job_keys

GATE_SETTINGS = ("sweep.python=gate.py:set_gate", "sweep.values=[0.1, 0.2]")


def test_every_key_has_a_policy():
    assert collect_leaf_policies(Config)["counter.threshold"].replaced_by_bench

    class IncompleteTable(Table):
        marked: Annotated[int, BENCH] = 0
        unmarked: int = 0

    with pytest.raises(TypeError, match="unmarked"):
        collect_leaf_policies(IncompleteTable)


def test_job_keys_match_documentation():
    axis_keys = ("parameter", "values", "start", "stop", "points")
    assert set(list_job_keys(Config)) == {
        *("name", "notes", "at", "pulse", "search", "design", "stop", "sweep.max_dead_points"),
        *(f"{axis}.{key}" for axis in ("sweep", "sweep.outer") for key in axis_keys),
    }


def test_resume_reports_bench_settings_but_not_limits():
    stored = build_template_config("sweep").to_tables()
    settings = ("counter.threshold=0.4", "generator.max_height=0.39", "sweep.step_time=1")
    config = build_template_config("sweep", *settings, "sweep.connection.min_gap=1 ms")
    assert find_changed_keys(build_resume_config(config, stored), stored) == ["counter.threshold"]


@pytest.mark.parametrize(
    "sweep",
    [{"values": [100, 200]}, {"values": [0.0]}, {"start": 0.1, "stop": 0.21, "points": 3}],
)
def test_job_stays_within_the_config_values_of_a_source_without_limits(sweep):
    with pytest.raises(InputError, match=r"own values \(0.1 to 0.2\).*sweep.minimum"):
        apply_job(build_template_config("paper", *GATE_SETTINGS), {"sweep": sweep})
    outer_settings = [setting.replace("sweep", "sweep.outer") for setting in GATE_SETTINGS]
    config = build_template_config("paper", "sweep.points=2", *outer_settings)
    with pytest.raises(InputError, match=r"sweep\.outer\.minimum"):
        apply_job(config, {"sweep": {"outer": sweep}})


def test_job_may_use_the_config_range_and_each_given_limit():
    job = {"sweep": {"start": 0.2, "stop": 0.1, "points": 7}}
    assert len(apply_job(build_template_config("paper", *GATE_SETTINGS), job).sweep.series) == 7
    config = build_template_config("paper", *GATE_SETTINGS, "sweep.maximum=1")
    assert apply_job(config, {"sweep": {"values": [1]}}).sweep.series == (1,)
    with pytest.raises(InputError, match="own values"):
        apply_job(config, {"sweep": {"values": [-100]}})


def test_job_cannot_set_a_source_without_values_and_limits():
    with pytest.raises(InputError, match="it has none"):
        apply_job(build_template_config("paper", GATE_SETTINGS[0]), {"sweep": {"values": [0.1]}})
