"""The survival of a junction with one or two states, for `survival.fit_survival`.

The state lasts through a shot, so S = (1 - f) S1 + f S2. Each peak has the link's shape. Heights
are standardised so that a peak's width is near 1. A term applies if its parameter is present:

    midpoint, log_width                   the only peak, or the lower one
    upper_midpoint, log_width_ratio,      the upper peak
      upper_log_odds
    bend                                  a quadratic term in z, as a real junction has
    log_blur                              the rms of Gaussian noise in the height
    missed_log_odds, false_log_odds       miscounts
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy

from jjswitch.design.model.links import Floats, Link

from .survival import Parameters, Prior

PEAK_PRIORS = {"midpoint": Prior(0.0, 30.0), "log_width": Prior(0.0, 2.0)}
UPPER_PEAK_PRIORS = {
    "upper_midpoint": Prior(0.0, 30.0),
    # Two states of one junction have similar widths. Clear data override this.
    "log_width_ratio": Prior(0.0, 0.35),
    "upper_log_odds": Prior(0.0, 4.0),
}
RATE_PRIORS = {"missed_log_odds": Prior(-7.0, 3.0), "false_log_odds": Prior(-7.0, 3.0)}
BLUR_PRIORS = {"log_blur": Prior(-1.5, 1.5)}
# The bend is 0 for the cloglog link, and -1 / 6u for a junction with a barrier of u kT.
_BEND_PRIORS = {"bend": Prior(-0.006, 0.006)}

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(15)


def get_peak_priors(link: Link) -> dict[str, Prior]:
    """Return the priors of one peak of a real junction."""
    return PEAK_PRIORS | (_BEND_PRIORS if link.name == "cloglog" else {})


def compute_bend_term(link: Link, z: Floats) -> Floats:
    """Return the bend's term at `z`, counted from the median.

    It is a parabola with equal values at 10 % and 90 %, and constant in the far tails.
    """
    clipped = np.clip(z, -12, 5)
    return clipped * (clipped - _compute_decile_sum(link))


@cache
def _compute_decile_sum(link: Link) -> float:
    return link.quantile(0.1) + link.quantile(0.9) - 2 * link.median


@dataclass(frozen=True)
class Mixture:
    """Each `compute_` method is a `survival.LogSurvival`."""

    link: Link
    is_mirrored: bool = False
    """Whether each peak is reflected about its midpoint, which reverses its skewness."""
    noise_start: float | None = None
    """For ramps, the height from which noise stops them at a constant rate. None for pulses."""

    def compute_lower(self, parameters: Parameters, heights: Floats) -> Floats:
        offsets = heights - parameters["midpoint"]
        return self._compute_peak(parameters, offsets, parameters["log_width"])

    def compute_upper(self, parameters: Parameters, heights: Floats) -> Floats:
        log_width = parameters["log_width"] + parameters["log_width_ratio"]
        return self._compute_peak(parameters, heights - parameters["upper_midpoint"], log_width)

    def compute_sum(self, parameters: Parameters, heights: Floats) -> Floats:
        """Return log S of the junction itself."""
        lower = self.compute_lower(parameters, heights)
        if "upper_log_odds" not in parameters:
            return lower
        return _mix(lower, self.compute_upper(parameters, heights), parameters["upper_log_odds"])

    def compute_counted(self, parameters: Parameters, heights: Floats) -> Floats:
        """Return log S as the detector sees it."""
        log_survival = self.compute_sum(parameters, heights)
        if "missed_log_odds" in parameters:
            log_survival = _mix(log_survival, 0.0, parameters["missed_log_odds"])
        if "false_log_odds" in parameters:
            # For ramps, the rate is that of early stops below the height 0.
            exposure = 1.0 if self.noise_start is None else 1 - heights / self.noise_start
            log_survival = log_survival - exposure * np.logaddexp(0, parameters["false_log_odds"])
        return log_survival

    def _compute_peak(self, parameters: Parameters, offsets: Floats, log_width: Floats) -> Floats:
        is_blurred = "log_blur" in parameters
        if is_blurred:
            nodes = _NODES.reshape(-1, *[1] * offsets.ndim)
            offsets = offsets + nodes * np.exp(parameters["log_blur"])
        z = offsets * self.link.span * np.exp(-log_width)
        if "bend" in parameters:
            z = z + parameters["bend"] * compute_bend_term(self.link, z)
        if self.is_mirrored:
            log_survival = self.link.compute_terms(self.link.median - z)[0].log_probability
        elif self.link.name == "cloglog":  # This saves a third of a fit's time.
            log_survival = -np.exp(np.minimum(self.link.median + z, 300.0))
        else:
            log_survival = self.link.compute_terms(self.link.median + z)[1].log_probability
        if not is_blurred:
            return log_survival
        # Summing probabilities, and not survivals, keeps the precision of the lower tail.
        probability = np.average(-np.expm1(log_survival), axis=0, weights=_NODE_WEIGHTS)
        return np.asarray(np.log1p(-np.minimum(probability, 1 - 1e-12)))


def _mix(first: Floats, second: Floats | float, second_log_odds: Floats) -> Floats:
    """Return the logarithm of the weighted mean of exp(`first`) and exp(`second`)."""
    weight = scipy.special.expit(second_log_odds)
    probability = -(1 - weight) * np.expm1(first) - weight * np.expm1(second)
    # The first form is precise where S is near 1, and the second where it is small.
    return np.where(
        probability < 0.5,
        np.log1p(-np.minimum(probability, 0.5)),
        np.logaddexp(first, second + second_log_odds) - np.logaddexp(0, second_log_odds),
    )
