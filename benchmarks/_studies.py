"""Runs seeded studies of the config templates, and prints the results as Markdown tables."""

import os
from pathlib import Path

from jjswitch.daemon.config import Config, load_config
from jjswitch.daemon.study import run_study
from jjswitch.daemon.study.summary import Accuracy, Performance

CHECKOUT = Path(__file__).resolve().parents[1]
REFERENCE_DATA = Path(os.environ.get("JJSWITCH_REFERENCE_DATA", CHECKOUT.parent / "shared/data"))


def load_template(template: str, *settings: str) -> Config:
    return load_config(CHECKOUT / "configs" / f"{template}.toml", ["simulator.seed=1", *settings])


def run_template_study(template: str, run_count: int, *settings: str) -> Performance:
    return run_study(
        load_template(template, *settings), run_count, progress=False, compare=False
    ).methods[0]


def print_heading(*columns: str) -> None:
    print()
    print_row(*columns)
    print_row(*["---"] * len(columns))


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def format_percent(fraction: float, digits: int = 1, sign: str = "") -> str:
    return f"{100 * fraction:{sign}.{digits}f} %"


def format_coverages(*accuracies: Accuracy | None) -> str:
    """Format the fraction of 95 % intervals that contain the true value, for each quantity."""
    return ", ".join(
        format_percent(accuracy.coverage) if accuracy else "-" for accuracy in accuracies
    )


def format_warnings(performance: Performance) -> str:
    """Format the fraction of curves with each warning code, and the fraction that failed."""
    fractions = {**performance.warnings, "failed": performance.failed}
    frequent_codes = (
        (code, fraction) for code, fraction in fractions.items() if fraction >= 0.0005
    )
    return (
        ", ".join(f"{code} {format_percent(fraction)}" for code, fraction in frequent_codes) or "-"
    )
