"""The driver for a swept source that the user's Python functions set and read."""

import logging
import math
import time
from collections.abc import Callable, Collection
from concurrent.futures import Future, wait
from pathlib import Path
from typing import Any

from jjswitch.daemon.config.axis import Axis
from jjswitch.drivers import BenchError, BenchFault, SourceDriver
from jjswitch.records.errors import InputError

from .output import describe_error
from .plugin import load_object
from .worker import Worker

log = logging.getLogger("jjswitch")

_POLL_INTERVAL = 0.1  # Interval in seconds for polling stop requests during a call.
_READ_TIMEOUT = 30.0  # The timeout of the function `read_python`, in seconds.


class PythonSource(SourceDriver):
    """The functions run on one worker thread, so a slow one cannot delay a stop request."""

    def __init__(self, key: str, axis: Axis, config_directory: Path) -> None:
        self.on_reading: Callable[[float], None] = lambda value: None
        """Called with each reading of the source."""
        self._key, self._axis, self._reference = key, axis, str(axis.python)
        self.name = f"the source {self._reference}"
        self._set_function = _load_function(self._reference, config_directory, f"{key}.python")
        self._read_function = None
        if axis.read_python:
            self._read_function = _load_function(
                axis.read_python, config_directory, f"{key}.read_python"
            )
        self.can_read = self._read_function is not None
        self._worker: Worker | None = None
        self._call: Future[Any] | None = None
        self._sent_value = self._call_start_time = 0.0
        self._last_reading: float | None = None

    def open(self, bench_identities: Collection[str]) -> str:
        return self._reference

    def read(self) -> float | None:
        if self._read_function:
            call = self._submit_call(self._read_function)
            if not wait([call], _READ_TIMEOUT).done:
                raise BenchError(f"{self._key}.read_python did not return in {_READ_TIMEOUT:g} s")
            self._last_reading = self._parse_reading(call, f"{self._key}.read_python", default=None)
        if self._last_reading is not None:
            self.on_reading(self._last_reading)
        return self._last_reading

    def send(self, value: float) -> None:
        self._sent_value, self._last_reading = value, None
        self._call, self._call_start_time = (
            self._submit_call(self._set_function, value),
            time.monotonic(),
        )

    def is_ready(self) -> bool:
        if not (call := self._call):
            return True
        description = f"{self._key}.python, called with {self._sent_value:.9g},"
        if not wait([call], _POLL_INTERVAL).done:
            if 0 < (timeout := self._axis.arrival_time) < time.monotonic() - self._call_start_time:
                raise BenchError(
                    f"{description} has not returned within {self._key}.arrival_time "
                    f"({timeout:g} s)"
                )
            return False
        self._call = None
        self._last_reading = self._parse_reading(call, description, default=self._sent_value)
        return True

    def _submit_call(self, function: Callable[..., Any], *arguments: float) -> Future[Any]:
        self._worker = self._worker or Worker("source")
        return self._worker.submit(function, *arguments)

    def _parse_reading(
        self, call: Future[Any], description: str, *, default: float | None
    ) -> float:
        """Return a finished call's result as a number, or `default` if the call returned None."""
        if error := call.exception():
            error_class = BenchFault if isinstance(error, BenchFault) else BenchError
            log.debug("%s failed", description, exc_info=error)
            raise error_class(f"{description} failed: {describe_error(error)}") from error
        result = default if call.result() is None else call.result()
        try:
            if not isinstance(result, bool) and math.isfinite(reading := float(result)):  # type: ignore[arg-type]
                return reading
        except (TypeError, ValueError):
            pass
        raise BenchError(f"{description} returned {result!r:.80}, which is not a reading")


def _load_function(reference: str, config_directory: Path, key: str) -> Callable[..., Any]:
    function: object = load_object(reference, config_directory, key)
    if not callable(function):
        raise InputError(f"{key}: {reference} is not a function")
    return function
