"""Declares the commands and their options.

This module imports no large library, so that --help starts quickly.
"""

import re
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable, Iterable
from dataclasses import fields
from datetime import date, datetime, time, timedelta
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from jjswitch.analysis.options import Options
from jjswitch.configs import TEMPLATES
from jjswitch.records.endpoints import DEFAULT_CONTROL_ENDPOINT, DEFAULT_STATUS_ENDPOINT
from jjswitch.records.errors import InputError

Option: TypeAlias = Callable[[ArgumentParser], object]
"""A function that adds one option, or a group of options, to a command's parser."""


class Command(NamedTuple):
    name: str
    summary: str
    example: str
    """The arguments that follow the command's name in the example of its --help."""
    options: tuple[Option, ...]


def make_option(names: str, metavar: str | None, help_text: str, **argparse_kwargs: Any) -> Option:
    """Return an option with the space-separated `names`. The keywords go to `add_argument`."""
    full_help = help_text + (" (default: %(default)s)" if argparse_kwargs.get("default") else "")
    return lambda parser: parser.add_argument(
        *names.split(), metavar=metavar, help=full_help, **argparse_kwargs
    )


def validate_percent_signs(settings: Iterable[str]) -> None:
    """Raise InputError for a --set such as "key=0.5 ": a batch file drops the % of "key=0.5 %".

    A number above 1 needs no check here, since no key that takes a percentage accepts it.
    """
    for setting in settings:
        if match := re.fullmatch(r"([\w.]+ ?= ?(?:0?\.\d+|1(?:\.0*)?)) ", setting):
            raise InputError(
                f'--set "{setting}" ends in a space, as if a batch file had dropped its %. There, '
                f'write "{match[1]} %%". If it is no percentage, remove the space'
            )


def make_repeatable_option(
    name: str, metavar: str, help_text: str, **argparse_kwargs: Any
) -> Option:
    return make_option(
        name, metavar, f"{help_text}; repeatable", action="append", default=[], **argparse_kwargs
    )


def make_flag(name: str, help_text: str) -> Option:
    return lambda parser: parser.add_argument(name, action="store_true", help=help_text)


def _make_integer_parser(minimum: int, maximum: int) -> Callable[[str], int]:
    """Return an argparse type for integers from `minimum` to `maximum`, inclusive."""

    def parse_integer(text: str) -> int:
        if not minimum <= int(text) <= maximum:
            raise ArgumentTypeError(f"expected {minimum:,} to {maximum:,}, but got {text}")
        return int(text)

    parse_integer.__name__ = "integer"  # argparse's error reads "invalid integer value".
    return parse_integer


def _parse_datetime(default_time: time, text: str) -> datetime:
    """Parse a date, or a date and time. A date alone gets `default_time` as its time of day.

    The result is in the PC's time zone, unless `text` specifies one.
    """
    days_ago = {"today": 0, "yesterday": 1}.get(text)
    try:
        if days_ago is not None:
            return datetime.combine(date.today() - timedelta(days_ago), default_time)
        if len(text) <= len("2025-03-14"):
            return datetime.combine(date.fromisoformat(text), default_time)
        return datetime.fromisoformat(text)
    except ValueError:
        raise ArgumentTypeError(f"expected {_DATE_FORMATS}, but got {text!r:.40}") from None


def _add_title_options(parser: ArgumentParser) -> None:
    exclusive_group = parser.add_mutually_exclusive_group()
    exclusive_group.add_argument(
        "--title", metavar="TEXT", help="replaces the name of the run or file"
    )
    exclusive_group.add_argument(
        "--no-title", dest="title", action="store_const", const="", help="leave the title out"
    )


