"""Runs the command in `daemon.notify` for each event, without blocking the daemon."""

import json
import logging
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jjswitch.analysis.reports.scales import build_text_scale
from jjswitch.analysis.reports.summary import Summary
from jjswitch.records.errors import InputError, make_printable
from jjswitch.records.models import Result
from jjswitch.records.redaction import redact_text

log = logging.getLogger("jjswitch")

_TIMEOUT_SECONDS = 60.0
_MAX_CONCURRENT_CALLS = 20
_EXIT_WAIT_SECONDS = 0.1  # At exit, a command that fails within this time is still logged.
# Ctrl-C and Ctrl-Break reach every process of a console, so the command gets a hidden console.
_WINDOWS_FLAGS = 0x200 | 0x8000000  # CREATE_NEW_PROCESS_GROUP and CREATE_NO_WINDOW
_WINDOWS_PROGRAM_SUFFIXES = (".exe", ".com", ".bat", ".cmd")


def find_program(name: str, config_directory: Path) -> str | None:
    """Return the absolute path of the program `name`, from the PATH or `config_directory`.

    The second search is explicit, because Windows does not search a subprocess's `cwd`.
    """
    local_path = config_directory.absolute() / name
    path = None if os.path.dirname(name) else shutil.which(name)
    path = path or shutil.which(local_path.name, path=local_path.parent)
    return path and os.path.abspath(path)


def find_command_error(command: Sequence[str], config_directory: Path) -> str | None:
    """Return why `command` cannot be started, or None. This does not run it."""
    if not command:
        return None
    name, program = command[0], find_program(command[0], config_directory)
    if not (program or os.path.isfile(config_directory / name)):
        return f"daemon.notify: there is no program {name!r:.80}"
    if not (program and _is_runnable(program)):
        return (
            f"daemon.notify: the system cannot run {name!r:.80} by itself. Name its interpreter "
            'first, as in ["python", "tell.py"]'
        )
    if Path(program).stem.lower().startswith("py"):
        script = next((argument for argument in command[1:] if argument != "-u"), "")
        if script.endswith(".py") and not os.path.isfile(config_directory / script):
            return f"daemon.notify: there is no script {script!r:.80} in {config_directory}"
    return None


def _is_runnable(program: str) -> bool:
    if sys.platform == "win32":
        return program.lower().endswith(_WINDOWS_PROGRAM_SUFFIXES)
    try:
        with open(program, "rb") as file:
            header = file.read(256)
    except OSError:  # A binary may be executable but unreadable.
        return True
    if interpreter := re.match(rb"#! *([^ \t\n]+)", header):
        return os.access(interpreter[1], os.X_OK) and not header.split(b"\n")[0].endswith(b"\r")
    return b"\0" in header  # A script without "#!" needs a shell.


class Notifier:
    """Passes each event to `command`, as one line of JSON on its standard input."""

    def __init__(self, command: Sequence[str], config_directory: Path) -> None:
        """Raises InputError if `command` cannot be started."""
        if error_message := find_command_error(command, config_directory):
            raise InputError(error_message)
        self._command, self._config_directory = command, config_directory
        self._calls: list[_CommandCall] = []
        self._lock = threading.Lock()

    def notify_run_ended(self, result: Result) -> None:
        name = f' "{result.name}"' if result.name else ""
        text = f"Run {result.run}{name} {result.outcome}: {result.reason.rstrip('.')}."
        if summary := Summary.from_curve(result):
            midpoint, width = summary.format_cells(build_text_scale(result.bias_resistance))
            text += f" Midpoint {midpoint}, width {width}."
        if result.breaks:
            text += f" It was resumed after having ended as {result.breaks[-1].reason}."
        if result.warnings:
            text += f" Warnings: {', '.join(warning.code for warning in result.warnings)}."
        if self._command:
            result_json = result.model_dump_json(exclude={"points", "asymmetries"})
            self.send_event("run_ended", text, run=result.run, result=json.loads(result_json))

    def send_event(self, event: str, text: str, **fields: Any) -> None:
        """Start the command for `event`. At the limit of concurrent calls, kill the oldest."""
        if not self._command:
            return
        message = {"event": event, "text": make_printable(text), "time": time.time(), **fields}
        with self._lock:
            self._calls = [call for call in self._calls if call.is_alive()]
            if len(self._calls) >= _MAX_CONCURRENT_CALLS:
                self._calls.pop(0).kill()
            input_text = json.dumps(message) + "\n"
            self._calls.append(_CommandCall(self._command, self._config_directory, input_text))

    def close(self) -> None:
        """Wait briefly for the running commands. Those that take longer are not killed."""
        for call in self._calls:
            call.process_started.wait(1.0)
        deadline = time.monotonic() + _EXIT_WAIT_SECONDS
        for call in self._calls:
            call.join(max(deadline - time.monotonic(), 0))
        if any(call.is_alive() for call in self._calls):
            log.warning("daemon.notify: %s has not returned, and is left running", self._command[0])


class _CommandCall(threading.Thread):
    """Runs the command once, and logs a failure."""

    def __init__(self, command: Sequence[str], working_directory: Path, input_text: str) -> None:
        super().__init__(name="notify", daemon=True)
        self.process_started = threading.Event()
        self._command, self._working_directory = command, working_directory
        self._input_text = input_text
        self._process: subprocess.Popen[bytes] | None = None
        self.start()

    def kill(self) -> None:
        if self._process:
            self._process.kill()

    def run(self) -> None:
        try:
            if error_message := self._run_process():
                log.warning("daemon.notify: %s %s", self._command[0], error_message)
        except (OSError, ValueError) as error:
            log.warning("daemon.notify: %s cannot be run: %s", self._command[0], error)
        finally:
            self.process_started.set()

    def _run_process(self) -> str:
        """Return an error message, or "" after success."""
        # Unlike pipes, files let the command outlive the daemon, and never block.
        with tempfile.TemporaryFile() as input_file, tempfile.TemporaryFile() as output_file:
            input_file.write(self._input_text.encode())
            input_file.seek(0)
            name, *arguments = self._command
            self._process = process = subprocess.Popen(
                [find_program(name, self._working_directory) or name, *arguments],
                stdin=input_file,
                stdout=output_file,
                stderr=output_file,
                cwd=self._working_directory,
                start_new_session=True,  # Ctrl-C must not reach it.
                creationflags=_WINDOWS_FLAGS if sys.platform == "win32" else 0,
            )
            self.process_started.set()
            try:
                exit_status = process.wait(_TIMEOUT_SECONDS)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
                return f"did not return within {_TIMEOUT_SECONDS:g} s, and was ended"
            output_file.seek(0)
            output = output_file.read(10_000).decode(errors="replace")
            # Redact before truncating, since a truncated credential would not be recognised.
            output = make_printable(redact_text(output, {"notify": self._command})[:500]).strip()
            return f"failed with status {exit_status}. {output}" if exit_status else ""
