"""The junction model: draws which pulses switch, and the heights at which ramps switch.

It has no I/O and no clock. The curve's "offset" is its wander, noise and drift, and its "shift"
is the displacement that the sources and the polarity cause. Heating lowers the curve for the shot
after a switch, so the outcomes of a burst then form a Markov chain.
"""

import math
from collections.abc import Callable, Iterator
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from jjswitch.sim_instruments.settings import JunctionSettings

from .bias_filter import FilteredRamp
from .escape import compute_escape_probability
from .hazard import REFERENCE_RATE, Floats, Hazard, build_link_hazard, build_physical_hazard
from .heating import draw_chain, resolve_chain
from .noise import FastNoise

Curve = Callable[[float], float]

# Each link's distribution function and its inverse. None of them overflows.
LINKS: dict[str, tuple[Curve, Curve]] = {
    "cloglog": (
        lambda z: -math.expm1(-math.exp(min(z, 50.0))),
        lambda p: math.log(-math.log1p(-p)),
    ),
    "logit": (lambda z: 1 / (1 + math.exp(min(-z, 700.0))), lambda p: math.log(p / (1 - p))),
    "probit": (lambda z: math.erfc(-z / math.sqrt(2)) / 2, NormalDist().inv_cdf),
}

SEGMENTS_PER_WANDER_TIME = 10
MAX_SEGMENTS_PER_BURST = 1000
# The probabilities of 20,000 quantiles, which give the standard deviation to 0.01 %.
_QUANTILE_PROBABILITIES = (np.arange(20_000) + 0.5) / 20_000


