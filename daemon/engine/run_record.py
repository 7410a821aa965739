"""The state of a run: its finished, current and pending points. It calls no instrument.

A point is one switching curve. A burst is a series of shots at one height, and a stage is a group
of bursts that the planner chooses together. The two polarities of a pair can be measured in turns.
"""

import logging
import math
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jjswitch import design
from jjswitch.daemon.config import Config, SweepSetpoint
from jjswitch.daemon.hardware.benches import build_range_warning
from jjswitch.design.model.coordinates import POLARITY
from jjswitch.design.planning.period_planner import PeriodPlanner
from jjswitch.design.planning.period_state import PeriodState
from jjswitch.design.planning.protocol import Report, Restart
from jjswitch.design.planning.sweep.series import Series
from jjswitch.drivers import Bench, BurstResult
from jjswitch.records.models import Caution, Outcome, Point
from jjswitch.records.shots import Shots
from jjswitch.records.store import BurstRow, Event, PointRow

from . import pairs
from .attempt import Attempt, get_trace_warnings, rebuild_report
from .finished_points import FinishedPoints
from .journal import Journal
from .periods import build_period_finder
from .plans import build_plan

log = logging.getLogger("jjswitch")

# Event kind: (warning code, message with a placeholder for the number of events).
_EVENT_WARNINGS = {
    "dropped": ("faults", "Bursts dropped because of instrument faults: {}. None was fitted."),
    "identity": ("instrument", "Changes of an instrument's identity during the run: {}."),
    "source": ("source", "Points restarted because the source had left its setpoint: {}."),
    "unread": ("unread", "Sources that were not swept, and whose position is not known: {}."),
}


