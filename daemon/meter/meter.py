"""`Meter`, the blocking interface that the user's code calls.

It runs a daemon's event loop in another thread, and passes each call to the `Session` there.
"""

import asyncio
import atexit
import logging
import os
import signal
import threading
from collections.abc import Callable, Coroutine, Iterable, Mapping, Sequence
from concurrent.futures import Future, wait
from contextlib import ExitStack
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING, Any, Self, TypeVar

from jjswitch.analysis.load import load
from jjswitch.analysis.reports.text import format_point_line
from jjswitch.daemon.check import CheckReport
from jjswitch.daemon.config import Config, apply_job, make_config
from jjswitch.daemon.config.bench import TRACE_DETECTORS
from jjswitch.daemon.config.policy import list_keys_replaced_by_bench
from jjswitch.daemon.engine.loop import LoopExit
from jjswitch.daemon.hardware.plugin import validate_generator
from jjswitch.daemon.hardware.stop_requests import StopKind
from jjswitch.daemon.hardware.worker import UserCodeExitError, Worker
from jjswitch.daemon.service.launch import Daemon
from jjswitch.daemon.service.runner import Runner
from jjswitch.daemon.service.signals import (
    exit_on_signals,
    handle_stop_signals,
    is_main_thread,
    watch_signals,
)
from jjswitch.daemon.wire.messages import PublishedMessage, StateMessage
from jjswitch.design.model.coordinates import POLARITY
from jjswitch.drivers import Bench, BenchError, SteppedSource, WaveformGenerator
from jjswitch.records.errors import DaemonError, InputError
from jjswitch.records.models import Point, Result
from jjswitch.records.store import Reader
from jjswitch.records.toml_tables import (
    build_tables,
    convert_to_builtin,
    merge_tables,
    parse_settings,
    read_tables,
)
from jjswitch.records.units import parse_quantity

from .points import BothPolarities, MeasuredPoint, MeterResult
from .progress import ProgressLine
from .session import Session

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

log = logging.getLogger("jjswitch")

Value = TypeVar("Value")
_POLL_INTERVAL_SECONDS = 0.1  # On Windows, a signal handler runs only between waits.
STORE_TIMEOUT_SECONDS = 5.0
"""Seconds that Ctrl-C waits for the store, after the output is off."""


