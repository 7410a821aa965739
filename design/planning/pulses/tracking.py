"""Detects jumps and drift between two fits, by comparing each burst with the assumed curve.

Each burst's count is binomial on that curve. A burst is a *mismatch* if it lacks an outcome that
was expected more than 7 times, which has a probability below exp(-7), or 0.1 %. A mismatch counts
as a jump only if an earlier burst contradicts it too. A smaller offset moves the assumed curve once
its running mean exceeds four standard errors. After a pause, one burst that is off by four standard
errors means that the curve has moved. z is the argument of the link function.
`Curve.rates` holds the counter's miscount rates: (false counts, missed counts).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from jjswitch.design.fitting.pulses.wander_model import Noise
from jjswitch.design.model.estimate import Estimate
from jjswitch.design.planning.plan import MAX_BURST_SECONDS, Burst

from .curve import Curve
from .search import MIN_INFORMATIVE_PULSES, SATURATION_MARGIN

# These decide which jumps are detected, and so which bursts the result excludes. Check changes with
# the benchmarks `sweeps` and `wander`.
_DETECTION_SIGMAS, _MIN_EXPECTED_COUNT = 4.0, 7
_NEGLIGIBLE_FRACTION = 0.01  # A smaller fraction of the pulses counts as none.
# At this difference in probability, even a short burst is a mismatch.
_GROSS_PROBABILITY_ERROR = 0.7
# The absence of an outcome counts only if the curve gives it at least this probability.
_MIN_NO_SWITCH_PROBABILITY, _MIN_SWITCH_PROBABILITY = 0.3, 0.1
# Two bursts contradict a rising curve if the probability falls by this much.
_MIN_CONTRADICTING_DROP = 0.1
_WANDER_SIGMAS = 3  # This tolerance keeps ordinary wander from being detected as a jump.
_GUESS_ERROR_Z = 0.3  # The error of a predicted curve that only one short burst has confirmed.
_SHAPE_ERROR_Z = 0.3  # The extra error of a curve whose shape differs from the link.
# These affect only the run time. Check changes with the benchmark `wander`.
_AVERAGING_BURSTS = 3.3  # The running mean covers about this many bursts.
# A smaller offset loses too little information to justify a height change.
_MIN_FOLLOWED_OFFSET_Z = 0.5
# If non-switching pulses at the upper height are too rare by this factor, try the lower height.
_NO_SWITCH_DEFICIT_FACTOR = 20


class Offset(NamedTuple):
    """The distance in z between a burst's counts and the curve, and its variance."""

    z: float
    variance: float

    @classmethod
    def from_burst(cls, burst: Burst, curve: Curve) -> "Offset":
        link, expected_z = curve.rates.build_counted_link(curve.link), curve.compute_z(burst.height)
        # Adding half a count to both outcomes keeps z finite if all or no pulses switched.
        observed_z = link.quantile((burst.switches + 0.5) / (burst.pulses + 1))
        # Use the larger of the two errors, so that neither tail causes a false detection.
        weight = float(link.compute_weight((expected_z, (observed_z + expected_z) / 2)).min())
        return cls(observed_z - expected_z, 1 / (burst.pulses * max(weight, 1e-12)))


