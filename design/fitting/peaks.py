"""Tests whether pulses or ramps show two peaks, and reports them.

The model of `mixture` is fitted with one peak and with two. Both may have miscounts, so a second
peak must explain more than a floor or a ceiling does. Two overlapping peaks can imitate any skewed
curve, so they must also lie apart, fit the data, and beat one peak of each of several shapes.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from jjswitch.design.model import warning_messages
from jjswitch.design.model.estimate import Estimate, ModelFree
from jjswitch.design.model.links import Floats, Link, get_link
from jjswitch.design.model.peaks import PEAKS_METHOD, Peak, Peaks
from jjswitch.design.model.warning_messages import Caution, ShotWording

from .mixture import (
    BLUR_PRIORS,
    PEAK_PRIORS,
    RATE_PRIORS,
    UPPER_PEAK_PRIORS,
    Mixture,
    get_peak_priors,
)
from .result import Analysis
from .survival import LogSurvival, Prior, SurvivalFit, Trials, fit_survival

# These constants affect results. Check a change with `python -m benchmarks peaks`.
MIN_PEAK_GAIN = 5.0
"""The gain in log-likelihood that a second peak needs. Chi-square does not apply at a fraction of
0, so this was set by simulation."""
_MIN_TERM_GAIN = 4.0  # The gain that a rate of miscounts or a blur needs.
_MIN_SEPARATION = 0.7  # In widths. Closer peaks are not distinguishable from one skewed peak.
_MIN_P_VALUE = 1e-4
_BLUR_P_VALUE = 0.1  # Below this p-value of the fit, a blur of both peaks is tried.
_MIN_HEIGHT_COUNT = 6  # One more than two peaks have parameters.
_MIN_PEAK_SWITCHES = 5  # A peak with fewer is a group of outliers.
# The fractions of the lower peak that are tried as initial values, and how many are then fitted.
_START_FRACTIONS, _START_COUNT = 1 / (1 + np.exp(np.linspace(4.5, -4.5, 30))), 2
_NOISE_RANGE = 7.0  # Noise is assumed to stop ramps from this many widths below the median.


@dataclass(frozen=True)
class PeakFit:
    """A fit of two peaks, in heights that are standardised by `centre` and `scale`."""

    model: Mixture
    priors: Mapping[str, Prior]
    fit: SurvivalFit
    centre: float
    scale: float
    gain: float = 0.0
    """The log-likelihood gained over one peak."""

    @cached_property
    def peaks(self) -> Peaks:
        fraction = float(scipy.special.expit(self.fit.parameters["upper_log_odds"]))
        error = fraction * (1 - fraction) * self.fit.get_error("upper_log_odds")
        lower, upper = map(
            self._compute_values, (self.model.compute_lower, self.model.compute_upper)
        )
        first = Peak(**vars(lower), fraction=1 - fraction, fraction_error=error)
        second = Peak(**vars(upper), fraction=fraction, fraction_error=error)
        return (first, second) if first.midpoint < second.midpoint else (second, first)

    @property
    def values(self) -> ModelFree:
        """The midpoint and width of the sum of both peaks."""
        return self._compute_values(self.model.compute_sum)

    @property
    def rates(self) -> dict[str, float]:
        """The fields of an `Estimate` that describe miscounts."""
        rates: dict[str, float] = {}
        for kind in ("missed", "false"):
            rate = error = 0.0
            if (name := f"{kind}_log_odds") in self.priors:
                rate = float(scipy.special.expit(self.fit.parameters[name]))
                error = rate * (1 - rate) * self.fit.get_error(name)
            rates |= {f"{kind}_counts": rate, f"{kind}_counts_error": error}
        return rates

    def compute_quantiles(self, levels: Floats) -> Floats:
        """Return the heights at which the sum of both peaks reaches `levels`."""
        heights = self._build_grid()
        parameters = {name: np.asarray(value) for name, value in self.fit.parameters.items()}
        probabilities = -np.expm1(self.model.compute_sum(parameters, heights))
        return self.centre + self.scale * np.interp(levels, probabilities, heights)

    def refit(
        self, priors: Mapping[str, Prior] | None = None, trials: Trials | None = None
    ) -> Self:
        """Return the fit with the terms in `priors`, or that of other `trials`."""
        priors = priors or self.priors
        trials = trials.standardise(self.centre, self.scale) if trials else self.fit.trials
        fit = fit_survival(trials, self.model.compute_counted, priors, self.fit.parameters)
        return replace(self, priors=priors, fit=fit)

    def _build_grid(self) -> Floats:
        """Return heights that resolve both peaks, and the gap between them."""
        parameters = self.fit.parameters
        blur = math.exp(parameters.get("log_blur", -math.inf))
        widths = 2 * blur + np.exp(
            parameters["log_width"] + np.array([0, parameters["log_width_ratio"]])
        )
        midpoints = np.array([parameters["midpoint"], parameters["upper_midpoint"]])
        near_peaks = midpoints + np.outer(np.linspace(-4, 3, 700), widths)
        return np.unique(np.append(near_peaks, np.linspace(midpoints[0], midpoints[1], 100)))

    def _compute_values(self, log_survival: LogSurvival) -> ModelFree:
        values = self.fit.compute_values(log_survival, self._build_grid())
        scaled = ModelFree(**{name: value * self.scale for name, value in vars(values).items()})
        return replace(scaled, midpoint=scaled.midpoint + self.centre)


def find_peaks(trials: Trials, link: Link, peak_count: int | None = None) -> PeakFit | None:
    """Return the fit of two peaks, or None if the data show one. `peak_count` skips the test."""
    if peak_count == 1 or trials.heights.shape[1] < _MIN_HEIGHT_COUNT - (peak_count == 2):
        return None
    lower, centre, upper = trials.compute_quantiles(np.array([0.25, 0.5, 0.75])).tolist()
    if not upper > lower:
        return None
    scale = (upper - lower) * _get_width_per_quartile_range(link)
    trials = trials.standardise(centre, scale)
    noise_start = min(trials.heights.min(), max(-_NOISE_RANGE, -centre / scale))
    model = Mixture(link, noise_start=float(noise_start) if trials.is_ramp else None)

    one_peak_priors = get_peak_priors(link) | RATE_PRIORS
    priors = one_peak_priors | UPPER_PEAK_PRIORS
    fit = max(
        (
            fit_survival(trials, model.compute_counted, priors, start)
            for start in _choose_starts(trials, model)
        ),
        key=lambda fit: fit.log_likelihood,
    )
    one_peak = fit_survival(trials, model.compute_counted, one_peak_priors, _guess_rates(trials))
    gain = fit.log_likelihood - one_peak.log_likelihood
    result = PeakFit(model, priors, fit, centre, scale, gain)
    if not (peak_count or (gain > MIN_PEAK_GAIN and _are_apart(result))):
        return None
    # A few heights of pulses do not resolve the peaks' shape.
    if len(trials.heights[0]) > 2 * len(priors) and fit.p_value < _BLUR_P_VALUE:
        blurred = result.refit(priors | BLUR_PRIORS)
        if blurred.fit.log_likelihood > fit.log_likelihood + _MIN_TERM_GAIN:
            result = blurred
    if not (peak_count or _is_convincing(result, one_peak)):
        return None
    for rate in RATE_PRIORS:
        reduced = result.refit(
            {name: prior for name, prior in result.priors.items() if name != rate}
        )
        if reduced.fit.log_likelihood > result.fit.log_likelihood - _MIN_TERM_GAIN:
            result = reduced
    return result


def report_peaks(
    peak_fit: PeakFit,
    link_fit: Estimate,
    wording: ShotWording,
    unit: str,
    wander_error: float = 0.0,
) -> Analysis:
    """Return the analysis that reports `peak_fit`. `wander_error` adds to each midpoint's error."""
    values = peak_fit.values
    values = replace(values, midpoint_error=math.hypot(values.midpoint_error, wander_error))
    lower, upper = (
        replace(peak, midpoint_error=math.hypot(peak.midpoint_error, wander_error))
        for peak in peak_fit.peaks
    )
    estimate = replace(link_fit.report_values(PEAKS_METHOD, values), **peak_fit.rates)  # type: ignore[arg-type]
    warnings = warning_messages.build_fit_warnings(estimate, wording, None, None)
    bimodal_warning = _build_bimodal_warning((lower, upper), unit)
    return Analysis(estimate, (bimodal_warning, *warnings), peaks=(lower, upper))