class Meter:
    """Measures curves in your own process, with the daemon's limits, recovery, store and stream.

    `config` is a TOML file, or a dict of its tables. `set` overrides keys of it, as in
    {"stop.information": 400}; None removes one. Its [sweep] is ignored. `bench`, an object of your
    own Bench class, replaces the generator and the counter. `generator`, a WaveformGenerator or a
    SteppedSource, replaces only the generator.

    It connects at once, and is one run in the store until it is closed. Use it in a `with` block.
    """

    def __init__(
        self,
        config: str | Path | Mapping[str, Any],
        set: Mapping[str, Any] | Iterable[str] | None = None,
        bench: Bench | None = None,
        generator: WaveformGenerator | SteppedSource | None = None,
    ) -> None:
        self._config = _build_meter_config(config, set or {}, bench, generator)
        self._state: StateMessage | None = None
        self._progress, self._measurement_lock = ProgressLine(), threading.Lock()
        console = logging.StreamHandler()
        console.setLevel(logging.WARNING)
        self._daemon = Daemon(
            self._config,
            console=console,
            on_message=self._record_state,
            bench=bench,
            generator=generator,
        )
        # The event loop has its own thread, since Jupyter runs another loop in the calling thread.
        self._session_future: Future[Session] = Future()
        self._exit_stack, self._is_closed = ExitStack(), False
        worker = Worker("meter")
        self._daemon_future = worker.submit(self._daemon.run_event_loop, self._run_session)
        worker.close(timeout=0)
        with handle_stop_signals((received_signals := list[str]()).append):
            while not (self._session_future.done() or self._daemon_future.done()):
                wait(
                    [self._session_future, self._daemon_future],
                    _POLL_INTERVAL_SECONDS,
                    "FIRST_COMPLETED",
                )
            if not self._session_future.done():
                self._daemon_future.result()
            self._session = self._session_future.result()
            self._output = self._session.runner.hardware.output
            atexit.register(self.close)
        self._exit_stack.enter_context(exit_on_signals())
        self._exit_stack.enter_context(watch_signals())  # For `measure` in another thread.
        if received_signals:
            self.close()
            _raise_deferred_signal(received_signals[0])

    @property
    def run(self) -> int:
        """The number of the meter's run in the store."""
        return self._session.record.run

    @property
    def result(self) -> Result:
        """The run's result, as `jjswitch show` reports it."""
        with Reader(self._config.data_directory) as reader:
            return MeterResult(**dict(reader.read_result(self.run)))

    @property
    def points(self) -> list[MeasuredPoint]:
        """The points measured so far. A later point can revise an earlier one, or add a warning."""
        return [self._build_measured_point(row.point) for row in self._session.record.rows]

    def measure(
        self, at: Mapping[Any, float] | None = None, **tables: Any
    ) -> MeasuredPoint | BothPolarities:
        """Measure one curve, or with the polarity "both" two, and return the point.

        `at` holds the point's coordinates, keyed by up to 16 names or QCoDeS parameters, with the
        fastest-changing one last. `tables` are a job's `pulse`, `search`, `design` and `stop`, for
        this call only. A point with no curve has no estimate, and gives its reason. The output is
        turned off before any exception is raised.
        """
        points = self._run_exclusively(lambda: self._measure_points(at, tables))
        return BothPolarities(*points) if len(points) == 2 else points[0]

    def check(self, *, fire: bool = False, heating: bool = False) -> CheckReport:
        """Test the bench as `jjswitch check` does, and leave the output off. See the result's `ok`.

        Pulses are fired only with `fire`, which tests the wiring, or `heating`. None is stored.
        """
        session = self._session
        report = self._run_exclusively(
            lambda: self._call_session(lambda: session.check_bench(fire=fire, heating=heating))
        )
        self._progress.show_final_line("")
        return report.attach_text(self._config, "fire=True")

    def qcodes_parameter(
        self, at: Sequence[Any] = (), *, name: str | None = None, **tables: Any
    ) -> Any:
        """Return a QCoDeS parameter that measures on each `get`, but never for a snapshot.

        It gives `midpoint`, `midpoint_error`, `width` and `width_error` in volts, or NaN for no
        curve, and the flag `warned`. With both polarities it gives them twice, after `positive_`
        and `negative_`. `close` writes the values that later points revised into the database.
        `at` lists the parameters that you sweep, the fastest last. `tables` are as for `measure`.
        `name` precedes each result's name, as in `fast_midpoint`. Without it, a second parameter
        gives `curve2_midpoint` and so on.
        """
        from .parameter import SwitchingCurve
        from .qcodes_revisions import RevisionWriter

        revisions = RevisionWriter(self._session.record)
        self._exit_stack.callback(revisions.write_final_values)
        is_pair = len(self._build_job_config(convert_to_builtin(tables)).pulse.pulses) == 2
        return SwitchingCurve(
            lambda setpoint: self._run_exclusively(lambda: self._measure_points(setpoint, tables)),
            at,
            name,
            polarity_prefixes=["positive_", "negative_"] if is_pair else [""],
            metadata={
                "run": self.run,
                "data": str(self._config.data_directory),
                "job": convert_to_builtin(tables),
                "simulated": self._session.record.is_simulated,
            },
            is_meter_open=lambda: not self._is_closed,
            record_result=revisions.record_result,
        )

    def to_dataframe(self) -> "DataFrame":
        """Return a row for each point so far: its coordinates, numbers, errors and warnings."""
        return load(self.run, self._config.data_directory).to_dataframe()

    def plot(
        self,
        output: str | Path | None = None,
        *,
        title: str | None = None,
        against: str | Sequence[str] = (),
        overwrite: bool = False,
    ) -> "Figure":
        """Return the figure of all points so far, and write it to `output` if that is given.

        `against` names the one or two coordinates to draw, if there are more. `overwrite`
        allows replacing a file that jjswitch did not write.
        """
        return load(self.run, self._config.data_directory).plot(
            output, title=title, against=against, overwrite=overwrite
        )

    def close(self) -> None:
        """Turn the output off and end the run. Raises DaemonError if it may still be on."""
        self._end_run(StopKind.CLOSE, "it was closed")

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        error_type: type[BaseException] | None,
        error: BaseException | None,
        _: TracebackType | None,
    ) -> None:
        if error_type is None:
            return self.close()
        try:
            self._end_run(StopKind.SHUTDOWN, f"the meter was closed by {error_type.__name__}")
        except DaemonError as close_error:  # The user's exception takes precedence.
            if error:
                error.add_note(str(close_error))

    def _end_run(self, kind: StopKind, reason: str) -> None:
        """End the run with a stop request of `kind`. A repeated call retries the output off."""
        if was_closed := self._is_closed:
            self._output.disable(retry=False)
        else:
            with handle_stop_signals(
                (received_signals := list[str]()).append, self._request_shutdown
            ):
                if kind is StopKind.SHUTDOWN or not self._session.is_ending:
                    self._output.stop_requests.set_request(kind, reason)
                while not wait([self._daemon_future], _POLL_INTERVAL_SECONDS).done:
                    pass
                self._is_closed = True
            self._exit_stack.close()
            if received_signals:
                _raise_deferred_signal(received_signals[0], self._output.alarm)
        if self._output.alarm:
            raise DaemonError(self._output.alarm)  # `close` stays registered, to retry at exit.
        atexit.unregister(self.close)
        if not was_closed:
            self._daemon_future.result()

    def _run_exclusively(self, work: Callable[[], Value]) -> Value:
        """Call `work` under the measurement lock. Any exception turns the output off."""
        if self._measurement_lock.locked():
            raise DaemonError("the meter is measuring already, in another thread")
        with self._measurement_lock:
            try:
                return work()
            except BaseException as error:  # It may also arrive before or after the measurement.
                self._disable_output(error)
                if alarm := self._output.alarm:
                    error.add_note(alarm)
                raise

    def _measure_points(self, at: Any, tables: Mapping[str, Any]) -> list[MeasuredPoint]:
        """Measure, and return the new points. Of two polarities, the positive one comes first."""
        job = convert_to_builtin(
            {**tables, **({} if at is None else {"at": self._name_coordinates(at)})}
        )
        config = self._build_job_config(job)
        points = self._call_session(lambda: self._session.measure_points(config, job))
        self._progress.show_final_line(
            format_point_line(points[-1], self._config.generator.bias_resistance)
        )
        for point in points:
            if point.outcome != "completed":
                log.warning("Point %d %s: %s", point.point, point.outcome, point.reason)
        return sorted(
            map(self._build_measured_point, points), key=lambda point: -point.at.get(POLARITY, 1)
        )

    def _name_coordinates(self, at: Any) -> Any:
        """Return `at` with each QCoDeS parameter replaced by its full name, and record its unit."""
        if not isinstance(at, Mapping):
            return at  # The config's validation rejects it.
        names: list[Any] = [getattr(key, "full_name", key) for key in at]
        if not all(isinstance(name, str) for name in names) or len({*names}) < len(names):
            raise InputError(f"at: expected different names or QCoDeS parameters: {names!r:.80}")
        for name, key in zip(names, at, strict=True):
            if unit := getattr(key, "unit", ""):
                self._session.units[name] = unit
        return dict(zip(names, at.values(), strict=True))

    def _build_job_config(self, job: Mapping[str, Any]) -> Config:
        if "sweep" in job:
            raise InputError(
                "sweep: a meter measures one point a call. Loop, and give each its `at`"
            )
        config = apply_job(self._config, job)
        self._session.runner.hardware.validate_pulses(config)
        return config

    def _call_session(self, work: Callable[[], Coroutine[Any, Any, Value | LoopExit]]) -> Value:
        """Run `work` in the session. A signal turns the output off before it has its effect."""
        if self._output.stop_requests.get_request(StopKind.INTERRUPT):
            self._clear_interrupt()
        with handle_stop_signals((received_signals := list[str]()).append, self._request_interrupt):
            try:
                result = self._wait_for_session(work, received_signals)
            except BaseException as error:
                self._disable_output(error)
                self._clear_interrupt()
                if not received_signals:
                    raise
        if received_signals:
            _raise_deferred_signal(received_signals[0])
        return result

    def _wait_for_session(
        self, work: Callable[[], Coroutine[Any, Any, Value | LoopExit]], received_signals: list[str]
    ) -> Value:
        """Run `work` in the session's event loop, and show the progress until it returns."""
        self._require_open()
        call = asyncio.run_coroutine_threadsafe(work(), self._session.event_loop)
        while not wait([call, self._daemon_future], _POLL_INTERVAL_SECONDS, "FIRST_COMPLETED").done:
            if received_signals:  # The call may be blocked on the disk.
                raise KeyboardInterrupt
            self._progress.show_state(self._state)
        if not call.done() or call.cancelled():
            self._require_open()
        if isinstance(result := call.result(), LoopExit):
            raise _build_error(result)
        return result

    def _require_open(self) -> None:
        if request := self._session.end_request:
            prefix = "aborted " if request.kind is StopKind.ABORT else ""
            raise DaemonError(
                f"run {self.run} has ended: {prefix}{request.reason}. Open a new Meter to continue"
            )

    def _request_interrupt(self, cause: str) -> None:
        self._output.stop_requests.set_request(StopKind.INTERRUPT, f"stopped by {cause}")

    def _request_shutdown(self, cause: str) -> None:
        self._output.stop_requests.set_request(StopKind.SHUTDOWN, f"stopped by {cause}")

    def _disable_output(self, error: BaseException) -> None:
        self._request_interrupt(type(error).__name__)
        self._output.disable(retry=not self._output.alarm)

    def _clear_interrupt(self) -> None:
        """Return when an interrupted point is stored, and the meter is ready for another."""
        session = self._session
        if session.is_ending or self._daemon_future.done():
            wait([self._daemon_future], STORE_TIMEOUT_SECONDS)
            return
        call = asyncio.run_coroutine_threadsafe(session.clear_interrupt(), session.event_loop)
        if not wait([call, self._daemon_future], STORE_TIMEOUT_SECONDS, "FIRST_COMPLETED").done:
            self._output.stop_requests.set_request(StopKind.SHUTDOWN, "the store did not answer")

    async def _run_session(self, runner: Runner) -> None:
        runner.hardware.validate_pulses(runner.config)
        session = await Session.from_runner(runner)
        self._session_future.set_result(session)
        await session.handle_requests()

    def _record_state(self, message: PublishedMessage) -> None:
        if isinstance(message, StateMessage):
            self._state = message

    def _build_measured_point(self, point: Point) -> MeasuredPoint:
        config = self._config
        return MeasuredPoint.from_point(
            point, self.run, config.data_directory, config.generator.bias_resistance
        )


