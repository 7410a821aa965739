"""What a run knows about heating at one configured period. The points of a sweep share it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

from jjswitch.design.fitting.pulses.heating import Heating
from jjswitch.design.fitting.pulses.shot_order import ShotOrder
from jjswitch.design.model.heating import HeatingResult
from jjswitch.design.model.links import get_link

from .plan import Burst, Plan

PeriodFinder: TypeAlias = Callable[[float], float | None]
"""Returns a period that the bench can make, at or a little below the given one, or None."""

# Heating decays exponentially, and no comparison can resolve the residual that a precise run would
# notice. So the period grows by twice the factor of the reference that showed no effect of it.
LENGTHENING_FACTOR = 8
_MAX_PERIOD_FACTOR = LENGTHENING_FACTOR**2
# If the bench allows only a smaller factor, each added period is assumed to leave this fraction.
_RESIDUAL_FRACTION = 0.5


class PeriodState:
    """The period at which points are measured, and the evidence for heating at that period."""

    def __init__(self, configured_period: float) -> None:
        self.configured_period = self.period = configured_period
        self.heating_result: HeatingResult | None = None
        """The finding that applies to points measured at `period`."""
        self.is_heated = False
        """Whether `period` heats, and could not be lengthened."""
        self.rejected_periods: set[float] = set()
        """The periods for which the bench's set-up failed."""
        self.revisions: dict[int, HeatingResult] = {}
        """New findings for finished points, by point number. The caller removes them."""
        self._fallback: tuple[Heating, bool, float] | None = None
        self.is_tested = False
        """Whether `period` has passed a comparison with a longer period."""
        self.untested_time = 0.0
        """The seconds measured at `period` since the last passed comparison."""
        self.untested_points: list[int] = []
        """The numbers of the points that have ended since then."""
        self.shot_order = ShotOrder()

    def find_longer_period(self, find_period: PeriodFinder, factor: float) -> float | None:
        """Return a usable period of about `factor` times `period`, or of a smaller factor >= 2."""
        while factor >= 2:
            period = find_period(factor * self.period)
            if period and period not in self.rejected_periods:
                return period
            factor /= 2
        return None

    def record_burst(self, burst: Burst, plan: Plan) -> None:
        """Add a burst that was fired at `period`."""
        self.untested_time += burst.duration or 0.0
        if not plan.ramp_rate and burst.shots is not None:
            self.shot_order += ShotOrder.from_bursts([burst.shots], get_link(plan.link))

    def record_ended_point(self, number: int, heating_result: HeatingResult | None) -> None:
        """Note a point whose values a later finding must correct, unless it has one already."""
        if not (heating_result and heating_result.shift):
            self.untested_points.append(number)

    def record_passed_test(self) -> None:
        self.is_tested, self.untested_time, self.untested_points = True, 0.0, []

    def record_heating(self, heating: Heating, longer_period: float | None, is_ramp: bool) -> None:
        """Record `heating` at `period`. Move to `longer_period`, or else correct the values."""
        is_lengthened = self.period > self.configured_period
        heating_result = HeatingResult(self.period, *heating, is_ramp, is_lengthened)
        # After a passed test, the heating may have begun at any of the later points.
        half_shift = heating.shift / 2
        earlier_heating = (
            replace(heating_result, shift=half_shift, shift_error=abs(half_shift))
            if self.is_tested
            else heating_result
        )
        self.revisions |= dict.fromkeys(self.untested_points, earlier_heating)
        self.untested_points = []
        if not longer_period or longer_period > _MAX_PERIOD_FACTOR * self.configured_period * 1.01:
            self.heating_result, self.is_heated = heating_result, True
            return
        factor = longer_period / self.period
        is_full_step = factor > 0.75 * LENGTHENING_FACTOR
        residual = 0.0 if is_full_step else heating.shift * _RESIDUAL_FRACTION ** (factor - 1)
        self.heating_result = HeatingResult(self.period, residual, abs(residual), is_ramp, True)
        self._fallback, self.period = (heating, is_ramp, self.period), longer_period
        self._reset_evidence()

    def reject_period(self, period: float, find_period: PeriodFinder) -> None:
        """Never use `period` again. If it is the measuring period, choose a shorter one."""
        self.rejected_periods.add(period)
        if period == self.period and self._fallback:
            heating, is_ramp, self.period = self._fallback
            longer_period = self.find_longer_period(find_period, LENGTHENING_FACTOR)
            self.record_heating(heating, longer_period, is_ramp)

    def can_reject(self, period: float) -> bool:
        """Return whether the run can continue without `period`."""
        return period != self.period or bool(self._fallback)

    def restore_point(
        self,
        plan: Plan,
        bursts: Sequence[Burst],
        heating_result: HeatingResult | None,
        *,
        has_ended: bool,
    ) -> None:
        """Replay the stored `bursts` of a point, whose stored finding is `heating_result`."""
        is_test_pending = False
        for burst in bursts:
            period = burst.period or self.configured_period
            if burst.kind == "check":
                is_test_pending |= period > self.period
            elif period > self.period:
                self.period, self.is_heated, is_test_pending = period, False, False
                self._reset_evidence()
            elif is_test_pending:
                self.record_passed_test()
                is_test_pending = False
            if period == self.period:
                self.record_burst(burst, plan)
        if is_test_pending and has_ended:
            self.record_passed_test()
        if heating_result and heating_result.is_period_lengthened == (
            self.period > self.configured_period
        ):
            self.heating_result, self.is_heated = (
                heating_result,
                heating_result.period == self.period,
            )

    def _reset_evidence(self) -> None:
        self.is_tested, self.untested_time, self.untested_points = False, 0.0, []
        self.shot_order = ShotOrder()
