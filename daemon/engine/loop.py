"""The measuring loop: it asks the planner for a burst, sets the bench up, fires and stores it.

A burst is a series of shots at one height. A point is one switching curve of a run.
"""

import logging
from typing import NamedTuple

from jjswitch.daemon.hardware.bench_executor import CallCancelledError
from jjswitch.daemon.hardware.hardware import Hardware
from jjswitch.daemon.hardware.output import describe_error
from jjswitch.daemon.hardware.stop_requests import StopKind
from jjswitch.design import Request
from jjswitch.drivers import BenchError, BenchFault, StopRequestedError
from jjswitch.drivers.errors import AmbiguousBurstError
from jjswitch.records.errors import DaemonError
from jjswitch.records.models import Outcome, Point
from jjswitch.records.store import BurstRow, EventKind, StoreError

from .attempt import Attempt
from .periods import is_same_width, replace_period
from .positioner import Positioner
from .run_record import RunRecord

log = logging.getLogger("jjswitch")

# The run fails if a source leaves its setpoint during this many attempts at one point.
_MAX_ATTEMPTS = 3


class LoopExit(NamedTuple):
    """Why the loop stopped before its points were measured."""

    outcome: Outcome
    reason: str
    error: Exception | None = None


class Listener:
    """Receives the loop's events, in the loop's thread. This base class ignores them."""

    def on_activity(self, state: str = "", detail: str = "") -> None:
        """Called when the activity changes. An empty `state` means searching or measuring."""

    def on_burst(self, burst: BurstRow, ended_stage: bool) -> None:
        """Called after `burst` has been stored."""

    def on_point(self, point: Point) -> None:
        """Called after `point` has ended."""


