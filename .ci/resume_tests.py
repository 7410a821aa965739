"""A pytest plugin that continues a test session after Wine's server has crashed.

The file named by JJSWITCH_FINISHED_TESTS lists the tests that have passed. They are deselected.
"""

import os
from pathlib import Path

import pytest

FINISHED_TESTS_PATH = Path(os.environ["JJSWITCH_FINISHED_TESTS"])


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    finished_ids = set(FINISHED_TESTS_PATH.read_text("utf-8").splitlines())
    items[:] = [item for item in items if item.nodeid not in finished_ids]


def pytest_runtest_logreport(report: pytest.TestReport) -> None:
    if report.when == "call" and report.passed and "PYTEST_XDIST_WORKER" not in os.environ:
        with FINISHED_TESTS_PATH.open("a", encoding="utf-8") as file:
            print(report.nodeid, file=file)