class Junction:
    """Heights are volts across a high impedance, times are seconds."""

    def __init__(
        self, settings: JunctionSettings, seed: int | tuple[int, ...] | None = None
    ) -> None:
        if settings.link not in LINKS:
            raise ValueError(f"unknown link {settings.link!r}: choose from {', '.join(LINKS)}")
        if settings.wander and not settings.wander_time > 0:
            raise ValueError(f"wander_time must be positive, got {settings.wander_time}")
        if settings.heating and not settings.cooling_time > 0:
            raise ValueError(f"cooling_time must be positive, got {settings.cooling_time}")
        self.settings = settings
        self.value = 0.0
        """The swept source's value."""
        self.outer_value = 0.0
        """The outer source's value. It adds to `value`, as the fluxes of two coils do."""
        self.update_callbacks: list[Callable[[], object]] = []
        """Callbacks with which lagging sources update `value` and `outer_value`."""
        self._cdf, inverse = LINKS[settings.link]
        self._midpoint_z = inverse(0.5)
        # A width of zero is a step.
        self._slope = (inverse(0.9) - inverse(0.1)) / (settings.width or 1e-300)
        self._shape_cache: dict[object, tuple[float, float]] = {}
        self.restart(seed, 0.0)

    def restart(self, seed: int | tuple[int, ...] | None, time: float) -> None:
        """Restart the random stream, the wander and the drift at the clock time `time`."""
        self._random, self._start_time = np.random.default_rng(seed), time
        self._wander, self._fast_noise = 0.0, FastNoise(self._random)
        self._wander_update_time = -math.inf  # The first draw is then from the stationary state.
        self._last_switch_time = -math.inf  # The time of the latest pulse, if it switched.
        self.reset_mean()

    def fire(
        self,
        height: float,
        pulses: int,
        period: float,
        pulse_width: float,
        start: float,
        hold_time: float = 0.0,
    ) -> int:
        """Return the number of switches counted in a burst that starts at clock time `start`.

        A negative height is a negative pulse.
        """
        settings, effective_height = (
            self.settings,
            self._compute_effective_height(height, pulse_width),
        )
        detection_probability, count = (
            self._compute_detection_probability(pulse_width + hold_time),
            0,
        )
        for segment_start, shot_count, offset in self._iterate_segments(pulses, period, start):
            if settings.heating and shot_count:
                switch_count = self._fire_heated_pulses(
                    effective_height - offset, shot_count, period, pulse_width, segment_start
                )
                count += int(self._random.binomial(switch_count, detection_probability))
                count += int(
                    self._random.binomial(shot_count - switch_count, settings.false_counts)
                )
            else:
                probability = self._compute_probability(effective_height - offset, pulse_width)
                count_probability = (
                    probability * detection_probability + (1 - probability) * settings.false_counts
                )
                count += int(self._random.binomial(shot_count, min(count_probability, 1.0)))
        return count

    def draw_outcomes(
        self,
        height: float,
        pulses: int,
        period: float,
        pulse_width: float,
        start: float,
        hold_time: float = 0.0,
    ) -> NDArray[np.bool_]:
        """Like `fire`, but return whether each pulse is counted as a switch, in order."""
        effective_height, draws = (
            self._compute_effective_height(height, pulse_width),
            self._random.random(pulses),
        )
        _, shot_counts, offsets = zip(*self._iterate_segments(pulses, period, start), strict=True)

        def compute_outcomes(heating_shift: float) -> NDArray[np.bool_]:
            probabilities = [
                self._compute_probability(effective_height + heating_shift - offset, pulse_width)
                for offset in offsets
            ]
            return draws < np.repeat(probabilities, shot_counts)

        is_switched = compute_outcomes(0.0)
        if self.settings.heating and pulses:
            first_outcome = compute_outcomes(
                self._compute_heating_shift(max(start - self._last_switch_time, period))
            )[0]
            is_switched = resolve_chain(
                is_switched, compute_outcomes(self._compute_heating_shift(period)), first_outcome
            )
            self._last_switch_time = start + (pulses - 1) * period if is_switched[-1] else -math.inf
        detection_probability = self._compute_detection_probability(pulse_width + hold_time)
        return self._random.random(pulses) < np.where(
            is_switched, detection_probability, self.settings.false_counts
        )

    def fire_ramps(
        self,
        top: float,
        ramps: int,
        period: float,
        rate: float,
        start: float,
        start_fraction: float = 0.0,
    ) -> Floats:
        """Return the magnitude of the height at which each ramp's switch is detected, or NaN.

        The ramps start with a step to `start_fraction` of `top`, which is negative for negative
        ramps. A false count is uniform over the rise. The heights exclude `detection_delay`.
        """
        settings, random = self.settings, self._random
        start_height, span = start_fraction * abs(top), (1 - start_fraction) * abs(top)
        shift = abs(top) - self._compute_effective_height(top, 0.0)
        _, shot_counts, offsets = zip(*self._iterate_segments(ramps, period, start), strict=True)
        shifts = shift + np.repeat(offsets, shot_counts)
        if settings.second_step:
            shifts += settings.second_step * (random.random(ramps) < settings.second_weight)
        hazards = random.standard_exponential(ramps)

        def compute_heights(heating_shift: Floats | float) -> Floats:
            total_shifts: Floats = shifts - heating_shift
            if settings.filter_time:
                ramp = FilteredRamp(start_height, abs(top), rate, settings.filter_time)
                return ramp.compute_switching_heights(self._get_hazard(), hazards, total_shifts)
            return total_shifts + self._get_hazard().compute_switching_heights(
                hazards, rate, start_height - total_shifts
            )

        heights = compute_heights(0.0)
        if settings.heating and ramps:
            heating_shift = np.full(ramps, self._compute_heating_shift(period))
            heating_shift[0] = self._compute_heating_shift(
                max(start - self._last_switch_time, period)
            )
            warm_heights = compute_heights(heating_shift)
            is_switched = resolve_chain(
                heights <= abs(top), warm_heights <= abs(top), warm_heights[0] <= abs(top)
            )
            heights = np.where(np.append(True, is_switched[:-1]), warm_heights, heights)
            self._last_switch_time = start + (ramps - 1) * period if is_switched[-1] else -math.inf
        heights[heights > abs(top)] = np.nan
        if settings.missed_counts:
            heights[random.random(ramps) < settings.missed_counts] = np.nan
        if settings.false_counts:
            false_heights = start_height + span * random.random(ramps)
            false_heights[random.random(ramps) >= settings.false_counts] = np.nan
            heights = np.fmin(heights, false_heights)
        return heights

    def ramp_truth(self, rate: float, sign: int = 1) -> tuple[float, float, float, float]:
        """Return the true median, 10-90 % width, mean and deviation of ramps at `rate` V/s."""
        heights = self._compute_ramp_quantiles(rate) + self._compute_shift(0.0, sign)
        low, median, high = np.interp([0.1, 0.5, 0.9], _QUANTILE_PROBABILITIES, heights).tolist()
        return median, high - low, float(heights.mean()), float(heights.std())

    def truth(self, pulse_width: float, sign: int = 1) -> tuple[float, float]:
        """Return the 50 % height and the 10-90 % width at the current `value`, as magnitudes.

        Wander, drift and heating are left out.
        """
        midpoint, width = self._get_midpoint_and_width(pulse_width)
        return midpoint + self._compute_shift(pulse_width, sign), width

    def get_mean_offset(self) -> float:
        """Return wander, noise and drift, averaged over the pulses since `reset_mean`."""
        return self._offset_sum / self._pulse_count if self._pulse_count else 0.0

    def reset_mean(self) -> None:
        self._offset_sum = 0.0
        self._pulse_count = 0

    def _compute_effective_height(self, height: float, pulse_width: float) -> float:
        """Update the sources, and return the magnitude of `height` minus the curve's shift."""
        for update in self.update_callbacks:
            update()
        return abs(height) - self._compute_shift(pulse_width, -1 if height < 0 else 1)

    def _compute_detection_probability(self, duration: float) -> float:
        is_long_enough = duration * (1 + 1e-9) >= self.settings.detection_time
        return 1 - self.settings.missed_counts if is_long_enough else 0.0

    def _compute_heating_shift(self, idle_time: float) -> float:
        """Return the midpoint's decrease in volts, `idle_time` seconds after a switch."""
        return self.settings.heating * math.exp(-idle_time / self.settings.cooling_time)

    def _iterate_segments(
        self, shots: int, period: float, start: float
    ) -> Iterator[tuple[float, int, float]]:
        """Yield the start time, shot count and curve offset of each segment of a burst."""
        settings = self.settings
        has_fast_noise = settings.pickup or settings.flicker_noise or settings.telegraph_noise
        segment_count, fired_count = self._count_segments(shots, period), 0
        for segment_number in range(1, segment_count + 1):
            shot_count = shots * segment_number // segment_count - fired_count
            offset = self._draw_offset(start + (fired_count + shot_count / 2) * period)
            segment_start = start + fired_count * period
            if has_fast_noise and shot_count:  # Each shot is a segment.
                shot_offsets = offset + self._fast_noise.draw_offsets(
                    settings, shot_count, period, segment_start
                )
                for index, shot_offset in enumerate(shot_offsets.tolist()):
                    yield segment_start + index * period, 1, shot_offset
                offset = float(shot_offsets.mean())
            else:
                yield segment_start, shot_count, offset
            self._offset_sum += offset * shot_count
            fired_count += shot_count
        self._pulse_count += shots

    def _get_hazard(self) -> Hazard:
        settings = self.settings
        if settings.physics:
            return build_physical_hazard(settings.physics)
        return build_link_hazard(
            settings.link, settings.midpoint, self._midpoint_z, abs(self._slope)
        )

    def _compute_ramp_quantiles(self, rate: float) -> Floats:
        """Return the unshifted switching heights at `_QUANTILE_PROBABILITIES`."""
        step, weight = self.settings.second_step, self.settings.second_weight
        heights = self._get_hazard().compute_switching_heights(
            -np.log1p(-_QUANTILE_PROBABILITIES), rate, -math.inf
        )
        if not step:
            return heights
        merged_heights = np.sort(np.append(heights, heights + step))
        first_cdf, second_cdf = (
            np.interp(merged_heights - offset, heights, _QUANTILE_PROBABILITIES)
            for offset in (0, step)
        )
        return np.interp(
            _QUANTILE_PROBABILITIES, first_cdf + weight * (second_cdf - first_cdf), merged_heights
        )

    def _fire_heated_pulses(
        self, height: float, pulses: int, period: float, pulse_width: float, start: float
    ) -> int:
        """Return the number of real switches, when each lowers the next pulse's midpoint."""

        def compute_probability(idle_time: float) -> float:
            return self._compute_probability(
                height + self._compute_heating_shift(idle_time), pulse_width
            )

        first_outcome = bool(
            self._random.random() < compute_probability(max(start - self._last_switch_time, period))
        )
        cold_probability, warm_probability = (
            compute_probability(math.inf),
            compute_probability(period),
        )
        later_switch_count, last_outcome = draw_chain(
            self._random, pulses - 1, cold_probability, warm_probability, first_outcome
        )
        self._last_switch_time = start + (pulses - 1) * period if last_outcome else -math.inf
        return first_outcome + later_switch_count

    def _count_segments(self, pulses: int, period: float) -> int:
        """Return how many segments a burst needs for the curve to be nearly constant in each."""
        settings, duration = self.settings, pulses * period
        segment_count = abs(settings.drift * duration * self._slope) * SEGMENTS_PER_WANDER_TIME
        if settings.wander:
            segment_count = max(
                segment_count, duration / settings.wander_time * SEGMENTS_PER_WANDER_TIME
            )
        return max(1, math.ceil(min(segment_count, pulses, MAX_SEGMENTS_PER_BURST)))

    def _draw_offset(self, time: float) -> float:
        settings = self.settings
        if settings.wander:
            # The exact Ornstein-Uhlenbeck update, valid for a gap of any length.
            correlation = math.exp(-abs(time - self._wander_update_time) / settings.wander_time)
            innovation_rms = settings.wander * math.sqrt(1 - correlation * correlation)
            self._wander = (
                correlation * self._wander + innovation_rms * self._random.standard_normal()
            )
            self._wander_update_time = time
        return self._wander + settings.drift * (time - self._start_time)

    def _compute_shift(self, pulse_width: float, sign: int) -> float:
        """Return the curve's displacement in volts by the sources and the polarity."""
        settings, value = self.settings, self.value + self.outer_value
        shift = settings.jump_size * sum(value >= jump_value for jump_value in settings.jump_at)
        if settings.modulation:
            midpoint, _ = self._get_midpoint_and_width(pulse_width)
            shift -= midpoint * settings.modulation * math.sin(math.pi * value) ** 2
        if sign < 0:
            shift -= settings.asymmetry * (self._get_midpoint_and_width(pulse_width)[0] + shift)
        return shift

    def _compute_probability(self, height: float, pulse_width: float) -> float:
        settings = self.settings
        first_probability = self._compute_step_probability(height, pulse_width)
        if not settings.second_step:
            return first_probability
        second_probability = self._compute_step_probability(
            height - settings.second_step, pulse_width
        )
        return (
            1 - settings.second_weight
        ) * first_probability + settings.second_weight * second_probability

    def _compute_step_probability(self, height: float, pulse_width: float) -> float:
        if self.settings.physics:
            return compute_escape_probability(self.settings.physics, height, pulse_width)
        return self._cdf(self._midpoint_z + self._slope * (height - self.settings.midpoint))

    def _get_midpoint_and_width(self, pulse_width: float) -> tuple[float, float]:
        """Return the unshifted midpoint and width. A `pulse_width` of 0 selects ramps."""
        if not (self.settings.physics or self.settings.second_step):
            return self.settings.midpoint, self.settings.width
        if (key := (self.settings.physics, pulse_width)) not in self._shape_cache:
            low, midpoint, high = (
                self._find_height(probability, pulse_width) for probability in (0.1, 0.5, 0.9)
            )
            self._shape_cache[key] = midpoint, high - low
        return self._shape_cache[key]

    def _find_height(self, probability: float, pulse_width: float) -> float:
        """Return the height with the switching `probability`, by bisection for pulses."""
        settings = self.settings
        if not pulse_width:
            return float(
                np.interp(
                    probability,
                    _QUANTILE_PROBABILITIES,
                    self._compute_ramp_quantiles(REFERENCE_RATE),
                )
            )
        if physics := settings.physics:
            centre = half_range = physics.critical_current * physics.bias_resistance
        else:
            centre, half_range = settings.midpoint, 10 * settings.width
        half_range += math.copysign(settings.second_step, half_range)
        lower_bound, upper_bound = centre - half_range, centre + half_range
        for _ in range(60):
            middle = (lower_bound + upper_bound) / 2
            if self._compute_probability(middle, pulse_width) < probability:
                lower_bound = middle
            else:
                upper_bound = middle
        return upper_bound