class Tracker:
    """Tracks the midpoint during a stage."""

    def __init__(self, curve: Curve, noise: Noise | None) -> None:
        self.curve = curve
        self.is_confirmed = False
        """Whether some burst has agreed with the curve."""
        self._wander_tolerance = (
            _WANDER_SIGMAS * noise.compute_rms_change(_AVERAGING_BURSTS * MAX_BURST_SECONDS)
            if noise
            else 0.0
        )
        self._weighted_offset_sum = self._weight = 0.0
        self._has_followed = False

    def is_mismatch(self, burst: Burst) -> bool:
        """Return whether all pulses, or none, switched where the curve predicts otherwise."""
        z, fraction = self.curve.compute_z(burst.height), self._compute_true_fraction(burst)
        if min(fraction, 1 - fraction) > SATURATION_MARGIN:
            return False
        min_probability, max_probability = self.curve.link.probability(
            (z - self._wander_tolerance, z + self._wander_tolerance)
        ).tolist()
        if any(self.curve.rates) and not self._exceeds_scatter(burst):
            return False
        if max(fraction - max_probability, min_probability - fraction) > _GROSS_PROBABILITY_ERROR:
            return burst.pulses >= MIN_INFORMATIVE_PULSES
        # A curve that moved up gives no switches at the lower height. One that moved down gives
        # only switches at the midpoint.
        if fraction > 1 - _NEGLIGIBLE_FRACTION:
            return bool(
                1 - max_probability
                > max(_MIN_NO_SWITCH_PROBABILITY, _MIN_EXPECTED_COUNT / burst.pulses)
            )
        return fraction < _NEGLIGIBLE_FRACTION and min_probability > max(
            _MIN_SWITCH_PROBABILITY, _MIN_EXPECTED_COUNT / burst.pulses
        )

    def is_contradicted(
        self, burst: Burst, earlier: Sequence[Burst], *, include_nearby: bool = True
    ) -> bool:
        """Return whether a mismatched `burst` and an `earlier` one rule out every rising curve.

        With `include_nearby`, an earlier burst slightly further out counts too. That relies on the
        slope, which is uncertain once the tracker has moved the curve.
        """
        max_distance_z = _MIN_FOLLOWED_OFFSET_Z * (include_nearby and not self._has_followed)
        fraction = self._compute_true_fraction(burst)
        sign = 1 if fraction < 0.5 else -1
        return any(
            sign * (other.height - burst.height) * self.curve.slope <= max_distance_z
            and sign * (self._compute_true_fraction(other) - fraction) > _MIN_CONTRADICTING_DROP
            and self._exceeds_miscounts(other, sign)
            for other in earlier
        )

    def is_drop_suspected(self, burst: Burst) -> bool:
        """Return whether all switched at the upper height, as after any drop of the midpoint."""
        threshold = max(
            _NO_SWITCH_DEFICIT_FACTOR * (1 - self._compute_true_fraction(burst)),
            _MIN_EXPECTED_COUNT / burst.pulses,
        )
        return (
            threshold
            < 1 - float(self.curve.link.probability(self.curve.compute_z(burst.height)))
            < 0.5
        )

    def follow_drift(self, burst: Burst) -> bool:
        """Add `burst` to the running mean offset. Return whether that moved `curve`."""
        offset = Offset.from_burst(burst, self.curve)
        self.is_confirmed = self.is_confirmed or abs(offset.z) < _MIN_FOLLOWED_OFFSET_Z
        decay = 1 - 1 / _AVERAGING_BURSTS
        self._weighted_offset_sum = decay * self._weighted_offset_sum + offset.z / offset.variance
        self._weight = decay * self._weight + 1 / offset.variance
        mean_offset = self._weighted_offset_sum / self._weight
        if abs(mean_offset) < max(
            _MIN_FOLLOWED_OFFSET_Z, _DETECTION_SIGMAS / math.sqrt(self._weight)
        ):
            return False
        self.curve = self.curve._replace(
            midpoint=self.curve.midpoint - mean_offset / self.curve.slope
        )
        self._weighted_offset_sum = self._weight = 0.0
        self._has_followed = True
        return True

    def _exceeds_scatter(self, burst: Burst) -> bool:
        """Return whether the count deviates by more than its scatter, miscounts included."""
        link = self.curve.rates.build_counted_link(self.curve.link)
        probability = float(link.probability(self.curve.compute_z(burst.height)))
        scatter = math.sqrt(burst.pulses * probability * (1 - probability))
        return abs(burst.switches - probability * burst.pulses) > _DETECTION_SIGMAS * scatter

    def _compute_true_fraction(self, burst: Burst) -> float:
        return self.curve.rates.compute_true_fraction(burst.switches, burst.pulses)

    def _exceeds_miscounts(self, burst: Burst, sign: int) -> bool:
        """Return whether switches (`sign` 1) or non-switches (-1) are too many to be miscounts."""
        count = burst.switches if sign > 0 else burst.pulses - burst.switches
        expected = self.curve.rates[sign < 0] * burst.pulses
        return count > expected + _DETECTION_SIGMAS * math.sqrt(expected)


def align_guess(guess: Curve, bursts: Sequence[Burst]) -> Curve:
    """Return `guess`, shifted by the weighted mean offset of `bursts`."""
    offsets = [Offset.from_burst(burst, guess) for burst in bursts]
    weight = sum(1 / offset.variance for offset in offsets)
    shift = sum(offset.z / offset.variance for offset in offsets) / weight if offsets else 0.0
    return guess._replace(midpoint=guess.midpoint - shift / guess.slope)


def has_moved(
    checks: Sequence[Burst], curve: Curve, estimate: Estimate | None, *, allow_shape_error: bool
) -> bool:
    """Return whether the `checks` fired after a pause contradict the `curve` from before it."""
    for burst in checks:
        offset = Offset.from_burst(burst, curve)
        variance = _GUESS_ERROR_Z**2
        if estimate:
            variance = float(estimate.compute_z_error(burst.height)) ** 2
            # `estimate.a` is the slope dz/dheight, which converts the rms wander to z.
            variance += (
                2 * (estimate.a * estimate.wander) ** 2 + allow_shape_error * _SHAPE_ERROR_Z**2
            )
        if abs(offset.z) > _DETECTION_SIGMAS * math.sqrt(offset.variance + variance):
            return True
    return False
