"""The results of fitting a switching curve, with their standard errors."""

import math
from dataclasses import dataclass, field, replace
from typing import Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from .links import Floats, Link, MiscountLink, get_link
from .serializable import NullableFloat, Serializable

LINK_METHOD = "link"
"""The `method` of an estimate whose midpoint and width are those of the link's own fit."""

_VALUE_NAMES = ("midpoint", "midpoint_error", "width", "width_error")


class CurveValues(Protocol):
    """A midpoint and a width with their standard errors, from any model."""

    @property
    def midpoint(self) -> float: ...
    @property
    def midpoint_error(self) -> float: ...
    @property
    def width(self) -> float: ...
    @property
    def width_error(self) -> float: ...


@dataclass(frozen=True)
class Estimate(Serializable):
    """The reported midpoint and width of a curve, and the link's own fit to it.

    The link's fit is P(switch) = F(z), with z = a x + b, the pulse height x and the link F.
    `midpoint` and `width` come from the model that `method` names, which may be another one.
    Errors are standard errors. Midpoint, width and wander are in the unit of the heights. With
    false or missed counts, F is the curve between the floor and the ceiling of the counts.
    """

    link: str
    a: float
    b: float
    midpoint: NullableFloat
    """The height at which half of the pulses switch."""
    width: NullableFloat
    """The distance between the heights at which 10 % and 90 % of the pulses switch."""
    a_error: float
    b_error: float
    midpoint_error: NullableFloat
    width_error: NullableFloat
    correlation: float
    """The correlation coefficient of the errors of midpoint and width."""
    information: float
    """The dimensionless a * sqrt(det J), where J is the Fisher information matrix of (a, b)."""
    wander: float = 0.0
    """The rms movement of the midpoint during the run; 0 if none was detected."""
    resolution_time: float = field(default=0.0, kw_only=True)
    """Movement faster than this many seconds counts as width; 0 if the data have no times."""
    pickup: float = field(default=0.0, kw_only=True)
    """The amplitude of the periodic part of `wander`; 0 if none was detected."""
    pickup_frequency: float = field(default=0.0, kw_only=True)
    """The frequency in Hz of `pickup`, if it is that of the mains or a harmonic; else 0."""
    missed_counts: float = 0.0
    """The curve's ceiling is 1 minus this; 0 if no missed counts were found."""
    missed_counts_error: float = 0.0
    false_counts: float = 0.0
    """The curve's floor; 0 if no false counts were found."""
    false_counts_error: float = 0.0
    width_borrowed: bool = False
    """True if the width comes from other points of the run. `midpoint_error` includes its error."""
    method: str = LINK_METHOD
    """The model that gave `midpoint` and `width`."""
    reason: str = ""
    """Why the data do not determine `midpoint` or `width`, if either is null (NaN in Python)."""
    fitted_midpoint: NullableFloat = math.nan
    """The midpoint of the link's own fit."""
    fitted_midpoint_error: NullableFloat = math.nan
    fitted_width: NullableFloat = math.nan
    """The width of the link's own fit."""
    fitted_width_error: NullableFloat = math.nan

    def __post_init__(self) -> None:
        if self.method == LINK_METHOD:
            for name in _VALUE_NAMES:
                object.__setattr__(self, f"fitted_{name}", getattr(self, name))

    def report_values(self, method: str, values: CurveValues, reason: str = "") -> Self:
        """Return a copy that reports `values`, which may be NaN for a `reason`.

        This is the last step of a model selection. The link's own fit is kept.
        """
        reported = {name: getattr(values, name) for name in _VALUE_NAMES}
        return replace(self, method=method, reason=reason, **reported)

    @property
    def link_fit(self) -> Self:
        """A copy that reports the link's own fit, which is never NaN. Planners steer by it."""
        fitted = {name: getattr(self, f"fitted_{name}") for name in _VALUE_NAMES}
        return replace(self, method=LINK_METHOD, reason="", **fitted)

    @classmethod
    def from_line(
        cls,
        link: Link,
        centre: float,
        line: tuple[float, float],
        covariance: tuple[float, float, float],
        information: float,
        wander: float = 0.0,
    ) -> Self:
        """Build the estimate of the line z = level + a (x - centre).

        `line` is (level, a), and `covariance` is (variance of level, covariance, variance of a).
        `wander` is the rms movement in units of z.
        """
        level, a = line
        level_variance, level_slope_covariance, slope_variance = covariance

        def compute_z_error(offset: float) -> float:
            return math.sqrt(
                level_variance + 2 * offset * level_slope_covariance + offset**2 * slope_variance
            )

        offset = (link.median - level) / a
        width, a_error = link.span / abs(a), math.sqrt(slope_variance)
        return cls(
            link=link.name,
            a=a,
            b=level - a * centre,
            midpoint=centre + offset,
            width=width,
            a_error=a_error,
            b_error=compute_z_error(-centre),
            midpoint_error=compute_z_error(offset) / abs(a),
            width_error=width * a_error / abs(a),
            correlation=(level_slope_covariance + offset * slope_variance)
            / (compute_z_error(offset) * a_error),
            information=information,
            wander=wander / abs(a),
        )

    def compute_z(self, heights: ArrayLike) -> Floats:
        """Return z = a x + b for each height x."""
        offsets: Floats = np.asarray(heights, dtype=float) - self.fitted_midpoint
        return get_link(self.link).median + self.a * offsets

    def compute_z_error(self, heights: ArrayLike) -> Floats:
        """Return the standard error of z = a x + b for each height x."""
        level_error = self.a * self.fitted_midpoint_error
        offsets = np.subtract(heights, self.fitted_midpoint)
        slope_term = math.copysign(self.a_error, self.a) * offsets
        error: Floats = np.sqrt(
            level_error**2 + slope_term**2 + 2 * self.correlation * level_error * slope_term
        )
        return error

    @property
    def counted_link(self) -> Link:
        """The link with this estimate's floor and ceiling."""
        link, rates = get_link(self.link), (self.false_counts, self.missed_counts)
        return MiscountLink(link, *rates) if any(rates) else link

    def probability(self, heights: ArrayLike) -> Floats:
        """Return the probability that a pulse of each height is counted as a switch."""
        return self.counted_link.probability(self.compute_z(heights))

    def band(self, heights: ArrayLike, sigmas: float = 1.96) -> tuple[Floats, Floats]:
        """Return the lower and upper edges of the probability's band, at ± `sigmas` errors."""
        link, z, z_margin = (
            self.counted_link,
            self.compute_z(heights),
            sigmas * self.compute_z_error(heights),
        )
        low, high = link.probability(z - z_margin), link.probability(z + z_margin)
        if not isinstance(link, MiscountLink):
            return low, high
        counted_probability, true_probability = link.probability(z), link.base.probability(z)
        error_from_rates = np.hypot(
            self.false_counts_error * (1 - true_probability),
            self.missed_counts_error * true_probability,
        )
        lower_margin, upper_margin = np.hypot(
            [counted_probability - low, high - counted_probability], sigmas * error_from_rates
        )
        return np.maximum(counted_probability - lower_margin, 0.0), np.minimum(
            counted_probability + upper_margin, 1.0
        )


@dataclass(frozen=True)
class Distribution(Serializable):
    """The moments of the heights at which ramps switched."""

    mean: float
    mean_error: float
    deviation: float
    deviation_error: float
    skewness: NullableFloat = math.nan
    """The third central moment over the deviation cubed. It is -1.14 for the cloglog link."""
    skewness_error: NullableFloat = math.nan


@dataclass(frozen=True)
class Histogram(Serializable):
    """The switching heights of a curve's ramps, in a few bins that may differ in width."""

    edges: tuple[float, ...]
    """In ascending order. There is one more edge than there are bins."""
    switches: tuple[int, ...]
    reached: tuple[int, ...]
    """The number of ramps that entered each bin, including those that ended in it unswitched."""


@dataclass(frozen=True)
class ModelFree(Serializable):
    """Midpoint and width interpolated from the counts, without assuming a link."""

    midpoint: float
    midpoint_error: float
    width: float
    width_error: float
