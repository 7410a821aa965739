"""Fits the fraction of ramps that have switched by a height x, P = F(z) with z = a x + b.

`likelihood` has the model. Besides the level b and the slope a, it gets only the terms that the
data require: missed switches and early stops if a likelihood ratio shows them (each with a
false-positive rate under 0.3 %), a shift for each block of time if the curve wanders, and a
*bend*, a quadratic term in z, if it could matter. A chi-square test of the bins then detects a
wrong shape.

The parameters are, in order: level, slope, any shifts, any bend, missed rate, noise rate.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from jjswitch.design.fitting.goodness_of_fit import compute_fit_p_value
from jjswitch.design.fitting.mixture import compute_bend_term
from jjswitch.design.model.estimate import Estimate
from jjswitch.design.model.links import Floats, Link
from jjswitch.design.model.rows import NoEstimate
from jjswitch.design.model.warning_messages import MAX_RELATIVE_ERROR

from .binning import Ramps
from .blocks import GROUP_SIZE, Blocks
from .blur import GAUSSIAN_BLUR, NON_GAUSSIAN_BLURS, SINE_BLUR, BlurShape
from .fast_noise import FastNoise, identify_mains, measure_fast_noise
from .likelihood import RATES, RampFit, RampModel, Rate
from .wander import WanderTest, compute_rank_shifts, detect_wander

# These constants affect results. Check a change with `python -m benchmarks ramps`.
_SHAPE_SIGNIFICANCE = 1e-3  # the false-positive rate of the warning `shape`
_CERTAIN_RATE_CHI_SQUARE = 40  # A rate with a larger (value / error)^2 is not tested again.
# The gain in log-likelihood that a rate of miscounts needs. A lower value detects lower rates, with
# more false positives.
_MISCOUNT_GAIN = 4.0
_WARNING_GAIN = 6.5  # A rate with a larger gain gets a warning: by chance, in 0.02 % of curves.
# If up to this fraction of ramps has no switch, the cause may be missed switches, or a detector
# that misses the end of each ramp. A fitted rate is correct in both cases, so a smaller gain is
# enough to fit it.
_MAX_AMBIGUOUS_FRACTION, _AMBIGUOUS_GAIN = 0.15, 1.0
# If level and slope are more strongly correlated than this, the data determine only one of them.
_MAX_CORRELATION = 1 - 1e-6
MAX_OUTLIER_FRACTION = 0.1
"""A larger fraction of ramps far from the others is a second step of the curve."""
# Switches this many quartile ranges below the lower quartile are counted as early stops, unfitted.
_EARLY_STOP_DISTANCE = 12.0
# A real junction's log rate bends by -z^2 / 6u, for a barrier of u kT, which widens a straight fit
# by 1 %. Fitting the bend needs 12 % more ramps, and helps once the width's error is under 2 %.
_MIN_SWITCHES_FOR_BEND = 2000
# A shorter run gets a bend if its score exceeds this many errors, as 5 % of straight curves do.
# Two peaks are tried above the second value.
_MIN_BEND_SCORE, _MIN_PEAK_SCORE = 1.96, 2.5
_MIN_SWITCHES_FOR_SHAPE = 50  # With fewer, the errors exceed the effect of any usual shape.
# If fewer ramps switch, the top hides part of the curve. The bend then allows for other shapes,
# and the errors for a rate of missed switches of this size, which no data could show.
_MIN_SWITCHED_FRACTION, _HIDDEN_MISSED_RATE = 0.92, 0.025
_PEAK_SIGNIFICANCE = 0.01  # Below this p-value of the fit, two peaks are tried.
_MAX_BEND = 0.035  # The bend for a barrier of 5 kT. A larger one is reported as a wrong shape.
_BLUR_RELATIVE_ERROR = 0.05  # The relative error of the variance of the wander within blocks.
_MAX_BLUR_ITERATIONS, _BLUR_TOLERANCE = 6, 0.003  # The tolerance is in z.
# From this rms in z on, the blur's distribution matters. Another one needs this gain.
_MIN_SHAPED_BLUR, _BLUR_SHAPE_GAIN = 0.25, 3.0
# Fitting a shift to each n ramps makes the width too small by the fraction 0.77 / n.
_SMALL_SAMPLE_BIAS = 0.77
# The prior's standard deviation in z. It only makes the level and the shifts identifiable.
_SHIFT_PRIOR_DEVIATION = 30.0
_CLOGLOG_QUARTILE_RANGE = math.log(math.log(0.25) / math.log(0.75))


class RampCurve:
    """The fit of `ramps`, with the terms that they require, or with none if `is_plain`.

    Heights are standardised to x, which is 0 at their median and has a slope near 1. The result
    is `estimate`. `wander_error` is the part of its midpoint's error that wander causes.
    """

    def __init__(self, ramps: Ramps, link: Link, *, is_plain: bool = False) -> None:
        _validate_bin_count(ramps)
        self.link, self._ramp_count, self._period = link, ramps.total, ramps.period
        self._fast_noise, self._blur = FastNoise(), 0.0  # The blur's rms is in x.
        lower, self._centre, upper = _compute_quartiles(ramps)
        self._quartile_range = upper - lower
        self._scale = (upper - lower) / (link.quantile(0.75) - link.quantile(0.25))
        x = (ramps.edges - self._centre) / self._scale
        early_stop_limit = lower - _EARLY_STOP_DISTANCE * (upper - lower)
        first_bin = (
            0 if is_plain else max(int(np.searchsorted(ramps.edges, early_stop_limit)) - 1, 0)
        )
        self._early_stop_count = round(float(ramps.switches[:first_bin].sum()))
        self._noise_start = float(
            min(x[first_bin], (max(early_stop_limit, 0.0) - self._centre) / self._scale)
        )
        self._block_weights = np.zeros(0)
        """The fraction of the switches in each block. Empty unless the blocks have shifts."""
        self._wander_rms = self.wander_error = self._bend = self._bend_error = 0.0
        self._bend_scale = self._linear_slope = 1.0
        self._rate_gains: dict[Rate, float] = {}
        self._hidden_missed_rate = 0.0
        self._is_end_ambiguous = ramps.ended[-1] < _MAX_AMBIGUOUS_FRACTION * ramps.total

        model = RampModel.from_ramps(ramps, link, x, first_bin, self._noise_start)
        # The initial slope must be small enough to give the highest ramp a nonzero likelihood.
        max_x = x[first_bin + 1 :][ramps.reached[first_bin:] > 0].max()
        self._fit = model.merge_blocks().fit(np.array([link.median, 3 / max(max_x, 3), 0, 0]))
        if not is_plain:
            self._select_rates()
            if ramps.blocks:
                self._select_wander(model, ramps.blocks, ramps.sequence)
            self._select_bend(ramps)
            if self._fit.model.blur > _MIN_SHAPED_BLUR:
                self._select_blur_shape()
        estimate = self._build_estimate()
        self.estimate = estimate if is_plain else self._widen_errors(estimate)

    @property
    def warned_estimate(self) -> Estimate:
        """`estimate` without the rates that are fitted, but not clear enough for a warning."""
        estimate, gains = self.estimate, self._rate_gains
        has_noise = self._early_stop_count or gains.get("noise", 0.0) > _WARNING_GAIN
        return replace(
            estimate,
            missed_counts=estimate.missed_counts * (gains.get("missed", 0.0) > _WARNING_GAIN),
            false_counts=estimate.false_counts * bool(has_noise),
        )

    @property
    def may_have_two_peaks(self) -> bool:
        """Whether there are early stops, a misfit, or a longer lower tail than a junction has."""
        return bool(
            self.estimate.false_counts
            or self._p_value < _PEAK_SIGNIFICANCE
            or self._bend > _MIN_PEAK_SCORE * self._bend_error
            or self.is_misshapen
            or (self.warned_estimate.missed_counts and self._bend)
        )

    def compute_quantiles(self, levels: Floats) -> Floats:
        """Return the heights by which the fractions `levels` of the ramps have switched."""
        return self.estimate.midpoint + self._invert_bend(levels, self._bend) / self._linear_slope

    @property
    def tail_error(self) -> float:
        """The relative error of deviation / width that the bend's error causes."""
        levels = np.linspace(0.001, 0.999, 500)
        ratios = [
            self._invert_bend(levels, bend).std()
            / np.ptp(self._invert_bend(np.array([0.1, 0.9]), bend))
            for bend in (self._bend - self._bend_error, self._bend + self._bend_error)
        ]
        return float(np.ptp(ratios) / np.sum(ratios))

    @property
    def is_misshapen(self) -> bool:
        return (
            self._p_value < _SHAPE_SIGNIFICANCE
            or abs(self._bend) > _MAX_BEND + 3 * self._bend_error
            or self._early_stop_count > MAX_OUTLIER_FRACTION * self._ramp_count
        )

    @cached_property
    def _p_value(self) -> float:
        model = self._fit.model
        switches, reached = model.switches.sum(axis=0), model.reached.sum(axis=0)
        probabilities = -np.expm1(-np.maximum(self._fit.evaluation.hazards, 0))
        expected = np.sum(model.reached * probabilities, axis=0)
        parameter_count = 2 + bool(self._bend) + len(model.rates)
        observed = np.array([switches, reached - switches])
        return compute_fit_p_value(
            observed, np.array([expected, np.maximum(reached - expected, 0)]), parameter_count
        )

    def _select_rates(self) -> None:
        """Add or drop each miscount rate. Missed switches may show only once noise is fitted."""
        self._test_rate("missed")
        if self._test_rate("noise"):
            self._test_rate("missed")

    def _test_rate(self, rate: Rate) -> bool:
        """Add or drop `rate` by a likelihood-ratio test. Return whether the fit has changed."""
        fit, index = self._fit, RATES.index(rate) - 2
        start, is_included = fit.parameters.copy(), rate in fit.model.rates
        if (
            is_included
            and start[index] ** 2 > _CERTAIN_RATE_CHI_SQUARE * fit.covariance[index, index]
        ):
            self._rate_gains[rate] = math.inf
            return False
        if not is_included and fit.evaluation.score[index] <= 0:
            return False
        start[index] = 0.0 if is_included else 0.01 if rate == "missed" else 1 / self._ramp_count
        if not is_included and len(start) == 4:  # Miscounts may have biased level and slope.
            start[:2] = self.link.median, 1.0 if rate == "missed" else start[1]
        # Early stops far below the curve already prove that there is noise.
        min_gain = 0.0 if rate == "noise" and self._early_stop_count else _MISCOUNT_GAIN
        if rate == "missed" and self._is_end_ambiguous:
            min_gain = _AMBIGUOUS_GAIN
        with suppress(NoEstimate):
            alternative = replace(fit.model, rates=tuple({*fit.model.rates} ^ {rate})).fit(start)
            gain = (alternative.evaluation.log_likelihood - fit.evaluation.log_likelihood) * (
                -1 if is_included else 1
            )
            self._rate_gains[rate] = gain
            if (gain > min_gain) != is_included:
                self._fit = alternative
        return self._fit is not fit

    def _select_wander(self, model: RampModel, blocks: Blocks, sequence: Floats | None) -> None:
        """Test for movement between the blocks and within a few ramps, and fit it if found."""
        is_used = model.switches.sum(axis=1) >= GROUP_SIZE / 2
        if is_used.sum() < 3:
            return
        shifts, variances = compute_rank_shifts(model.switches[is_used], model.reached[is_used])
        test = detect_wander(shifts + blocks.log_rates[is_used], variances, blocks.times[is_used])
        noise = self._fast_noise = measure_fast_noise(sequence, has_wander=test.is_significant)
        if test.is_significant or noise.is_random or noise.lines:
            self._fit_wander(model, blocks, test)

    def _fit_wander(self, model: RampModel, blocks: Blocks, test: WanderTest) -> None:
        """Give each block a shift of its own, and blur the curve by the wander within blocks."""
        block_count, switches = len(model.switches), model.switches.sum(axis=1)
        shifts = np.eye(block_count)[:, :, None] * np.ones(len(model.lengths))
        model = replace(
            model.add_columns(shifts, _SHIFT_PRIOR_DEVIATION), rates=self._fit.model.rates
        )
        self._fit = model.fit(np.insert(self._fit.parameters, 2, np.zeros(block_count)))
        noise = self._fast_noise
        if (blur_variance := blocks.wander_variance + noise.variance) > 0:
            self._blur = math.sqrt(blur_variance) / self._scale
            is_sine = any(line.amplitude**2 / 2 > 0.75 * blur_variance for line in noise.lines)
            self._fit = self._fit_blur(SINE_BLUR if is_sine else GAUSSIAN_BLUR)
        self._select_rates()
        self._block_weights, is_used = switches / switches.sum(), switches >= GROUP_SIZE / 2
        block_shifts = self._fit.parameters[2:-2][is_used]
        variances = 1 / (self._fit.evaluation.information[0, 0] * self._block_weights[is_used])
        shift_variance = (
            np.cov(block_shifts, aweights=self._block_weights[is_used])
            - variances @ self._block_weights[is_used]
        )
        self._wander_rms = math.sqrt(
            max(shift_variance, variances.min() / 10) + self._fit.model.blur**2
        )
        # The shifts are in the z of a cloglog curve with the quartiles of all ramps.
        self.wander_error = test.error_of_average * self._quartile_range / _CLOGLOG_QUARTILE_RANGE

    def _fit_blur(self, shape: BlurShape) -> RampFit:
        """Return the fit with a blur of this `shape`. Raises NoEstimate."""
        fit = self._fit
        for _ in range(_MAX_BLUR_ITERATIONS):
            # The blur is in z, so it grows with the slope that it corrects.
            blur = self._blur * float(fit.parameters[1])
            fit = replace(fit.model, blur=blur, blur_shape=shape).fit(fit.parameters)
            if self._blur * fit.parameters[1] - blur < _BLUR_TOLERANCE:
                break
        return fit

    def _select_blur_shape(self) -> None:
        """Try the distributions of pickup and telegraph noise, which are no wrong shape."""
        min_log_likelihood = self._fit.evaluation.log_likelihood + _BLUR_SHAPE_GAIN
        for shape in NON_GAUSSIAN_BLURS:
            with suppress(NoEstimate):
                fit = self._fit_blur(shape)
                if fit.evaluation.log_likelihood > min_log_likelihood:
                    self._fit, min_log_likelihood = fit, fit.evaluation.log_likelihood
        if self._bend:
            self._bend = float(self._fit.parameters[-3])

    def _select_bend(self, ramps: Ramps) -> None:
        """Add the bend if the run is long, the top hides part of the curve, or the data show it."""
        if ramps.switches.sum() < _MIN_SWITCHES_FOR_SHAPE:
            return
        fit, link = self._fit, self.link
        z = fit.model.compute_z(fit.parameters)
        model = fit.model.add_columns(compute_bend_term(link, z - link.median)[None], 3 * _MAX_BEND)
        start = np.insert(fit.parameters, -2, 0.0)
        is_top_hidden = bool(ramps.ended.any()) and (
            link.probability(z[:, -1].mean()) < _MIN_SWITCHED_FRACTION
        )
        if is_top_hidden and "missed" not in model.rates:
            self._hidden_missed_rate = _HIDDEN_MISSED_RATE
        is_long = link.name == "cloglog" and ramps.switches.sum() > _MIN_SWITCHES_FOR_BEND
        if not (is_long or is_top_hidden or model.compute_score(start) > _MIN_BEND_SCORE):
            return
        with suppress(NoEstimate):
            self._fit = model.fit(start)
            self._select_rates()
            self._bend = float(self._fit.parameters[-3])
            self._bend_error = math.sqrt(self._fit.covariance[-3, -3])
            self._bend_scale = float(fit.parameters[1] / self._fit.parameters[1])

    def _invert_bend(self, levels: Floats, bend: float) -> Floats:
        """Return the linear part of z, counted from the median, at the probabilities `levels`."""
        z = self.link.compute_quantiles(levels) - self.link.median
        if not bend:
            return z
        line = np.linspace(-20, 20, 801)
        bent = np.maximum.accumulate(
            line + bend * compute_bend_term(self.link, line * self._bend_scale)
        )
        return np.interp(z, bent, line)

    def _widen_errors(self, estimate: Estimate) -> Estimate:
        """Return `estimate` with errors that allow for hidden missed switches and for few ramps."""
        # A missed rate m moves the median by m / 2 widths, and adds about 1.5 m to the width.
        missed_error = self._hidden_missed_rate * estimate.width
        factor, relative_error = 1.0, estimate.width_error / estimate.width
        if relative_error > MAX_RELATIVE_ERROR:
            # The interval is symmetric in ln(width). The errors cover its longer side.
            exponent = min(1.96 * relative_error, 2.0)
            factor = math.expm1(exponent) / exponent
        return replace(
            estimate,
            midpoint_error=math.hypot(factor * estimate.midpoint_error, missed_error / 2),
            width_error=math.hypot(factor * estimate.width_error, 1.5 * missed_error),
        )

    def _build_estimate(self) -> Estimate:
        fit, link, shift_count = self._fit, self.link, len(self._block_weights)
        switches, (slope, *_, missed, noise) = fit.model.switches.sum(), fit.parameters[1:].tolist()
        if not slope > 0:
            raise NoEstimate("the fit does not converge")
        # The rows map the parameters to the level, averaged over the blocks, and to the slope.
        jacobian = np.zeros((2, len(fit.parameters)))
        jacobian[0, 0] = 1.0
        jacobian[1, 1] = 1.0
        jacobian[0, 2 : 2 + shift_count] = self._block_weights
        median = (link.median - float(jacobian[0] @ fit.parameters)) / slope
        # From here on, the level is that at the median, and the slope's error is relative.
        jacobian = np.array([jacobian[0] + median * jacobian[1], jacobian[1] / slope])
        (level_variance, covariance), (_, slope_variance) = (
            jacobian @ fit.covariance @ jacobian.T
        ).tolist()
        if not covariance**2 < _MAX_CORRELATION**2 * level_variance * slope_variance:
            raise NoEstimate("the fit does not converge")
        information = 1 / math.sqrt(level_variance * slope_variance - covariance**2)
        self._linear_slope = (
            slope / self._scale / float(1 + _SMALL_SAMPLE_BIAS * shift_count / switches)
        )
        span = float(np.ptp(self._invert_bend(np.array([0.1, 0.9]), self._bend)))
        a = self._linear_slope * link.span / span
        level_variance += (a * self.wander_error) ** 2
        if shift_count:
            # A blur of variance v widens the curve by the fraction v / 3. v is estimated from
            # consecutive ramps, so its variance adds to that of the slope.
            blur_variance = (_BLUR_RELATIVE_ERROR * fit.model.blur**2) ** 2 + 0.5 / switches
            blur_variance += (self._fast_noise.variance_error * a**2) ** 2
            slope_variance = slope_variance * (1 + shift_count / switches) + blur_variance / 9
        estimate = Estimate.from_line(
            link,
            self._centre + median * self._scale,
            (link.median, a),
            (level_variance, covariance * a, slope_variance * a**2),
            information,
            self._wander_rms,
        )
        early_stop_count = (
            self._early_stop_count + noise * max(median - self._noise_start, 0) * self._ramp_count
        )
        pickup, pickup_frequency = identify_mains(self._fast_noise.lines, self._period)
        return replace(
            estimate,
            resolution_time=self._period,
            pickup=pickup,
            pickup_frequency=pickup_frequency,
            missed_counts=missed,
            missed_counts_error=math.sqrt(fit.covariance[-2, -2]),
            false_counts=min(early_stop_count / self._ramp_count, 0.99 * (1 - missed)),
            false_counts_error=math.sqrt(early_stop_count) / self._ramp_count,
        )


def _validate_bin_count(ramps: Ramps) -> None:
    filled_bins = np.flatnonzero(ramps.switches)
    if not len(filled_bins):
        raise NoEstimate("no ramp made the junction switch")
    if max([filled_bins[-1], *(np.flatnonzero(ramps.ended) + 1)]) - filled_bins[0] < 2:
        raise NoEstimate(
            "the ramps switched within two neighbouring bins, so a step of zero width fits best. "
            "Record the heights more finely"
        )


def _compute_quartiles(ramps: Ramps) -> list[float]:
    """Return the quartiles of the switching heights."""
    fractions = np.append(0.0, np.cumsum(ramps.switches)) / ramps.switches.sum()
    return [float(height) for height in np.interp([0.25, 0.5, 0.75], fractions, ramps.edges)]