def _add_table_reader_options(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("reading a table; a COLUMN is a title, or a number from 1")
    for field in fields(Options):
        action = {False: "store_true", (): "append"}.get(field.default, "store")
        group.add_argument(f"--{field.name.replace('_', '-')}", action=action, **field.metadata)


_DATE_FORMATS = '2025-03-14, "2025-03-14 18:00", today or yesterday'
_OUTCOMES = ("completed", "aborted", "failed", "interrupted", "running")
_LINKS = ("cloglog", "logit", "probit")

JSON_OPTION = make_flag("--json", "print strict JSON, and nothing else, on standard output")
DEBUG_OPTION = make_flag("--debug", "log all VISA traffic")
SET_OPTION = make_repeatable_option("--set", "TABLE.KEY=VALUE", "override a key")
DATA_OPTION = make_option("--data", "DIR", "the data directory", type=Path, default="data")
FORCE_OPTION = make_flag("--force", "replace an output file that jjswitch did not write")
RUN_OPTION = make_option("run", "RUN", "the run's number, or last")
POINT_OPTION = make_option(
    "--point", "N", "one curve of a sweep, from 0", type=_make_integer_parser(0, 10**6)
)
AGAINST_OPTION = make_repeatable_option(
    "--against", "NAME", "the coordinate along x, or time; a second makes a map"
)
CONTROL_OPTION = make_option(
    "--control", "ENDPOINT", "the daemon's control socket", default=DEFAULT_CONTROL_ENDPOINT
)
STATUS_OPTION = make_option(
    "--status", "ENDPOINT", "the daemon's stream", default=DEFAULT_STATUS_ENDPOINT
)
KEY_OPTION = make_option(
    "--key", "FILE", "this client's .secret file, if the daemon has keys", type=Path
)
CONFIG_OPTIONS = (
    make_option("config", "CONFIG", "a TOML file; `init` writes one", type=Path),
    SET_OPTION,
)
REQUEST_OPTIONS = JSON_OPTION, CONTROL_OPTION, KEY_OPTION

DEMO_OPTIONS = (
    make_flag("--dashboard", "show the live page too"),
    make_option("--data", "DIR", "the data directory", type=Path, default="demo-data"),
)
INIT_OPTIONS = (
    make_option("template", "TEMPLATE", f"one of {', '.join(TEMPLATES)}"),
    make_option("file", "FILE", "where to write it", type=Path),
)
KEYS_OPTIONS = (
    make_option("key_directory", "DIR", "the directory for the key files", type=Path),
    make_option("clients", "CLIENT", "a name for each PC or person", nargs="+"),
)
CHECK_OPTIONS = (
    *CONFIG_OPTIONS,
    make_flag("--fire", "also fire at both ends of the search range, to test the wiring"),
    make_flag("--heating", "also test whether the period is long enough; this fires pulses"),
    *(JSON_OPTION, DEBUG_OPTION),
)
DAEMON_OPTIONS = (
    *CONFIG_OPTIONS,
    make_flag("--resume", "continue the interrupted run"),
    make_option(
        "--run",
        "N",
        "with --resume: an earlier or a failed run",
        type=_make_integer_parser(1, 2**62),
    ),
    DEBUG_OPTION,
)
SOURCE_OPTIONS = (
    *CONFIG_OPTIONS,
    make_option("--at", "NAME=VALUE", "its name in the config, and its value", required=True),
)
STUDY_OPTIONS = (
    *CONFIG_OPTIONS,
    make_option(
        "--runs", "N", "how many repeats", type=_make_integer_parser(1, 100_000), default=100
    ),
    make_option("--paths", "FILE", "draw the runs' paths in the (D, C) plane", type=Path),
    FORCE_OPTION,
    JSON_OPTION,
)
SUBMIT_OPTIONS = (
    make_option("file", "FILE", "a TOML file with the job's tables", type=Path, nargs="?"),
    make_flag("--wait", "wait for the result, and print it"),
    make_flag("--abort-on-interrupt", "with --wait: Ctrl-C ends the job too"),
    *(SET_OPTION, *REQUEST_OPTIONS),
)
JOB_OPTION = make_option("job", "JOB", "the job's number", type=int)
WATCH_OPTIONS = (
    STATUS_OPTION,
    KEY_OPTION,
    make_flag("--follow", "continue after a run's result"),
    JSON_OPTION,
)
PORT_OPTION = make_option(
    "--port", "PORT", "0 picks a free one", type=_make_integer_parser(0, 65535), default=5580
)
DASHBOARD_OPTIONS = DATA_OPTION, PORT_OPTION, STATUS_OPTION, CONTROL_OPTION, KEY_OPTION
RUN_FILTER_OPTIONS = (
    make_option("--name", "TEXT", "only runs whose name contains TEXT", default=""),
    make_option(
        "--since",
        "DATE",
        f"earliest start: {_DATE_FORMATS}",
        type=partial(_parse_datetime, time.min),
    ),
    make_option(
        "--until",
        "DATE",
        "latest start; a day counts whole",
        type=partial(_parse_datetime, time.max),
    ),
    make_repeatable_option(
        "--outcome", "OUTCOME", f"one of {', '.join(_OUTCOMES)}", choices=_OUTCOMES
    ),
)
EXPORT_OPTIONS = (
    make_option(
        "--format", "FORMAT", "csv, json, netcdf, points or shots; default: by FILE's suffix"
    ),
    make_option("-o --output", "FILE", "write to FILE instead of standard output", type=Path),
    FORCE_OPTION,
)
PLOT_OPTIONS = (
    make_option("runs", "RUN", "a run's number, or last", nargs="+"),
    make_option("-o --output", "FILE", "a .png, .pdf or .svg file", type=Path, required=True),
    make_repeatable_option(
        "--point", "N", "one curve of a sweep, from 0", type=_make_integer_parser(0, 10**6)
    ),
    *(FORCE_OPTION, AGAINST_OPTION, _add_title_options, DATA_OPTION),
)
# The options of `fit` and `escape` become keyword arguments of `jjswitch.fit` and
# `jjswitch.escape`, except those in `_CLI_ONLY_OPTIONS` of results.py.
FIT_OPTIONS = (
    make_option(
        "source", "FILE|RUN", "a table, a pattern such as T*.csv, a run, or last", nargs="+"
    ),
    make_repeatable_option(
        "--at", "NAME=V1,V2", 'a coordinate for each file or run, as in "T (mK)=200,300"'
    ),
    make_option("--link", None, "default: a run's own, or cloglog", choices=_LINKS),
    make_flag("--plain", "the textbook fit of every row, with binomial errors"),
    make_option("--plot", "FILE", "draw the fit in a .png, .pdf or .svg file", type=Path),
    make_option(
        "-o --output", "FILE", "write a row for each curve as .csv, .json or .nc", type=Path
    ),
    *(
        FORCE_OPTION,
        AGAINST_OPTION,
        _add_title_options,
        DATA_OPTION,
        JSON_OPTION,
        _add_table_reader_options,
    ),
)
PEAK_COUNT_OPTION = make_option(
    "--peak-count", "N", "1 or 2, to skip the test for two peaks", type=int, choices=(1, 2)
)
ESCAPE_OPTIONS = (
    make_option("--capacitance", "C", "the junction's, such as 135fF"),
    make_option("--pulse-width", "T", "for a table of pulses, such as 10us, or its column"),
    make_option("--ramp-rate", "R", "for a table of ramps, such as 100uA/s, or its column"),
    make_option("--resistance", "R", "the bias resistance, for heights in volts"),
    make_option("--critical-current", "I", "hold it at a known value, such as 1.2uA"),
    make_option("--temperature", "NAME", "the bath's coordinate; default: the one in kelvin"),
    make_option(
        "--rates", "FILE", "write the escape rates as CSV; needs no capacitance", type=Path
    ),
    *FIT_OPTIONS,
)

PREPARE_COMMANDS = (
    Command("init", "write a config from a template", "33500-53220A lab.toml", INIT_OPTIONS),
    Command("keys", "make the keys for control from other PCs", "keys office laptop", KEYS_OPTIONS),
)
BENCH_COMMANDS = (
    Command(
        "demo",
        "measure a simulated junction",
        "--dashboard",
        (*DEMO_OPTIONS, SET_OPTION, JSON_OPTION),
    ),
    Command("check", "test the bench, and report its problems", "lab.toml --fire", CHECK_OPTIONS),
    Command(
        "run",
        "measure a curve or sweep",
        "lab.toml --set name=cooldown",
        (*DAEMON_OPTIONS, JSON_OPTION),
    ),
    Command(
        "serve", "run the daemon, which processes a job queue", "lab.toml --resume", DAEMON_OPTIONS
    ),
    Command(
        "source",
        "set an unreadable source's known position",
        "lab.toml --at gate=0.8",
        SOURCE_OPTIONS,
    ),
    Command("study", "repeat a measurement in simulation", "lab.toml --runs 200", STUDY_OPTIONS),
    Command(
        "simulate", "serve simulated instruments on loopback TCP", "paper.toml", CONFIG_OPTIONS
    ),
)
REMOTE_COMMANDS = (
    Command("submit", "queue a job", "--set pulse.polarity=both --wait", SUBMIT_OPTIONS),
    Command("status", "show what the daemon is doing", "--config lab.toml", REQUEST_OPTIONS),
    Command("queue", "list the queued jobs", "--json", REQUEST_OPTIONS),
    Command("cancel", "remove a job from the queue", "3", (JOB_OPTION, *REQUEST_OPTIONS)),
    Command("pause", "turn the output off and hold", "--config lab.toml", REQUEST_OPTIONS),
    Command("resume", "continue after a pause", "--config lab.toml", REQUEST_OPTIONS),
    Command("abort", "end the current run", "--config lab.toml", REQUEST_OPTIONS),
    Command("shutdown", "stop the daemon", "--config lab.toml", REQUEST_OPTIONS),
    Command("watch", "follow the stream until a run ends", "--follow", WATCH_OPTIONS),
    Command("dashboard", "serve the live page", "--config lab.toml", DASHBOARD_OPTIONS),
)
ANALYSIS_COMMANDS = (
    Command(
        "runs",
        "list the stored runs",
        "--name flux --since yesterday",
        (*RUN_FILTER_OPTIONS, DATA_OPTION, JSON_OPTION),
    ),
    Command(
        "show",
        "print a run's result",
        "last --point 3",
        (RUN_OPTION, POINT_OPTION, DATA_OPTION, JSON_OPTION),
    ),
    Command(
        "export",
        "write a run as CSV, JSON or netCDF",
        "last -o run.nc",
        (RUN_OPTION, *EXPORT_OPTIONS, DATA_OPTION),
    ),
    Command("plot", "draw a run, or compare several", "4 5 -o curves.pdf", PLOT_OPTIONS),
    Command(
        "fit",
        "fit the switching curves of files or runs",
        "scan.csv --plot fit.png",
        (*FIT_OPTIONS, PEAK_COUNT_OPTION),
    ),
    Command(
        "escape",
        "find the critical current and temperature",
        "4 --capacitance 135fF",
        ESCAPE_OPTIONS,
    ),
)
# Maps each heading of --help to its commands, and to the module of `jjswitch.cli` that runs them.
COMMAND_GROUPS = {
    "Write files to start from": (PREPARE_COMMANDS, "prepare"),
    "Measure, or test the bench": (BENCH_COMMANDS, "bench"),
    "Control a running daemon": (REMOTE_COMMANDS, "remote"),
    "Analyse runs and files": (ANALYSIS_COMMANDS, "results"),
}
