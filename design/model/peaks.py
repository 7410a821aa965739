"""The two peaks of a junction with two states, and the switching curve that they add up to."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .estimate import Estimate
from .links import Floats, Link, MiscountLink, OutcomeTerms, get_link
from .serializable import Serializable

PEAKS_METHOD = "two peaks"
"""The `method` of an estimate whose midpoint and width are those of the sum of two peaks."""


@dataclass(frozen=True)
class Peak(Serializable):
    """The switching curve of one state of the junction, with standard errors."""

    midpoint: float
    midpoint_error: float
    width: float
    width_error: float
    fraction: float
    """The fraction of the shots that find the junction in this state."""
    fraction_error: float


Peaks: TypeAlias = tuple[Peak, Peak]
"""From low to high."""
PEAK_NAMES = ("lower", "upper")


def build_fitted_curve(estimate: Estimate, peaks: Peaks | None) -> Estimate:
    """Return `estimate`, whose `probability` is that of the sum of `peaks` if there are any."""
    return TwoPeakCurve(**vars(estimate), peaks=peaks) if peaks else estimate


@dataclass(frozen=True)
class TwoPeakCurve(Estimate):
    """An estimate for drawing, whose `probability` is that of the sum of its `peaks`."""

    peaks: Sequence[Peak] = field(default=(), kw_only=True)

    @property
    def counted_link(self) -> Link:
        link = _MixtureLink(self, self.peaks)
        return MiscountLink(link, self.false_counts, self.missed_counts)

    def band(self, heights: ArrayLike, sigmas: float = 1.96) -> tuple[Floats, Floats]:
        """Return a band of zero width, since the peaks' correlations are not stored."""
        return self.probability(heights), self.probability(heights)


class _MixtureLink(Link):
    """The sum of `peaks`, as a function of the z of `estimate`."""

    is_concave = False

    def __init__(self, estimate: Estimate, peaks: Sequence[Peak]) -> None:
        self._base = base = get_link(estimate.link)
        self.name, self.median, self.span = base.name, base.median, base.span
        self._centres = estimate.compute_z([peak.midpoint for peak in peaks])
        self._slopes = np.array([base.span / peak.width / estimate.a for peak in peaks])
        self._log_fractions = np.log([peak.fraction for peak in peaks])

    def compute_terms(self, z: Floats) -> tuple[OutcomeTerms, OutcomeTerms]:
        peak_z = self.median + np.subtract.outer(z, self._centres) * self._slopes
        switch, no_switch = map(self._sum_terms, self._base.compute_terms(peak_z))
        return switch, no_switch

    def _sum_terms(self, terms: OutcomeTerms) -> OutcomeTerms:
        log_parts = terms.log_probability + self._log_fractions
        log_probability = np.logaddexp.reduce(log_parts, axis=-1)
        weights = np.exp(log_parts - log_probability[..., None])
        slope = np.sum(weights * terms.slope * self._slopes, axis=-1)
        second_moment = (terms.curvature - terms.slope**2) * self._slopes**2
        return OutcomeTerms(log_probability, slope, np.sum(weights * second_moment, -1) + slope**2)

    def compute_quantiles(self, probabilities: Floats) -> Floats:
        z = np.sort(self._centres + np.linspace(-12, 6, 200)[:, None] / self._slopes, axis=None)
        return np.asarray(np.interp(probabilities, self.probability(z), z))
