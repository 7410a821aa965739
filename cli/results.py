"""The commands that read the store or fit curves. They call the analysis, and print its results."""

import re
from argparse import Namespace
from datetime import datetime
from typing import Any

import jjswitch  # Its names are imported lazily, so `runs` does not load the fitting code.
from jjswitch.analysis.reports.text import format_runs
from jjswitch.records.errors import InputError
from jjswitch.records.models import Result
from jjswitch.records.store import Reader

from . import EXIT_FAILURE, EXIT_SUCCESS
from .output import print_notice, print_output

# The options that are not passed on to `jjswitch.fit` and `jjswitch.escape`.
_CLI_ONLY_OPTIONS = (
    "command",
    "version",
    "module",
    "daemon_config",
    "json",
    "output",
    "plot",
    "rates",
    "force",
)


def run_list_command(options: Namespace) -> None:
    with Reader(options.data) as reader, reader.open_snapshot():
        run_count = reader.read_last_run_number()
        results_without_points = (
            reader.read_result(run, with_points=False) for run in range(1, run_count + 1)
        )
        results = [
            reader.read_result(result.run)
            for result in results_without_points
            if _matches_filters(result, options)
        ]
        _print_output_warning(reader)
    no_match_text = f"No run matches. The data directory holds {run_count:,}."
    print_output(
        options, results, format_runs(results) if results or not run_count else no_match_text
    )


def _print_output_warning(reader: Reader) -> None:
    """Warn on standard error if the generator may still be on, whichever runs are selected."""
    if warning := reader.read_output_warning():
        print_notice(warning.message)


def _matches_filters(result: Result, options: Namespace) -> bool:
    def get_start_time(bound: datetime) -> datetime:
        """Return the run's start in the time zone of `bound`, so that the two can be compared."""
        return datetime.fromtimestamp(result.started, bound.tzinfo)

    return (
        options.name.casefold() in result.name.casefold()
        and (not options.outcome or result.outcome in options.outcome)
        and (not options.since or options.since <= get_start_time(options.since))
        and (not options.until or get_start_time(options.until) <= options.until)
    )


def run_show_command(options: Namespace) -> None:
    results = jjswitch.load(options.run, options.data, point=options.point)
    with Reader(options.data) as reader:
        _print_output_warning(reader)
    print_output(options, results.to_dict(), str(results))


def run_export_command(options: Namespace) -> None:
    from jjswitch.analysis.exports.run_export import export_run

    with Reader(options.data) as reader:
        export_run(reader, options.run, options.format, options.output, overwrite=options.force)


def run_plot_command(options: Namespace) -> None:
    results = jjswitch.load(options.runs, options.data, point=options.point)
    figure = results.plot(
        options.output, title=options.title, against=options.against, overwrite=options.force
    )
    print(f"Wrote {options.output}")
    if options.title == "" and figure.annotations:
        print_notice(f"The figure does not say: {'; '.join(figure.annotations)}")


def run_fit_command(options: Namespace) -> int:
    results = jjswitch.fit(**_build_analysis_kwargs(options))
    _print_reader_flags(results.flags)
    has_estimate = any(point.estimate for point in results.points)
    _report_results(options, results, is_empty=not (has_estimate or results.points[1:]))
    return EXIT_SUCCESS if has_estimate else EXIT_FAILURE


def run_escape_command(options: Namespace) -> int:
    if options.capacitance is None and options.rates is None:
        raise InputError(
            "give the junction's capacitance with --capacitance, such as --capacitance 135fF. An "
            "estimate within a factor of two will do. --rates FILE needs none"
        )
    results = jjswitch.escape(**_build_analysis_kwargs(options))
    is_empty = all(point.outcome == "failed" for point in (*results.points, *results.joint))
    _report_results(options, results, is_empty)
    if options.rates:
        results.save_escape_rates(options.rates, overwrite=options.force)
        print_notice(f"Wrote {options.rates}")
    return EXIT_FAILURE if is_empty else EXIT_SUCCESS


def _print_reader_flags(flags_by_file: dict[str, list[str]]) -> None:
    """Print the flags that describe how each file was read.

    Values get double quotes, which the shells of both POSIX and Windows accept.
    """
    flag_text_by_file = {
        file_name: " ".join(
            flag if re.fullmatch(r"[-+.\w]+", flag) else f'"{flag}"' for flag in flags
        )
        for file_name, flags in flags_by_file.items()
    }
    if len(set(flag_text_by_file.values())) == 1:
        print_notice(f"Read as: {next(iter(flag_text_by_file.values()))}")
        return
    for file_name, flag_text in flag_text_by_file.items():
        print_notice(f"Read {file_name} as: {flag_text}")


def _build_analysis_kwargs(options: Namespace) -> dict[str, Any]:
    """Return the keyword arguments for `jjswitch.fit` or `jjswitch.escape`.

    They exclude the output files, which are written after printing, so that a write error does
    not lose the result.
    """
    return {name: value for name, value in vars(options).items() if name not in _CLI_ONLY_OPTIONS}


def _report_results(options: Namespace, results: "jjswitch.Results[Any]", is_empty: bool) -> None:
    """Print `results`, and write the output files. `is_empty` means that no estimate exists."""
    for note in results.notes:
        print_notice(note)
    if is_empty:
        print_notice(f"jjswitch {options.command}: no estimate exists: {results.points[0].reason}.")
    if options.json or not is_empty:
        print_output(options, results.to_dict(), str(results))
    if not is_empty:
        results.write(
            options.output, options.plot, options.title, options.against, overwrite=options.force
        )
        for path in filter(None, (options.output, options.plot)):
            print_notice(f"Wrote {path}")


COMMAND_HANDLERS = {
    "runs": run_list_command,
    "show": run_show_command,
    "export": run_export_command,
    "plot": run_plot_command,
    "fit": run_fit_command,
    "escape": run_escape_command,
}