def _build_bimodal_warning(peaks: Peaks, unit: str) -> Caution:
    lower_text, upper_text = (
        f"{100 * peak.fraction:.3g} % near "
        + warning_messages.format_value(float(f"{peak.midpoint:.4g}"), unit)
        for peak in peaks
    )
    return Caution(
        "bimodal",
        f"The junction switches in two peaks, as if it had two states: {lower_text}, and "
        f"{upper_text}. Midpoint and width are those of both together.",
    )


def _get_width_per_quartile_range(link: Link) -> float:
    return link.span / (link.quantile(0.75) - link.quantile(0.25))


def _guess_rates(trials: Trials) -> dict[str, float]:
    """Return initial rates of miscounts that are high enough to explain any stray counts."""
    return dict.fromkeys(RATE_PRIORS, -4.0 if trials.is_ramp else -3.0)


def _choose_starts(trials: Trials, model: Mixture) -> Iterator[dict[str, float]]:
    """Yield the likeliest initial parameters, from splits of the observed curve in two."""
    fractions, quartile_levels = _START_FRACTIONS, np.array([[0.25], [0.5], [0.75]])
    lower = trials.compute_quantiles(quartile_levels * fractions)
    upper = trials.compute_quantiles(fractions + quartile_levels * (1 - fractions))
    quartile_ranges = np.where(fractions > 0.5, lower[2] - lower[0], upper[2] - upper[0])
    widths = np.maximum(quartile_ranges * _get_width_per_quartile_range(model.link), 1e-3)
    starts = {
        "midpoint": lower[1],
        "log_width": np.log(widths),
        "upper_midpoint": upper[1],
        "log_width_ratio": 0 * fractions,
        "upper_log_odds": -scipy.special.logit(fractions),
    } | {name: np.full(len(fractions), value) for name, value in _guess_rates(trials).items()}
    parameters = {name: values[:, None, None] for name, values in starts.items()}
    hazards = trials.compute_hazards(model.compute_counted(parameters, trials.heights))
    log_likelihoods = trials.compute_log_likelihoods(hazards).sum(axis=1)
    # One start from each half keeps a small lower peak from hiding a small upper one.
    for indices in np.array_split(np.arange(len(fractions)), _START_COUNT):
        index = indices[log_likelihoods[indices].argmax()]
        yield {name: float(values[index]) for name, values in starts.items()}


