"""Chooses the order in which the heating test tries pulse periods, and which periods are safe.

A period heats the junction if it shifts the curve, relative to a long reference period, by more
than 2.15 standard errors (see `fitting/pulses/heating.py`). The false positive rate is 2 %.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jjswitch.design.fitting.pulses.heating import Heating, Sample, compare_periods
from jjswitch.design.model.links import Link

HEATING_TEST_PROBABILITY = 0.8
"""The switching probability at which heating is easiest to detect."""
REFERENCE_PERIOD_FACTOR = 8
"""The reference period, which is assumed not to heat, as a multiple of the configured period."""
MAX_SAFE_SHIFT_WIDTHS = 0.1
"""A period is safe if it shows no heating, and its shift's upper bound is at most this (widths)."""

# These thresholds affect the result. Check changes with `python -m benchmarks heating`.
_NEGLIGIBLE_SHIFT_WIDTHS = 0.01  # A smaller shift is ignored.
_HEATING_SIGMAS, _CONCLUSIVE_SIGMAS, _ONE_SIDED_95_SIGMAS = 2.15, 3.2, 1.645  # In standard errors.
# These affect the run time and the smallest detectable shift. The same benchmark checks them.
# After a larger shift, only the longest candidate period is likely to be safe.
_STRONG_SHIFT_WIDTHS = 0.25
_CONFIGURED_PULSES, _REFERENCE_PULSES, _LONGER_PULSES, _SHORTER_PULSES = 560, 264, 1800, 1500
_MAX_ROUNDS = 3
# Below this period, blocks get more pulses, which cost little compared with changing the period.
_FAST_PERIOD_SECONDS = 1e-3


class Block(NamedTuple):
    """The pulses to fire before the period changes again."""

    period: float
    pulses: int


class HeatingTrial:
    """Fire each block of `generate_blocks` at one height, then append its bursts to `samples`.

    `longer` lists the periods to try if `configured_period` is too short, in ascending order.
    `shorter` lists the periods to try if it is safe, in descending order. All are in seconds.
    """

    def __init__(
        self,
        link: Link,
        configured_period: float,
        reference_period: float,
        longer: Sequence[float],
        shorter: Sequence[float],
        *,
        all_switch: bool = False,
    ) -> None:
        self.samples: list[Sample] = []
        self.heating: dict[float, Heating] = {}
        """The measured shift at each period except the reference period."""
        self._link, self._configured_period, self._reference_period = (
            link,
            configured_period,
            reference_period,
        )
        self._longer_periods, self._shorter_periods, self._all_switch = longer, shorter, all_switch
        self._pulse_factor = max(1.0, _FAST_PERIOD_SECONDS / configured_period)

    def generate_blocks(self) -> Iterator[Block]:
        """Yield the blocks. The configured and reference periods alternate, to cancel drift."""
        configured_block = self._build_block(self._configured_period, _CONFIGURED_PULSES)
        yield configured_block
        for round_count in range(1, _MAX_ROUNDS + 1):
            yield self._build_block(self._reference_period, _REFERENCE_PULSES)
            yield configured_block
            self._update_heating()
            if round_count > 1 and _is_significant(
                self.heating[self._configured_period], _CONCLUSIVE_SIGMAS
            ):
                break
        # This verdict is final, because a second test would raise the false positive rate.
        verdict = self.heating[self._configured_period]
        if _is_safe(verdict):
            yield from self._try_shorter_periods()
        elif self.is_too_short:
            periods = (
                self._longer_periods[-1:]
                if abs(verdict.shift) > _STRONG_SHIFT_WIDTHS
                else self._longer_periods
            )
            yield from self._try_longer_periods(periods, max_blocks=1 + _MAX_ROUNDS - round_count)
        if self.samples[-1].period != self._configured_period:
            yield configured_block  # It measures the drift since the last block at this period.
            self._update_heating()
        self.heating[self._configured_period] = verdict

    @property
    def is_too_short(self) -> bool:
        return _is_significant(self.heating[self._configured_period])

    @property
    def shortest_safe_period(self) -> float | None:
        """The shortest tested period that is safe, provided that all longer ones are safe too."""
        shortest = None
        for period in sorted(self.heating, reverse=True):
            if not _is_safe(self.heating[period]):
                break
            shortest = period
        return shortest

    def _try_shorter_periods(self) -> Iterator[Block]:
        """Yield a block for each shorter period, until one is not safe."""
        for period in self._shorter_periods:
            yield self._build_block(period, _SHORTER_PULSES)
            self._update_heating()
            if not _is_safe(self.heating[period]):
                return

    def _try_longer_periods(self, periods: Sequence[float], max_blocks: int) -> Iterator[Block]:
        """Yield blocks at longer periods until one is safe. Each lasts about as long as a round."""
        for period in [*periods, *periods[-1:]][:max_blocks]:
            yield self._build_block(period, _LONGER_PULSES * self._configured_period / period)
            self._update_heating()
            if _is_safe(self.heating[period]):
                return

    def _build_block(self, period: float, pulses: float) -> Block:
        return Block(period, round(pulses * self._pulse_factor))

    def _update_heating(self) -> None:
        self.heating = compare_periods(
            self.samples, self._reference_period, self._link, self._all_switch
        )


def compute_shift_upper_bound(heating: Heating) -> float:
    """Return the upper bound on the shift at 95 % confidence, in widths."""
    return max(heating.shift, 0.0) + _ONE_SIDED_95_SIGMAS * heating.error


def _is_significant(heating: Heating, sigmas: float = _HEATING_SIGMAS) -> bool:
    # A negative shift is rarer. It arises if the amplifier has not recovered and loses counts.
    if heating.shift < 0:
        sigmas = _CONCLUSIVE_SIGMAS
    return abs(heating.shift) > max(sigmas * heating.error, _NEGLIGIBLE_SHIFT_WIDTHS)


def _is_safe(heating: Heating) -> bool:
    return (
        not _is_significant(heating) and compute_shift_upper_bound(heating) <= MAX_SAFE_SHIFT_WIDTHS
    )
