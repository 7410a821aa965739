"""A sequential test for heating during a run: it compares one height at two periods.

"Warm" shots have the measuring period, and "cold" shots a longer reference period. The curve's own
bursts supply the first warm shots. The test ends early if Wald's sequential probability ratio test
rules a given shift out. Otherwise the periods alternate, and the verdict allows for drift.
"""

import math
from collections.abc import Iterator, Sequence

from jjswitch.design.fitting.pulses.heating import (
    Heating,
    Sample,
    compare_fractions,
    compare_periods,
    count_switches_up_to,
)
from jjswitch.design.model.estimate import Estimate
from jjswitch.design.model.links import get_link

from .heating import HEATING_TEST_PROBABILITY, Block
from .plan import MAX_BURST_SECONDS, Burst, Plan, Request

REFERENCE_FACTOR = 4
"""The reference period over the measuring period. A larger factor gives fewer cold shots."""

# These affect the result. Check changes with `python -m benchmarks.planning.coverage heating/`.
_MISS_LOG_RATIO = 3.0  # The shift under test is missed with a probability below exp(-3) = 5 %.
_UPPER_BOUND_SIGMAS = 2.2
# A false positive multiplies the run's time, so these thresholds, in standard errors, are high.
_HEATING_SIGMAS, _FINAL_HEATING_SIGMAS, _FUTILITY_SIGMAS = 4.0, 3.2, 1.0
# If the budget ends the test, a false positive only widens the errors, so the threshold is lower.
_OUT_OF_BUDGET_SIGMAS = 2.2
_NEGATIVE_SHIFT_SIGMAS = 3.0  # A negative shift of this significance prevents an early end.
_MIN_SHIFT_WIDTHS = 0.005
_MIN_ROUNDS, _MAX_ROUNDS = 2, 12
# The switching probabilities at which the curve's own pulses are sensitive to heating.
_MIN_PROBABILITY, _MAX_PROBABILITY = 0.65, 0.96
# These affect the run time. The variances are those of the shift from one shot, in widths squared.
_PULSE_VARIANCE, _RAMP_VARIANCE = 0.24, 0.165
# The sizes of blocks, as multiples of the expected number of cold shots.
_COLD_BLOCK, _MIN_WARM, _WARM_BLOCK, _MAX_EARLIER_WARM = 0.25, 2.5, 3.0, 16.0
_COLD_BLOCKS_PER_ROUND = 8
_EXCESS_FACTOR = 1.25  # The warm shots' noise and the blocks' size add to Wald's expected count.


def compute_test_periods(plan: Plan, shift: float) -> float:
    """Return the expected duration, in measuring periods, of ruling out `shift` widths."""
    return REFERENCE_FACTOR * _EXCESS_FACTOR * _compute_cold_count(plan, shift)


def _compute_cold_count(plan: Plan, shift: float) -> float:
    return 2 * _MISS_LOG_RATIO * (_RAMP_VARIANCE if plan.ramp_rate else _PULSE_VARIANCE) / shift**2


