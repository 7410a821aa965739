"""Formats a study as a text table, with one column for each method."""

from collections.abc import Callable

from jjswitch.records.units import format_duration, format_quantity

from .summary import Accuracy, Performance, Study
from .trial import SCAN_HEIGHT_COUNT

_EMPTY_CELL = "-"


def format_study(study: Study) -> str:
    rows = _build_rows(study)
    column_widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = [
        "   ".join([label.ljust(column_widths[0]), *map(str.rjust, cells, column_widths[1:])])
        for label, *cells in rows
    ]
    limit_name = "limit" if study.aim == "curve" else f"{study.aim} limit"
    limit_name = "ramp limit" if study.ramps else limit_name
    limit_description = (
        f"the sum of the curves' {limit_name}s" if study.points else f"the {limit_name}"
    )
    return "\n".join(
        [
            *_format_headlines(study),
            "",
            *table,
            "",
            f"Knowing the curve beforehand, it would take {format_duration(study.limit)}: "
            f"{limit_description}.",
            f"From {study.runs} simulated run{'s' * (study.runs > 1)} with seed {study.seed}.",
        ]
    )


def _format_headlines(study: Study) -> list[str]:
    performance = study.methods[0]
    subject = f"The sweep of {study.points} curves" if study.points else "The measurement"
    verb = "fail after" if performance.failed == 1 else "take"
    lines = [f"{subject} will {verb} about {format_duration(performance.time)}"]
    shortest, longest = map(format_duration, performance.time_range)
    lines[0] += "." if shortest == longest else f" (9 runs in 10: {shortest} to {longest})."
    if study.approach_time:
        moves = "Moving the sources" if study.ramps else "Ramps"
        lines.append(f"{moves} and settling take {format_duration(study.approach_time)} of that.")
    if performance.failed:
        unit = "curves" if study.points else "runs"
        lines.append(
            f"{_format_percentage(performance.failed)} of the {unit} failed: {performance.failure}."
        )
    return [*lines, study.hint] if study.hint else lines


def _build_rows(study: Study) -> list[list[str]]:
    def build_row(label: str, format_cell: Callable[[Performance], str]) -> list[str]:
        return [label, *map(format_cell, study.methods)]

    def format_in_volts(fraction: float) -> str:
        return format_quantity(float(f"{fraction * study.true_width:.2g}"), "V")

    method_labels = {"scan": f"{SCAN_HEIGHT_COUNT}-height scan"}
    rows = [
        build_row(
            "",
            lambda performance: (
                "ramps"
                if study.ramps
                else method_labels.get(performance.method, performance.method)
            ),
        ),
        build_row("Time", lambda performance: format_duration(performance.time)),
        build_row("  against the limit", lambda performance: f"{performance.time_ratio:.3f}"),
        build_row(
            "Information",
            lambda performance: (
                f"{performance.information:.0f}" if performance.information else _EMPTY_CELL
            ),
        ),
        *_build_accuracy_rows(
            "Midpoint", [performance.midpoint for performance in study.methods], format_in_volts
        ),
        *_build_accuracy_rows(
            "Long-term midpoint",
            [performance.resting_midpoint for performance in study.methods],
            format_in_volts,
        ),
        *_build_accuracy_rows(
            "Width", [performance.width for performance in study.methods], _format_relative_error
        ),
        *_build_accuracy_rows(
            "Model-free midpoint",
            [performance.model_free_midpoint for performance in study.methods],
            format_in_volts,
        ),
        *_build_accuracy_rows(
            "Model-free width",
            [performance.model_free_width for performance in study.methods],
            _format_relative_error,
        ),
        *_build_accuracy_rows(
            "Mean", [performance.mean for performance in study.methods], format_in_volts
        ),
        *_build_accuracy_rows(
            "Deviation", [performance.deviation for performance in study.methods], format_in_volts
        ),
    ]
    if any(method.undetermined for method in study.methods):
        rows.append(
            build_row(
                "Not determined", lambda performance: _format_percentage(performance.undetermined)
            )
        )
    if any(method.borrowed for method in study.methods):
        rows.append(
            build_row(
                "Widths borrowed",
                lambda performance: _blank_for_scan(
                    performance, _format_percentage(performance.borrowed)
                ),
            )
        )
    if study.points:
        rows.append(
            build_row(
                "Searches in a sweep",
                lambda performance: _blank_for_scan(performance, f"{performance.searches:.1f}"),
            )
        )
    for code in sorted({code for method in study.methods for code in method.warnings}):
        cells = [
            _blank_for_scan(performance, _format_percentage(performance.warnings.get(code, 0)))
            for performance in study.methods
        ]
        rows.append([f"Warned of {code}", *cells])
    return [*rows, build_row("Failed", lambda performance: _format_percentage(performance.failed))]


def _build_accuracy_rows(
    name: str, columns: list[Accuracy | None], format_error: Callable[[float], str]
) -> list[list[str]]:
    formatters: dict[str, Callable[[Accuracy], str]] = {
        f"{name}: rms error": lambda accuracy: format_error(accuracy.rms),
        "  error claimed": lambda accuracy: format_error(accuracy.claimed),
        "  bias": lambda accuracy: format_error(accuracy.bias),
        "  95 % interval covers": lambda accuracy: _format_percentage(accuracy.coverage),
    }
    return [
        [label, *(format_cell(accuracy) if accuracy else _EMPTY_CELL for accuracy in columns)]
        for label, format_cell in formatters.items()
        if any(columns)
    ]


def _blank_for_scan(performance: Performance, text: str) -> str:
    """Return `text`, or the empty cell for the fixed scan, which does not use the planner."""
    return _EMPTY_CELL if performance.method == "scan" else text


def _format_relative_error(fraction: float) -> str:
    return f"{100 * fraction:.2f} %"


def _format_percentage(fraction: float) -> str:
    return f"{100 * fraction:.1f} %"
