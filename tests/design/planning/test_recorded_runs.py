"""The planner's requests and results equal those in `recorded_runs.json`."""

import json

import pytest
from pytest import approx
from recorded_runs import CASES, RECORDING_PATH, replay_case

RECORDED = json.loads(RECORDING_PATH.read_text("utf-8"))


@pytest.mark.parametrize("name", CASES)
def test_requests_and_results_match_recording(name):
    results = replay_case(CASES[name], RECORDED[name])
    for (labels, numbers), (expected_labels, expected_numbers) in zip(
        results, RECORDED[name]["results"], strict=True
    ):
        assert labels == expected_labels
        # A tolerance of 1 % of the standard error allows for rounding on other platforms.
        assert numbers == [approx(pair, abs=pair[1] / 100) for pair in expected_numbers]