def _are_apart(peak_fit: PeakFit) -> bool:
    """Return whether the peaks lie apart, and each holds more than a few outliers."""
    lower, upper = peak_fit.peaks
    mean_width = lower.fraction * lower.width + upper.fraction * upper.width
    switch_count = float(peak_fit.fit.trials.switches.sum())
    return (
        upper.midpoint - lower.midpoint > _MIN_SEPARATION * mean_width
        and min(lower.fraction, upper.fraction) * switch_count >= _MIN_PEAK_SWITCHES
    )


def _is_convincing(peak_fit: PeakFit, one_peak: SurvivalFit) -> bool:
    """Return whether the peaks lie apart, fit the data, and beat one peak of any other shape."""
    fit = peak_fit.fit
    if not _are_apart(peak_fit) or fit.p_value < _MIN_P_VALUE:
        return False
    model, priors = peak_fit.model, PEAK_PRIORS | RATE_PRIORS
    other_shapes = (
        (replace(model, link=get_link("logit")), priors),
        (replace(model, link=get_link("probit")), priors),
        (replace(model, link=get_link("cloglog"), is_mirrored=True), priors),
        (replace(model, link=get_link("cloglog")), priors | BLUR_PRIORS),
    )
    return all(
        fit_survival(
            fit.trials, other.compute_counted, other_priors, one_peak.parameters
        ).log_likelihood
        < fit.log_likelihood - MIN_PEAK_GAIN
        for other, other_priors in other_shapes
    )
