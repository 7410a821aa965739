"""The part of a meter that runs in the daemon's event loop, and owns the meter's run."""

import asyncio
from collections.abc import Mapping
from typing import Any

from jjswitch.daemon.check import CheckReport, run_bench_checks
from jjswitch.daemon.config import Config
from jjswitch.daemon.engine.loop import LoopExit, MeasuringLoop
from jjswitch.daemon.engine.run_record import RunRecord
from jjswitch.daemon.engine.runs import begin_run, determine_outcome
from jjswitch.daemon.hardware.stop_requests import StopKind, StopRequest
from jjswitch.daemon.service.run_view import RunView
from jjswitch.daemon.service.runner import Runner
from jjswitch.records.models import METER_PARAMETER, Outcome, Point, SweepAxis
from jjswitch.records.store import StoreError

_EMPTY_SWEEP_AXIS = SweepAxis(parameter=METER_PARAMETER, unit="", count=0, name="")


class Session:
    """One run, to which each call of `measure` adds points."""

    def __init__(self, runner: Runner, record: RunRecord) -> None:
        self.runner, self.record = runner, record
        self.event_loop = asyncio.get_running_loop()
        self.units: dict[str, str] = {}
        """The unit of each coordinate that is a QCoDeS parameter, by the coordinate's name."""
        self._view = RunView(runner.state_publisher, record, _EMPTY_SWEEP_AXIS)
        self._measuring_loop = MeasuringLoop(runner.hardware, record, self._view)
        self._lock = asyncio.Lock()
        self._values_by_coordinate: dict[str, set[float]] = {}

    @classmethod
    async def from_runner(cls, runner: Runner) -> "Session":
        """Connect to the instruments, store a new run, and return its session."""
        await runner.start_up()
        store, config, hardware = runner.store, runner.config, runner.hardware
        record = await runner.call_in_run_thread(
            lambda: begin_run(store, config, hardware, runner.identities, sweep=_EMPTY_SWEEP_AXIS)
        )
        runner.state_publisher.update_state(last_run=record.run - 1 or None)
        await runner.count_queued_jobs()
        return cls(runner, record)

    @property
    def is_ending(self) -> bool:
        return self.end_request is not None

    @property
    def end_request(self) -> StopRequest | None:
        """The pending request that ends the whole run, and not only its current point."""
        kinds = StopKind.ABORT, StopKind.CLOSE, StopKind.SHUTDOWN
        return self.runner.stop_requests.get_request(*kinds)

    async def handle_requests(self) -> None:
        """Apply the stop requests that arrive between points, until one ends the run."""
        runner = self.runner
        while True:
            async with self._lock:
                if request := self.end_request:
                    return await self._end_run(request)
                if pause := runner.stop_requests.get_request(StopKind.PAUSE):
                    await runner.release_hardware()
                    self._view.on_activity("paused", pause.reason)
                else:
                    self._view.on_activity(detail="the meter waits for its next point")
            await runner.wait_for_wakeup()

    async def measure_points(
        self, config: Config, job: Mapping[str, Any]
    ) -> list[Point] | LoopExit:
        """Return the new points, or a LoopExit, after which the output is off."""
        runner, record, loop = self.runner, self.record, self._measuring_loop
        async with self._lock:
            if request := self.end_request:
                return LoopExit("interrupted", request.reason)
            row_count, loop.exit = len(record.rows), None
            try:
                await runner.call_in_run_thread(self._add_points, config, job)
                await runner.run_loop(loop)
                if loop_exit := loop.exit:
                    await runner.call_in_run_thread(self._interrupt_point, loop_exit)
            except Exception as error:
                await runner.release_hardware()
                loop_exit = LoopExit("interrupted", str(error), error)
            finally:
                record.pending_setpoints.clear()
                runner.wake_event_loop()
        return loop_exit or [row.point for row in record.rows[row_count:]]

    async def check_bench(self, *, fire: bool, heating: bool) -> CheckReport:
        runner = self.runner
        async with self._lock:
            self._view.on_activity(detail="checking the bench")
            try:
                return await runner.call_in_run_thread(
                    lambda: run_bench_checks(
                        runner.hardware, runner.config, fire=fire, heating=heating
                    )
                )
            finally:
                runner.wake_event_loop()

    async def clear_interrupt(self) -> None:
        """Wait until the interrupted point is stored, then clear the interrupt request."""
        async with self._lock:
            if not self.is_ending:
                self.runner.stop_requests.clear_request(StopKind.INTERRUPT)

    def _add_points(self, config: Config, job: Mapping[str, Any]) -> None:
        """Add the setpoints of one `measure` call to the run, and store the extended axes."""
        record = self.record
        record.add_points(config, job)
        if record.pending_setpoints[-1].pulse == self.runner.hardware.output.pulse:
            # Begin with the polarity that the generator is set to.
            record.pending_setpoints.reverse()
        if simulation := self.runner.hardware.simulation:
            simulation.set_coordinates(config.at)
        for setpoint in record.pending_setpoints:
            for name, value in setpoint.at.items():
                self._values_by_coordinate.setdefault(name, set()).add(value)
        axes = [
            self._build_axis(name, len(values))
            for name, values in self._values_by_coordinate.items()
        ]
        name = next(reversed(config.at or record.pending_setpoints[0].at), "")
        self._view.sweep = self._build_axis(name, len(record.rows) + len(record.pending_setpoints))
        self._view.restart_progress()
        self.runner.store.set_axes(record.run, self._view.sweep, axes)

    def _build_axis(self, name: str, count: int) -> SweepAxis:
        return SweepAxis(
            parameter=METER_PARAMETER, unit=self.units.get(name, ""), count=count, name=name
        )

    def _interrupt_point(self, loop_exit: LoopExit) -> None:
        record = self.record
        row_count = len(record.rows)
        if len(record.unfinished_attempts) == 1 and not (
            record.has_unfinished_bursts or loop_exit.error
        ):
            record.attempt = None  # No pulse was fired, so the point is not stored.
        elif record.attempt:
            record.abandon_point(
                "aborted" if loop_exit.outcome == "aborted" else "interrupted", loop_exit.reason
            )
        for row in record.rows[row_count:]:
            self._view.on_point(row.point)

    async def _end_run(self, request: StopRequest) -> None:
        runner = self.runner
        await runner.release_hardware()
        # With the interrupt cleared, the last write waits for another program's lock.
        runner.stop_requests.clear_request(StopKind.INTERRUPT)
        outcome: Outcome = "aborted" if request.kind is StopKind.ABORT else "interrupted"
        reason = request.reason
        if request.kind is StopKind.CLOSE:
            outcome, reason = determine_outcome(self.record, is_sweep=True)
        result, is_stored = await runner.finish_run(self.record, outcome, reason)
        if not is_stored:
            raise StoreError(result.reason)
