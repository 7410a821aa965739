"""Assertions and accessors that tests of every package share.

A `result` or an `estimate` may be an object or its parsed JSON.
"""

import time

TIMEOUT_SECONDS = 60
"""The longest wait for an event. Only a failing test waits that long."""

TRUE_MIDPOINT, TRUE_WIDTH = 0.25085, 0.01284
"""The simulated junction of the `paper` template, in volts."""


def get_field(record, name):
    return record[name] if isinstance(record, dict) else getattr(record, name)


def get_warning_codes(result):
    return [get_field(warning, "code") for warning in get_field(result, "warnings")]


def compute_z_scores(result, **true_values):
    """Return (value - true value) / standard error for each named field of `result`."""
    return {
        name: (get_field(result, name) - true_value) / get_field(result, f"{name}_error")
        for name, true_value in true_values.items()
    }


def is_near_truth(estimate, midpoint=TRUE_MIDPOINT, width=TRUE_WIDTH, sigmas=4.5):
    """Return whether the midpoint and the width lie within `sigmas` standard errors."""
    z_scores = compute_z_scores(estimate, midpoint=midpoint, width=width)
    return all(abs(z_score) < sigmas for z_score in z_scores.values())


def assert_within_errors(result, sigmas, **true_values):
    """Assert that each named field of `result` lies within `sigmas` of its standard errors."""
    for name, z_score in compute_z_scores(result, **true_values).items():
        assert abs(z_score) < sigmas, (
            f"{name} is {get_field(result, name)}, which is {z_score:+.2f} standard errors from "
            f"the true {true_values[name]}; the limit is {sigmas}"
        )


def assert_matches_truth(estimate, midpoint=TRUE_MIDPOINT, width=TRUE_WIDTH, sigmas=4.5):
    assert estimate is not None, "there is no estimate"
    assert_within_errors(estimate, sigmas, midpoint=midpoint, width=width)


def wait_until(condition, timeout=TIMEOUT_SECONDS):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, f"the condition was not met within {timeout} s"
        time.sleep(0.002)
