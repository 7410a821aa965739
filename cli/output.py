"""Prints results on standard output, as text or JSON, and notices on standard error."""

import json
import sys
from argparse import Namespace

from pydantic_core import to_json

from jjswitch.analysis.reports.text import format_result
from jjswitch.records.errors import detect_closed_pipe, make_printable
from jjswitch.records.models import OUTPUT_ON, Result

from . import EXIT_FAILURE, EXIT_INTERRUPTED, EXIT_SUCCESS, discard_stdout


def print_notice(line: str) -> None:
    """Print `line` on standard error, without control characters."""
    print(make_printable(line), file=sys.stderr)


def print_text(text: str) -> None:
    with detect_closed_pipe():
        print(text)


def print_json(value: object) -> None:
    # pydantic writes NaN as null. `json.dumps` then escapes to ASCII, which every code page has.
    print_text(json.dumps(json.loads(to_json(value, inf_nan_mode="null"))))


def print_output(options: Namespace, value: object, text: str) -> None:
    """Print `value` as JSON if `options.json` is set, and `text` otherwise.

    A broken pipe is ignored: it must not change the exit status, which may report that the
    generator's output is still on.
    """
    try:
        if options.json:
            print_json(value)
        else:
            print_text(text)
    except OSError as error:
        discard_stdout()
        if not isinstance(error, BrokenPipeError):
            raise


def print_result(options: Namespace, result: Result, *, signalled: bool = False) -> int:
    """Print a run's result, and return the command's exit status."""
    try:
        print_output(options, result, format_result(result))
    finally:
        status = determine_exit_status(result, signalled=signalled)
    return status


def determine_exit_status(result: Result, *, signalled: bool = False) -> int:
    """Return the exit status for `result`. `signalled` is true if a stop signal was received.

    A warning that the generator's output may still be on overrides the run's outcome, and is
    repeated on standard error.
    """
    for warning in result.warnings:
        if warning.code == OUTPUT_ON:
            print(warning.message, file=sys.stderr)
            return EXIT_FAILURE
    if result.outcome == "completed":
        return EXIT_SUCCESS
    return EXIT_INTERRUPTED if signalled and result.outcome == "interrupted" else EXIT_FAILURE