class PeriodComparison:
    """Fire what `ask` returns and `tell` it, until `ask` returns None. Then read `heating`.

    `bursts` are those that gave `estimate`. The test looks for `shift` widths of heating, and uses
    at most `max_time` seconds and `max_pulses` shots.
    """

    def __init__(
        self,
        plan: Plan,
        estimate: Estimate,
        bursts: Sequence[Burst],
        reference_period: float,
        shift: float,
        max_time: float,
        max_pulses: float,
    ) -> None:
        self.heating: Heating | None = None
        """The heating at `plan.period`, if it is significant."""
        self._plan, self._estimate, self._link = plan, estimate, get_link(plan.link)
        self._reference_period, self._shift = reference_period, shift
        self._time_left, self._pulses_left = max_time, max_pulses
        self._cold_count = _compute_cold_count(plan, shift)
        test_z = self._link.quantile(HEATING_TEST_PROBABILITY)
        self._test_height = estimate.fitted_midpoint + (test_z - self._link.median) / estimate.a
        self._height = self._choose_height(bursts)
        self._samples: list[Sample] = []
        for burst in reversed(bursts):
            if burst.height == self._height and self._count < _MAX_EARLIER_WARM * self._cold_count:
                self._samples.insert(0, self._build_sample(burst))
        self._blocks = self._generate_blocks()
        self._block = next(self._blocks, None)

    def ask(self) -> Request | None:
        """Return the next burst, with a `stage` of 0, or None at the end."""
        if not (block := self._block):
            return None
        max_pulses = max(1, min(self._plan.max_burst, int(MAX_BURST_SECONDS / block.period)))
        pulses = math.ceil(block.pulses / math.ceil(block.pulses / max_pulses))
        return Request(self._height, pulses, 0, "check", block.period)

    def tell(self, burst: Burst) -> None:
        assert self._block
        self._samples.append(self._build_sample(burst))
        self._time_left -= burst.waited + (burst.duration or 0.0)
        self._pulses_left -= burst.pulses
        remaining_count = self._block.pulses - burst.pulses
        self._block = (
            self._block._replace(pulses=remaining_count)
            if remaining_count > 0
            else next(self._blocks, None)
        )

    @property
    def _count(self) -> int:
        return sum(sample.pulses for sample in self._samples)

    def _choose_height(self, bursts: Sequence[Burst]) -> float:
        """Return the latest height that is sensitive to heating. For ramps it is their top."""
        if self._plan.ramp_rate:
            return bursts[-1].height
        heights = (
            burst.height
            for burst in reversed(bursts)
            if _MIN_PROBABILITY < self._estimate.probability(burst.height) < _MAX_PROBABILITY
        )
        return next(heights, self._plan.round_height(self._test_height))

    def _build_sample(self, burst: Burst) -> Sample:
        period, switches = burst.period or self._plan.period, burst.switches
        if nominal_rate := self._plan.ramp_rate:
            rate_shift = math.log((burst.rate or nominal_rate) / nominal_rate) / self._estimate.a
            switches = count_switches_up_to(self._test_height + rate_shift, burst.shots)
        end_time = (burst.time or 0.0) + burst.pulses * period / 2
        return Sample(period, end_time, burst.pulses, switches)

    def _compute_affordable_count(self, period: float) -> float:
        """Return the number of shots at `period` that both remaining budgets allow."""
        return min(self._pulses_left, self._time_left / period)

    def _generate_blocks(self) -> Iterator[Block]:
        warm_period, cold_count = self._plan.period, self._cold_count
        cold_block = Block(self._reference_period, math.ceil(_COLD_BLOCK * cold_count))
        warm_block = Block(warm_period, math.ceil(_WARM_BLOCK * cold_count / 2))
        if self._count < 0.8 * _MIN_WARM * cold_count:
            # The first warm block leaves half of each budget for the cold blocks.
            if cold_block.pulses > self._compute_affordable_count(cold_block.period) / 2:
                return
            missing_count = _MIN_WARM * cold_count - self._count
            max_count = self._compute_affordable_count(warm_period) / 2
            yield Block(warm_period, math.ceil(min(missing_count, max_count)))
        for round_count in range(1, _MAX_ROUNDS + 1):
            for block in [cold_block] * _COLD_BLOCKS_PER_ROUND + [warm_block] * 2:
                if block.pulses > self._compute_affordable_count(block.period):
                    self._decide(_OUT_OF_BUDGET_SIGMAS)
                    return
                yield block
                if self._is_ruled_out(self._compare_fractions()):
                    return
            if round_count >= _MIN_ROUNDS:
                significance = self._decide(_HEATING_SIGMAS)
                if self.heating or significance < _FUTILITY_SIGMAS:
                    return
        self._decide(_FINAL_HEATING_SIGMAS)

    def _compare_fractions(self) -> Heating:
        return compare_fractions(
            self._samples, self._reference_period, self._link, bool(self._plan.ramp_rate)
        )

    def _is_ruled_out(self, heating: Heating) -> bool:
        log_ratio = self._shift * (heating.shift - self._shift / 2) / heating.error**2
        is_negative = heating.shift < -_NEGATIVE_SHIFT_SIGMAS * heating.error
        # Wald's test alone has a long tail of durations, which the second condition truncates.
        is_ruled_out = log_ratio < -_MISS_LOG_RATIO or (
            heating.shift + _UPPER_BOUND_SIGMAS * heating.error < self._shift
        )
        return is_ruled_out and not is_negative

    def _decide(self, sigmas: float) -> float:
        """Set `heating` if it exceeds `sigmas` despite drift. Return its significance."""
        periods = [sample.period for sample in self._samples]
        if len(periods) < 4 or len(set(periods)) < 2:
            return 0.0
        linear_heating = compare_periods(
            self._samples, self._reference_period, self._link, bool(self._plan.ramp_rate)
        )[self._plan.period]
        significance = abs(linear_heating.shift) / linear_heating.error
        shift = self._compare_fractions().shift
        if significance > sigmas and abs(shift) > _MIN_SHIFT_WIDTHS:
            self.heating = Heating(shift, abs(shift) / significance)
        return significance