class MeasuringLoop:
    """Works in short blocking steps, and checks the stop requests before each.

    Once `exit` is set, the output is off. After the last point it stays connected, for reuse.
    """

    def __init__(self, hardware: Hardware, record: RunRecord, listener: Listener) -> None:
        self.exit: LoopExit | None = None
        self.is_paused = False
        self.dead_point_count = 0
        """The number of consecutive points, up to the latest, that never switched."""
        self._hardware, self._record = hardware, record
        self._stop_requests, self._listener = hardware.output.stop_requests, listener
        self._positioner = Positioner(record.config, hardware)
        self._is_connected = False
        self._last_update_time: float | None = None  # It is None while the run's clock is stopped.
        self._overhead_time = 0.0  # The seconds of set-up and recovery since the last burst.
        self._fault_count = 0  # The number of faults since the last burst.
        self._backoff_time = 0.0  # The seconds that remain to wait before the next retry.
        self._restart_count = 0  # The restarts of this point because a source left its setpoint.
        # The height at which to fire again after an ambiguous count: `Guard.is_count_ambiguous`.
        self._repeat_height: float | None = None
        if record.attempt:
            self._positioner.set_target(record.attempt.setpoint)

    @property
    def has_work(self) -> bool:
        return not self.exit and bool(self._record.attempt or self._record.pending_setpoints)

    def step(self) -> None:
        """Do the next step of the run. An error is not raised, but stored in `exit`."""
        if self._last_update_time is None:
            self._last_update_time = self._hardware.clock.now()
        try:
            try:
                self._dispatch_step()
            except StopRequestedError:
                pass  # The next step finds the stop request, or connects again.
            except BenchFault as fault:
                self._recover_from_fault(fault)
        except Exception as error:
            if not isinstance(error, BenchError | DaemonError):
                log.exception("Run %d met an unexpected error", self._record.run)
            outcome: Outcome = "interrupted" if isinstance(error, StoreError) else "failed"
            self._exit_loop(LoopExit(outcome, describe_error(error), error))
        if self.is_paused or not self.has_work:
            self._last_update_time = None

    def _dispatch_step(self) -> None:
        request, record = self._stop_requests.pending, self._record
        if request and request.kind is StopKind.PAUSE:
            self._pause_run(request.reason)
        elif request:
            outcome: Outcome = "aborted" if request.kind is StopKind.ABORT else "interrupted"
            self._exit_loop(LoopExit(outcome, request.reason))
        elif record.attempt:
            self.is_paused = False
            self._advance_point(record.select_attempt())
        else:
            self.is_paused = False
            self._positioner.set_target(record.begin_point().setpoint)
            self._listener.on_activity()

    def _advance_point(self, attempt: Attempt) -> None:
        hardware, positioner = self._hardware, self._positioner
        if self._backoff_time:
            self._backoff_time = hardware.wait(self._backoff_time)
            self._overhead_time += self._update_elapsed_time()
        elif not (self._is_connected and hardware.output.is_connected):
            self._connect_hardware(attempt)
            self._overhead_time += self._update_elapsed_time()
        elif activity := positioner.activity:
            self._listener.on_activity(detail=activity)
            positioner.step()
            self._record.readings = positioner.readings
            self._update_elapsed_time()
        elif request := attempt.planner.ask():
            if hardware.output.pulse == replace_period(attempt.setpoint.pulse, request.period):
                self._fire_burst(attempt, request)
            else:
                self._set_up_pulse(attempt, request.period)
                self._overhead_time += self._update_elapsed_time()
        elif self._verify_sources(attempt):
            self._end_point(attempt)

    def _connect_hardware(self, attempt: Attempt) -> None:
        if not self._fault_count:
            self._listener.on_activity()
        hardware, self._is_connected = self._hardware, False
        identities = hardware.connect(with_sources=self._positioner.has_sources)
        self._record.record_instruments(identities, simulated=bool(hardware.bench.simulated))
        self._verify_sources(attempt)
        self._is_connected = True

    def _set_up_pulse(self, attempt: Attempt, period: float | None) -> None:
        """If the bench cannot make the pulse with a requested `period`, the planner is told."""
        output = self._hardware.output
        try:
            output.set_up(replace_period(attempt.setpoint.pulse, period))
        except (StopRequestedError, BenchFault):
            raise
        except Exception as error:
            if not (period and attempt.planner.state.can_reject(period)):
                raise
            self._reject_period(attempt, period, describe_error(error))
            return
        previous_pulse, actual_pulse = attempt.actual_pulse, output.actual_pulse
        if not (period and previous_pulse and actual_pulse):
            return
        can_reject = attempt.planner.state.can_reject(period)
        if can_reject and not is_same_width(actual_pulse.width, previous_pulse.width):
            self._reject_period(attempt, period, f"the pulse's width is {actual_pulse.width:g} s")

    def _reject_period(self, attempt: Attempt, period: float, reason: str) -> None:
        log.warning("Run %d cannot use a period of %g s: %s", self._record.run, period, reason)
        self._hardware.release()
        attempt.planner.reject_period(period)

    def _fire_burst(self, attempt: Attempt, request: Request) -> None:
        output = self._hardware.output
        self._listener.on_activity()
        if (request.period or attempt.setpoint.pulse.period) == attempt.planner.plan.period:
            attempt.actual_pulse = output.actual_pulse
        if self._repeat_height is not None:
            request = request._replace(height=self._repeat_height)
        shot_kind = (
            "ramps to" if output.actual_pulse and output.actual_pulse.is_ramp else "pulses of"
        )
        description = f"a burst of {request.pulses} {shot_kind} {request.height:.9g} V"
        try:
            burst_result = output.fire(request.height, request.pulses)
        except CallCancelledError:
            self._record.add_event(
                EventKind.CANCELLED,
                f"{description} was cancelled by a stop request",
                request.pulses * output.may_have_triggered,
            )
            raise
        except BenchFault as fault:
            raise _BurstDroppedError(
                f"{description} was dropped: {fault}", request.pulses * output.may_have_triggered
            ) from fault
        self._repeat_height = request.height if output.is_count_ambiguous else None
        duration, overhead_time = self._update_elapsed_time(), self._overhead_time
        self._overhead_time, self._fault_count = 0.0, 0
        burst, ended_stage = self._record.add_burst(request, burst_result, duration, overhead_time)
        try:
            self._record.save_rows()
        finally:  # The burst is stored, so it is published even if the disk is full by now.
            self._listener.on_burst(burst, ended_stage)
        self._listener.on_activity()

    def _verify_sources(self, attempt: Attempt) -> bool:
        """Return whether the sources are on target. If not, all the point's bursts are invalid."""
        missed_targets = self._positioner.find_missed_targets()
        for error_message in self._positioner.read_unswept_sources():
            log.warning("Run %d: %s", self._record.run, error_message)
            self._record.add_event(EventKind.UNREAD, error_message)
        self._record.readings = self._positioner.readings
        if missed_targets and self._record.has_unfinished_bursts:
            log.warning("A source has left its setpoint, so point %d restarts", attempt.point_index)
            self._record.restart_point(f"the source had left {missed_targets}")
            self._restart_count += 1
            if self._restart_count == _MAX_ATTEMPTS:
                raise BenchError(
                    f"the source keeps leaving its setpoint ({missed_targets}). Check the source, "
                    "and sweep.tolerance"
                )
        return not missed_targets

    def _end_point(self, attempt: Attempt) -> None:
        record, self._restart_count, self._repeat_height = self._record, 0, None
        point = record.end_point()
        self._listener.on_point(point)
        self.dead_point_count = (
            self.dead_point_count + 1 if attempt.planner.progress.never_switched else 0
        )
        sweep = record.config.sweep
        if sweep and record.pending_setpoints and self.dead_point_count > sweep.max_dead_points:
            record.begin_point()  # The run can then be resumed at this point.
            raise BenchError(
                f"{self.dead_point_count} points in a row have no curve, more than "
                f"sweep.max_dead_points allows: {point.reason}"
            )

    def _recover_from_fault(self, fault: BenchFault) -> None:
        recovery = self._record.config.recovery
        self._fault_count += 1
        lost_pulses = fault.lost_pulses if isinstance(fault, _BurstDroppedError) else 0
        if (
            isinstance(fault.__cause__, AmbiguousBurstError)
            and self._fault_count <= recovery.retries
        ):
            log.info("Run %d: %s", self._record.run, fault)
            self._record.add_event(EventKind.REPEATED, str(fault), lost_pulses)
            self._hardware.output.pulse = None  # The bench needs a new set-up after a lost burst.
            return
        log.warning("Run %d: %s", self._record.run, fault)
        self._listener.on_activity("recovering", str(fault))
        self._hardware.release(retry=False)
        self._record.add_event(
            EventKind.DROPPED if isinstance(fault, _BurstDroppedError) else EventKind.FAULT,
            str(fault),
            lost_pulses,
        )
        if self._fault_count > recovery.retries:
            raise BenchError(f"gave up after {recovery.retries} retries: {fault}")
        backoff_factor = 2.0 ** min(self._fault_count - 1, 30)
        self._backoff_time = min(recovery.first_wait * backoff_factor, recovery.longest_wait)

    def _pause_run(self, reason: str) -> None:
        if not self.is_paused:
            self._overhead_time += self._update_elapsed_time()
            self._hardware.release()
            self._record.prepare_for_pause()
            self._record.add_event(EventKind.PAUSED, reason)
            self.is_paused, self._fault_count, self._backoff_time = True, 0, 0.0
        self._listener.on_activity("paused", reason)

    def _exit_loop(self, loop_exit: LoopExit) -> None:
        self._update_elapsed_time()
        self._hardware.release()
        self.exit, self.is_paused = loop_exit, False
        self._overhead_time, self._fault_count, self._backoff_time = 0.0, 0, 0.0

    def _update_elapsed_time(self) -> float:
        """Add the time since the last update to the run's elapsed time, and return it."""
        now = self._hardware.clock.now()
        interval = 0.0 if self._last_update_time is None else now - self._last_update_time
        self._last_update_time = now
        self._record.elapsed += interval
        return interval


class _BurstDroppedError(BenchFault):
    """A fault during a burst, whose result is lost. `lost_pulses` shots may have been fired."""

    def __init__(self, message: str, lost_pulses: int) -> None:
        super().__init__(message)
        self.lost_pulses = lost_pulses