class RunRecord:
    """Gives each point a planner, and writes each burst and point to the journal.

    A run of a single curve has one point.
    """

    def __init__(
        self,
        run: int,
        config: Config,
        bench: Bench,
        journal: Journal,
        *,
        live_estimate: bool = True,
    ) -> None:
        """Only the limits and trace warnings of `bench` are read. See `Plan.live_estimate`."""
        self._live_estimate = live_estimate
        self.run, self.config = run, config
        self.elapsed = 0.0
        self.pulse_count = self.stage_count = self.burst_count = 0
        self._finished_points = FinishedPoints()
        self.rows = self._finished_points.rows
        """The points that have ended."""
        self.pending_setpoints: deque[SweepSetpoint] = deque()
        """The setpoints of the points after the current one."""
        self.attempt: Attempt | None = None
        """The measurement of the current point; None between points."""
        self._partner: Attempt | None = None  # The other polarity, which waits for its turn.
        self.readings: dict[str, float] = {}
        """The sources' readings at the current point, by name."""
        self.identities: dict[str, str] = {}
        self.is_simulated = False
        self.event_counts: Counter[str] = Counter()
        self.changed_keys: list[str] = []
        """The instrument keys of the config that changed when the run was resumed."""
        self._bench, self._journal, self._series = bench, journal, Series()
        self._job: Mapping[str, Any] | None = None
        self._unsaved_rows: dict[int, PointRow] = {}
        self._period_states: dict[float, PeriodState] = {}  # By configured period.
        self._lowest_midpoint = math.inf

    def add_points(self, config: Config, job: Mapping[str, Any] | None = None) -> None:
        """Queue the points of `config`. `job`, a meter's config tables, is stored with each."""
        self.config, self._job = config, job
        self.pending_setpoints.extend(config.list_setpoints())

    def restore(
        self,
        points: Sequence[PointRow],
        bursts: Sequence[BurstRow],
        read_shots: Callable[[int], Mapping[int, Shots]],
    ) -> None:
        """Load a stored run in order to resume it. The planners' stored decisions are kept.

        Nothing is written. `read_shots` reads the shots of one point, since those of a whole map
        may not fit into memory.
        """
        bursts_by_point: defaultdict[int, list[BurstRow]] = defaultdict(list)
        for burst in bursts:
            bursts_by_point[burst.point].append(burst)
        for row in points:
            if row.point.outcome in ("completed", "failed"):
                self._restore_finished_point(row, bursts_by_point[row.point.point], read_shots)
        self.burst_count, self.pulse_count = len(bursts), sum(burst.pulses for burst in bursts)
        self.stage_count = bursts[-1].stage if bursts else 0
        unfinished_rows = {row.point.point: row for row in points[len(self.rows) :]}
        index = len(self.rows)
        if self.pending_setpoints:
            self.attempt = self._restore_attempt(
                index, unfinished_rows.get(index), bursts_by_point[index], read_shots(index)
            )
        if burst_rows := bursts_by_point[index + 1]:
            self._partner = self._restore_attempt(
                index + 1, unfinished_rows.get(index + 1), burst_rows, read_shots(index + 1)
            )

    def _restore_finished_point(
        self,
        row: PointRow,
        burst_rows: Sequence[BurstRow],
        read_shots: Callable[[int], Mapping[int, Shots]],
    ) -> None:
        setpoint, point = self.pending_setpoints.popleft(), row.point
        # Later points use the shots of pulses to test for heating, but not those of ramps.
        shots = {} if setpoint.pulse.is_ramp else read_shots(point.point)
        attempt_rows = [burst for burst in burst_rows if burst.number >= row.first_burst]
        bursts = [burst.to_burst(shots.get(burst.number)) for burst in attempt_rows]
        plan, numbers = self._build_plan(setpoint), [burst.number for burst in attempt_rows]
        state = self._get_period_state(setpoint)
        state.restore_point(plan, bursts, point.heating, has_ended=True)
        state.record_ended_point(point.point, point.heating)
        self._series.restore_point(
            plan, _get_forecast_coordinates(setpoint), bursts, rebuild_report(row, numbers)
        )
        self._finished_points.restore_row(row, numbers)
        self._update_lowest_midpoint()
        self.elapsed = max(self.elapsed, point.began + point.instrument_time)

    def _restore_attempt(
        self,
        index: int,
        row: PointRow | None,
        burst_rows: Sequence[BurstRow],
        shots: Mapping[int, Shots],
    ) -> Attempt:
        """`row` is None if the run stopped before the point was first stored."""
        setpoint, first_burst = self.pending_setpoints.popleft(), row.first_burst if row else 0
        attempt_rows = [burst for burst in burst_rows if burst.number >= first_burst]
        bursts = [burst.to_burst(shots.get(burst.number)) for burst in attempt_rows]
        self._get_period_state(setpoint).restore_point(
            self._build_plan(setpoint), bursts, row.point.heating if row else None, has_ended=False
        )
        attempt = self._build_attempt(index, setpoint, bursts, row.restarts if row else ())
        attempt.restore_bursts(burst_rows, attempt_rows)
        if row:
            attempt.actual_pulse, self.readings = row.point.pulse, row.point.read
            attempt.trace_warning = "".join(warning.message for warning in get_trace_warnings(row))
        return attempt

    def begin_point(self) -> Attempt:
        """Begin the next point, unless a pair's second point is already the current one."""
        if not self.attempt:
            self.readings = {}
            self.attempt = self._build_attempt(len(self.rows), self.pending_setpoints.popleft())
        return self.attempt

    def select_attempt(self) -> Attempt:
        """Return the attempt whose turn it is, and make it the current one."""
        attempt, pending = self._get_attempt(), self.pending_setpoints
        if partner := self._partner:
            for each_attempt in (attempt, partner):
                each_attempt.planner.adopt_period()
            if not pairs.should_switch_polarity(attempt, partner):
                return attempt
        elif pending and pairs.should_begin_partner(attempt, pending[0]):
            self._unsaved_rows[attempt.point_index] = self._build_row(attempt, "running", "")
            partner = self._build_attempt(attempt.point_index + 1, pending.popleft())
        else:
            return attempt
        partner.planner.curve_planner.timing.height = None  # A set-up precedes its next burst.
        self.attempt, self._partner = partner, attempt
        return partner

    @property
    def unfinished_attempts(self) -> list[Attempt]:
        """The current attempt and that of the other polarity, in the order of their points."""
        attempts = [attempt for attempt in (self.attempt, self._partner) if attempt]
        return sorted(attempts, key=lambda attempt: attempt.point_index)

    @property
    def has_unfinished_bursts(self) -> bool:
        return any(attempt.burst_numbers for attempt in self.unfinished_attempts)

    def add_burst(
        self, request: design.Request, result: BurstResult, duration: float, waited: float
    ) -> tuple[BurstRow, bool]:
        """Store a burst, then tell the planner. Return it, and whether it ended a stage.

        The planner's updated estimate is written with the next burst or point.
        """
        attempt = self._get_attempt()
        planner = attempt.planner
        self.save_rows()
        new_stage_count = max(request.stage - attempt.planner_stage, 0)
        row = BurstRow(
            number=self.burst_count,
            point=attempt.point_index,
            stage=self.stage_count + new_stage_count,
            kind=request.kind,
            time=self.elapsed
            - request.pulses * (request.period or attempt.setpoint.pulse.period) / 2,
            duration=duration,
            waited=waited,
            wall_time=time.time(),
            height=result.height,
            pulses=request.pulses,
            switches=result.switches,
            period=request.period,
        )
        self._journal.add_burst(self.run, row, self.elapsed, result.shots)
        attempt.add_burst(row, new_stage_count)
        attempt.trace_warning = self._bench.trace_warning or attempt.trace_warning
        self.burst_count, self.pulse_count, self.stage_count = (
            self.burst_count + 1,
            self.pulse_count + row.pulses,
            row.stage,
        )
        previous_estimate, restart_count = planner.estimate, len(planner.restarts)
        planner.tell(row.to_burst(result.shots))
        next_request = planner.ask()
        # A restart is always queued for storing. A new estimate is queued only if the point goes
        # on, since `end_point` stores it otherwise.
        has_restarted = len(planner.restarts) != restart_count
        if has_restarted or (next_request and planner.estimate != previous_estimate):
            self._unsaved_rows[attempt.point_index] = self._build_row(attempt, "running", "")
        is_last_of_stage = not next_request or next_request.stage != request.stage
        return row, is_last_of_stage and request.kind != "check"

    def end_point(self) -> Point:
        """Store the point that its planner has ended, and any earlier ones that it revises."""
        attempt = self._get_attempt()
        planner, state = attempt.planner, attempt.planner.state
        if self._partner:
            pairs.set_paired_errors(attempt, self._partner)
        is_completed, reason = planner.ending or (False, "")
        row = self._build_row(attempt, "completed" if is_completed else "failed", reason)
        reports = self._series.end_point(
            planner.curve_planner, _get_forecast_coordinates(attempt.setpoint)
        )
        state.record_ended_point(attempt.point_index, row.point.heating)
        heating_results, state.revisions = state.revisions, {}
        changed_rows = self._finished_points.add_row(
            row, attempt.burst_numbers, reports, heating_results
        )
        self._update_lowest_midpoint()
        self.attempt, self._partner = self._partner, None
        self.save_rows(*changed_rows)
        return self.rows[-1].point

    def abandon_point(self, outcome: Outcome, reason: str) -> None:
        """Store the unfinished points with `outcome`, and drop the pending points."""
        self.pending_setpoints.clear()
        attempts, rows = self.unfinished_attempts, []
        self.attempt = self._partner = None
        for attempt in attempts:
            try:
                attempt.planner.refit()
            except Exception:
                log.exception("The last refit failed, so the previous estimate is stored")
            row, state = self._build_row(attempt, outcome, reason), attempt.planner.state
            # The series counts the point, but must not forecast from an unfinished estimate.
            self._series.restore_point(
                attempt.planner.plan, _get_forecast_coordinates(attempt.setpoint), [], Report(None)
            )
            heating_results, state.revisions = state.revisions, {}
            rows += self._finished_points.add_row(row, attempt.burst_numbers, {}, heating_results)
            self._update_lowest_midpoint()
        self.save_rows(*rows)

    def restart_point(self, reason: str) -> None:
        """Restart the unfinished points. Their bursts stay in the store, but are not fitted."""
        attempts: list[Attempt | None] = []
        for old_attempt in self.unfinished_attempts:
            attempt = self._build_attempt(old_attempt.point_index, old_attempt.setpoint)
            attempt.pulse_count = old_attempt.pulse_count
            attempt.stage_count = old_attempt.stage_count
            attempts.append(attempt)
        self.attempt, self._partner, *_ = *attempts, None
        self.save_rows(*(self._build_row(each, "running", "") for each in self.unfinished_attempts))
        self.add_event("source", f"{reason}, at point {len(self.rows)}")

    def prepare_for_pause(self) -> None:
        """Store up-to-date estimates, and have the planners test their curves after the pause."""
        for attempt in self.unfinished_attempts:
            if attempt.burst_numbers:
                attempt.planner.refit()
                self.save_rows(self._build_row(attempt, "running", ""))
                attempt.planner.recheck()

    def save_rows(self, *rows: PointRow) -> None:
        """Write `rows` and the queued ones. If that fails, they stay queued for the next call."""
        self._unsaved_rows.update((row.point.point, row) for row in rows)
        if self._unsaved_rows:
            self._journal.save_points(self.run, self._unsaved_rows.values())
            self._unsaved_rows.clear()

    def add_event(self, kind: str, message: str, lost_pulses: int = 0) -> None:
        """Store an event, and count it for the run's warnings.

        `lost_pulses` shots were fired without a result, and are deducted from the point's budget.
        """
        self.event_counts[kind] += 1
        details = {}
        if lost_pulses and self.attempt:
            self.attempt.planner.record_lost_pulses(lost_pulses)
            details = {"point": self.attempt.point_index, "lost_pulses": lost_pulses}
        self._journal.add_event(self.run, kind, message, details)

    def restore_events(self, events: Sequence[Event]) -> None:
        """Count the stored events of a resumed run, as `add_event` does. Call `restore` first."""
        self.event_counts = Counter(event.kind for event in events)
        for event in events:
            for attempt in self.unfinished_attempts:
                if event.details.get("point") == attempt.point_index:
                    attempt.planner.record_lost_pulses(event.details.get("lost_pulses", 0))

    def record_instruments(self, identities: Mapping[str, str], *, simulated: bool) -> None:
        for role, identity in identities.items():
            if (previous_identity := self.identities.get(role, identity)) != identity:
                self.add_event(
                    "identity", f"the {role} was {previous_identity!r}, and is now {identity!r}"
                )
        if self.identities != (all_identities := {**self.identities, **identities}):
            self._journal.set_identities(self.run, all_identities)
            self.identities = all_identities
        if simulated and not self.is_simulated:
            self._journal.mark_simulated(self.run)
            self.is_simulated = True

    @property
    def warnings(self) -> list[Caution]:
        """The warnings about the bench and the run. Each curve's are in its point."""
        warnings = [
            Caution(code=code, message=f"{message.format(count)} See the log.")
            for kind, (code, message) in _EVENT_WARNINGS.items()
            if (count := self.event_counts[kind])
        ]
        if self.changed_keys:
            message = (
                f"The run was resumed with another {', '.join(self.changed_keys)}. Its bursts "
                "from before and after may not be alike."
            )
            warnings.append(Caution(code="changed", message=message))
        if range_warning := build_range_warning(self.config, self._lowest_midpoint):
            warnings.append(range_warning)
        return warnings

    def _get_attempt(self) -> Attempt:
        assert self.attempt
        return self.attempt

    def _build_plan(self, setpoint: SweepSetpoint) -> design.Plan:
        return build_plan(
            self.config, self._bench, setpoint.pulse, live_estimate=self._live_estimate
        )

    def _get_period_state(self, setpoint: SweepSetpoint) -> PeriodState:
        period = setpoint.pulse.period
        return self._period_states.setdefault(period, PeriodState(period))

    def _build_attempt(
        self,
        index: int,
        setpoint: SweepSetpoint,
        bursts: Sequence[design.Burst] = (),
        restarts: Sequence[Restart] = (),
    ) -> Attempt:
        coordinates = _get_forecast_coordinates(setpoint)
        planner = PeriodPlanner(
            self._build_plan(setpoint),
            self._get_period_state(setpoint),
            lambda plan: self._series.begin_point(plan, coordinates),
            build_period_finder(self._bench, self.config, setpoint.pulse),
            len(self.pending_setpoints),
            bursts,
            restarts,
        )
        return Attempt(index, setpoint, planner, self.burst_count, job=self._job)

    def _build_row(self, attempt: Attempt, outcome: Outcome, reason: str) -> PointRow:
        return attempt.build_row(outcome, reason, self.elapsed, self.readings)

    def _update_lowest_midpoint(self) -> None:
        if estimate := self.rows[-1].point.estimate:
            self._lowest_midpoint = min(self._lowest_midpoint, estimate.fitted_midpoint)


def _get_forecast_coordinates(setpoint: SweepSetpoint) -> dict[str, float]:
    """Return the coordinates with the polarity, since each polarity has its own forecast."""
    return setpoint.at | {POLARITY: -1.0} if setpoint.pulse.sign < 0 else setpoint.at
