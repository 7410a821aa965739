"""The `check` command: tests the instruments and the wiring of a bench before a run."""

from .bench import check_bench, run_bench_checks
from .report import CheckReport

__all__ = ["CheckReport", "check_bench", "run_bench_checks"]
