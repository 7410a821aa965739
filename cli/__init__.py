"""The command line's entry point.

Each command belongs to a module, whose `COMMAND_HANDLERS` maps the command's name to its function.
That module is imported only when the command runs, so that --help starts quickly.
"""

import os
import sys
from collections.abc import Sequence
from importlib import import_module

from jjswitch.records.errors import DaemonError, InputError, make_printable

from .options import validate_percent_signs
from .parser import apply_config_option, make_parser

EXIT_SUCCESS, EXIT_FAILURE, EXIT_BAD_INPUT, EXIT_INTERRUPTED = 0, 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command in `arguments`, by default those of the process. Return the exit status."""
    # The code page of a Windows pipe has no "µ" or "Ω". An encoding error must not lose a result.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace", line_buffering=True)
    # The fits use small matrices, for which multithreaded BLAS is slower.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    parser = make_parser()
    options, unknown_arguments = parser.parse_known_args(arguments)
    if unknown_arguments:
        advice = (
            ""
            if unknown_arguments[0].startswith("-")
            else '. A value with a space goes in quotes: "20 us"'
        )
        parser.error(
            make_printable(f"unrecognized arguments: {' '.join(unknown_arguments)}{advice}")
        )
    try:
        validate_percent_signs(getattr(options, "set", ()))
        options = apply_config_option(options, arguments)
        module = import_module(f".{options.module}", __name__)
        handler = module.COMMAND_HANDLERS[options.command]
        return int(handler(options) or EXIT_SUCCESS)
    except KeyboardInterrupt:
        return EXIT_INTERRUPTED
    except BrokenPipeError:  # The reader has exited, as in `jjswitch export 1 | head`.
        discard_stdout()
        return EXIT_SUCCESS
    except (InputError, DaemonError, OSError) as error:
        message = "\n".join(map(make_printable, str(error).split("\n")))
        print(f"jjswitch {options.command}: {message}", file=sys.stderr)
        return EXIT_BAD_INPUT if isinstance(error, InputError) else EXIT_FAILURE


def discard_stdout() -> None:
    """Redirect standard output to the null device, so that the flush at exit cannot fail."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