def _build_meter_config(
    config: Any, settings: Any, bench: Bench | None, generator: object
) -> Config:
    if isinstance(config, Mapping):
        tables, config_directory = build_tables(config), Path.cwd()
    elif isinstance(config, str | os.PathLike):
        path = Path(config).expanduser()
        tables, config_directory = read_tables(path), path.resolve().parent
    else:
        raise InputError(f"config: expected a file's name or a dict of tables, not {config!r:.60}")
    if isinstance(settings, Mapping):
        overrides = build_tables(settings)
    elif isinstance(settings, list | tuple) and all(isinstance(item, str) for item in settings):
        overrides = parse_settings(settings)
    else:
        raise InputError('set: expected keys and values, as in {"stop.information": 400}')
    overrides["sweep"] = None  # The user's own loop replaces the config's sweep.
    if generator is not None:
        if bench is not None:
            raise InputError("give bench or generator, but not both")
        overrides = merge_tables(overrides, _build_generator_overrides(generator))
    if bench is not None:
        if not isinstance(bench, Bench):
            raise InputError(f"bench: expected an object of a subclass of Bench, not {bench!r:.60}")
        _raise_if_detector_unused(merge_tables(tables, overrides).get("counter"))
        class_reference = f"{type(bench).__module__}:{type(bench).__name__}"
        tables.pop("bench", None)
        overrides = merge_tables(
            overrides, build_tables(dict.fromkeys(list_keys_replaced_by_bench(Config)))
        )
        overrides["bench"] = {"python": class_reference}
    return make_config(tables, config_directory, overrides)


