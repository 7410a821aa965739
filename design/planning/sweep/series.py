"""Creates the planner of each point (curve) of a run, with the data of the earlier points."""

from collections import defaultdict, deque
from collections.abc import Mapping, Sequence

from jjswitch.design.fitting.pulses.evidence import Evidence
from jjswitch.design.model.coordinates import POLARITY
from jjswitch.design.planning.plan import Burst, Plan
from jjswitch.design.planning.protocol import CurvePlanner, Report, Restart
from jjswitch.design.planning.pulses.costs import DeadTime
from jjswitch.design.planning.pulses.curve import InheritedData
from jjswitch.design.planning.pulses.history import fit_bursts
from jjswitch.design.planning.pulses.planner import Planner
from jjswitch.design.planning.ramps.monitor import get_highest_curve
from jjswitch.design.planning.ramps.planner import RampPlanner

from .forecast import Forecast
from .monitors import MAX_REVISABLE_POINTS, EndedPoint, build_monitors
from .wander import WanderMonitor


class _PointGroup:
    """The points of one polarity and link, which share their monitors.

    A monitor pools a statistic over the points, and may revise the reports of recent points.
    """

    def __init__(self) -> None:
        self._monitors = (*build_monitors(), WanderMonitor())
        self._recent_points: deque[EndedPoint] = deque(maxlen=MAX_REVISABLE_POINTS)

    def build_inherited_data(
        self, plan: Plan, coordinates: Mapping[str, float], midpoint: float | None
    ) -> InheritedData:
        inherited = InheritedData()
        for monitor in self._monitors:
            inherited = monitor.update_inherited_data(inherited, plan, coordinates, midpoint)
        return inherited

    def add_point(self, point: EndedPoint) -> dict[int, Report]:
        self._recent_points.appendleft(point)
        changed = [
            changed_point
            for monitor in self._monitors
            for changed_point in monitor.add_point(point, self._recent_points)
        ]
        return {changed_point.number: changed_point.report for changed_point in changed}


class Series:
    """Call `begin_point` for each point, measure with its planner, and pass that to `end_point`.

    Points are numbered from 0, in the order in which they were ended or restored. `coordinates`
    maps the name of each sweep axis to the point's value.
    """

    def __init__(self) -> None:
        self._forecasts: defaultdict[float, Forecast] = defaultdict(Forecast)
        self._groups = defaultdict[tuple[float, str], _PointGroup](_PointGroup)
        self._timing = DeadTime()
        self._point_count = 0

    def begin_point(
        self,
        plan: Plan,
        coordinates: Mapping[str, float],
        bursts: Sequence[Burst] = (),
        restarts: Sequence[Restart] = (),
        *,
        can_borrow_width: bool = True,
    ) -> CurvePlanner:
        """Return the next point's planner. Pass its stored `bursts` and `restarts` to resume."""
        # The predicted (midpoint, width), or None. `shared.width` is (width, standard error).
        guess = self._get_forecast(coordinates).predict(coordinates)
        if plan.ramp_rate:
            planner: CurvePlanner = RampPlanner(plan, guess=guess, timing=self._timing)
        else:
            shared = self._get_group(plan, coordinates).build_inherited_data(
                plan, coordinates, guess[0] if guess else None
            )
            if not can_borrow_width:  # A replay of a point that had to measure its width.
                shared = shared._replace(width=None)
            if guess and shared.width:
                guess = guess[0], shared.width[0]
            planner = Planner(plan, guess=guess, timing=self._timing, shared=shared)
        if bursts:
            planner.restore(bursts, restarts)
        return planner

    def end_point(
        self, planner: CurvePlanner, coordinates: Mapping[str, float]
    ) -> dict[int, Report]:
        """Record a finished point. Return the revised reports by point number, its own included."""
        self._timing = planner.timing
        if not isinstance(planner, Planner):  # The monitors use only curves of pulses.
            self._register_point(coordinates, planner.report, is_ramp=True)
            return {}
        plan, shared, evidence = planner.plan, planner.shared, planner.evidence
        return self._update_monitors(
            plan, coordinates, planner.bursts, planner.report, shared, evidence, can_revise=True
        )

    def restore_point(
        self, plan: Plan, coordinates: Mapping[str, float], bursts: Sequence[Burst], report: Report
    ) -> None:
        """Record a stored point when a run resumes. Its `report` is not changed."""
        for burst in bursts:
            self._timing.record_burst(burst, plan)
        if plan.ramp_rate:
            self._register_point(coordinates, report, is_ramp=True)
            return
        estimate, evidence = report.estimate, Evidence()
        shared = self._get_group(plan, coordinates).build_inherited_data(plan, coordinates, None)
        if estimate and estimate.width_borrowed:
            width = estimate.width, estimate.width_error
            shared = InheritedData(shared.evidence, width=width)
        # Most `evidence` (statistics of the floor, ceiling and shape) comes from bursts of the
        # kind "shape", so refit only the few points that have them.
        if estimate and any(burst.kind == "shape" for burst in bursts):
            fit = fit_bursts(bursts, report.fitted, plan, shared)
            evidence = fit.analysis.evidence if fit else evidence
        self._update_monitors(plan, coordinates, bursts, report, shared, evidence, can_revise=False)

    def _update_monitors(
        self,
        plan: Plan,
        coordinates: Mapping[str, float],
        bursts: Sequence[Burst],
        report: Report,
        shared: InheritedData,
        evidence: Evidence,
        *,
        can_revise: bool,
    ) -> dict[int, Report]:
        number = self._register_point(coordinates, report)
        if not (estimate := report.estimate):
            return {}
        # Drop the shots to save memory, because hundreds of points are retained.
        counts = [burst._replace(shots=None) for burst in bursts]
        point = EndedPoint(
            number,
            dict(coordinates),
            plan,
            counts,
            estimate,
            report,
            shared,
            evidence,
            can_revise,
        )
        return self._get_group(plan, coordinates).add_point(point)

    def _register_point(
        self, coordinates: Mapping[str, float], report: Report, *, is_ramp: bool = False
    ) -> int:
        """Add a point to the forecast, and return its number."""
        if estimate := report.estimate:
            curve = get_highest_curve(estimate, report.peaks) if is_ramp else estimate.link_fit
            self._get_forecast(coordinates).add(coordinates, curve.midpoint, curve.width)
        self._point_count += 1
        return self._point_count - 1

    def _get_forecast(self, coordinates: Mapping[str, float]) -> Forecast:
        return self._forecasts[coordinates.get(POLARITY, 1.0)]

    def _get_group(self, plan: Plan, coordinates: Mapping[str, float]) -> _PointGroup:
        return self._groups[coordinates.get(POLARITY, 1.0), plan.link]
