"""Converts the measuring loop's events to messages on the status stream."""

from typing import Any

from jjswitch.daemon.engine.loop import Listener
from jjswitch.daemon.engine.run_record import RunRecord
from jjswitch.daemon.wire.messages import BurstMessage, PointMessage, StageMessage
from jjswitch.records.models import Point, SweepAxis
from jjswitch.records.store import BurstRow

from .state_publisher import StatePublisher


class RunView(Listener):
    """Publishes the state, bursts, stages and points of the run in `record`.

    `sweep` is None for a run of a single curve.
    """

    def __init__(
        self, state_publisher: StatePublisher, record: RunRecord, sweep: SweepAxis | None
    ) -> None:
        self.sweep = sweep
        self._state_publisher, self._record, self._run_name = (
            state_publisher,
            record,
            record.config.name,
        )
        self._progress = self._progress_start_time = 0.0
        self._point_fields: dict[str, Any] = {}
        """The state message's fields that describe the latest point."""

    def restart_progress(self) -> None:
        """Reset the progress to 0. A meter does so for each call, as its point count is unknown."""
        self._progress, self._progress_start_time = 0.0, self._record.elapsed

    def on_activity(self, state: str = "", detail: str = "") -> None:
        """Publish the state. An empty `state` selects "searching" or "measuring"."""
        record, eta = self._record, self.estimate_time_left()
        if eta is not None and (elapsed := record.elapsed - self._progress_start_time) + eta > 0:
            self._progress = max(self._progress, elapsed / (elapsed + eta))
        warnings, is_searching = record.warnings, False
        if attempt := record.attempt:
            report, progress = attempt.planner.report, attempt.planner.progress
            is_searching = progress.searching
            self._point_fields = {
                "estimate": report.estimate,
                "distribution": report.distribution,
                "histogram": report.histogram,
                "next_heights": progress.next_heights,
                "stage_size": progress.stage_size,
                "point": attempt.point_index if self.sweep else None,
                "value": attempt.setpoint.value if self.sweep else None,
                "at": attempt.setpoint.at,
            }
            # In a sweep, a curve's warnings are published once, in its point message.
            warnings += [] if self.sweep else report.warnings
        elif record.rows and not self.sweep:
            warnings += record.rows[0].point.warnings
        self._state_publisher.update_state(
            state=state or ("searching" if is_searching else "measuring"),
            detail=detail,
            run=record.run,
            name=self._run_name,
            warnings=warnings,
            pulses=record.pulse_count,
            stages=record.stage_count,
            instrument_time=record.elapsed,
            progress=self._progress,
            eta=eta,
            bias_resistance=record.config.generator.bias_resistance,
            sweep=self.sweep,
            **self._point_fields,
        )

    def on_burst(self, burst: BurstRow, ended_stage: bool) -> None:
        record, fields = self._record, burst._asdict()
        self._state_publisher.publish_message(BurstMessage, run=record.run, **fields)
        if ended_stage and record.attempt:
            totals = {"pulses": record.pulse_count, "estimate": record.attempt.planner.estimate}
            self._state_publisher.publish_message(StageMessage, run=record.run, **fields | totals)

    def on_point(self, point: Point) -> None:
        if self.sweep:
            self._state_publisher.publish_message(PointMessage, run=self._record.run, **dict(point))

    def estimate_time_left(self) -> float | None:
        """Return the estimated seconds of instrument time left in the run, or None if unknown."""
        record, pending_count = self._record, len(self._record.pending_setpoints)
        point_time_left = record.attempt.planner.progress.time_left if record.attempt else 0.0
        if not record.rows:
            if point_time_left is None:
                return None
            # Each pending point is assumed to take as long as the first.
            return point_time_left + pending_count * (record.elapsed + point_time_left)
        last_point = record.rows[-1].point
        last_end_time = last_point.began + last_point.instrument_time
        mean_point_time = last_end_time / len(record.rows)
        if point_time_left is None:
            point_time_left = max(mean_point_time - (record.elapsed - last_end_time), 0)
        return point_time_left + pending_count * mean_point_time