def _build_generator_overrides(generator: object) -> dict[str, Any]:
    """Return the tables that replace the config's generator by the object `generator`."""
    try:
        validate_generator(generator)
    except TypeError as error:
        raise InputError(f"generator: {error}") from None
    class_reference = f"{type(generator).__module__}:{type(generator).__name__}"
    removed_keys = dict.fromkeys(("model", "resource", "options"))
    return {"bench": None, "generator": {**removed_keys, "python": class_reference}}


def _raise_if_detector_unused(counter: Any) -> None:
    """Raise InputError if [counter], which a bench replaces, has a delay or a trace detector."""
    if not isinstance(counter, dict):
        return
    try:
        has_delay = parse_quantity(counter.get("delay") or 0, "s") != 0
    except ValueError:
        has_delay = True
    if has_delay or str(counter.get("model") or None).lower() in TRACE_DETECTORS:
        raise InputError(
            "a bench detects the switches and subtracts their delay itself, so counter.model and "
            'counter.delay would not be used. Remove [counter], or give set={"counter": None}'
        )


def _build_error(loop_exit: LoopExit) -> BaseException:
    """Return the exception for `loop_exit`. One from the user's own code is returned unchanged."""
    error = loop_exit.error
    if isinstance(error, UserCodeExitError) and error.__cause__:
        return error.__cause__
    if error and not isinstance(error, BenchError):
        return error
    daemon_error = DaemonError(
        f"the point was {loop_exit.outcome}: {loop_exit.reason}" if not error else loop_exit.reason
    )
    daemon_error.__cause__ = error
    return daemon_error


def _raise_deferred_signal(signal_name: str, alarm: str = "") -> None:
    """Give a deferred signal its usual effect. Outside the main thread, raise KeyboardInterrupt."""
    try:
        if is_main_thread():
            signal.raise_signal(signal.Signals[signal_name])
        raise KeyboardInterrupt  # Even if the user's handler returns, there is no result to return.
    except BaseException as error:
        if alarm:
            error.add_note(alarm)
        raise
