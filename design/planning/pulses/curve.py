"""The approximate curve from which the planner chooses heights, and data from earlier points.

z is the argument of the link function. The floor and the ceiling are the curve's two plateaus.
"""

from typing import NamedTuple, Self

from jjswitch.design.fitting.pulses.evidence import Evidence
from jjswitch.design.model.estimate import Estimate
from jjswitch.design.model.links import Link, MiscountLink, get_link
from jjswitch.design.planning.plan import Plan

# These affect the result. Check changes with `python -m benchmarks miscounts`. Both are
# probabilities of the rare outcome (a switch on the floor, none on the ceiling) without miscounts.
_PLATEAU_PROBE_PROBABILITY = 1e-6  # A plateau is probed at this probability.
# If no allowed height gets below this, the plateau is reported as `unchecked`.
_MAX_PLATEAU_PROBABILITY = 1e-3


class MiscountRates(NamedTuple):
    """The counter's error rates. The counted fraction rises from `false` to 1 - `missed`."""

    false: float = 0.0
    missed: float = 0.0

    def compute_true_fraction(self, switches: float, pulses: float) -> float:
        """Return the fraction of `pulses` that really switched, if `switches` were counted."""
        fraction = (switches / pulses - self.false) / max(1 - self.false - self.missed, 0.01)
        return min(max(fraction, 0.0), 1.0)

    def build_counted_link(self, link: Link) -> Link:
        """Return the link that the counted fraction follows: `link` with these miscount rates."""
        return MiscountLink(link, self.false, self.missed) if any(self) else link


class Curve(NamedTuple):
    """A rising curve, approximate but sufficient for choosing heights."""

    link: Link
    midpoint: float
    width: float
    rates: MiscountRates = MiscountRates()

    @classmethod
    def from_estimate(cls, estimate: Estimate) -> Self:
        rates = MiscountRates(estimate.false_counts, estimate.missed_counts)
        return cls(get_link(estimate.link), estimate.fitted_midpoint, estimate.fitted_width, rates)

    @property
    def slope(self) -> float:
        return self.link.span / self.width

    def compute_z(self, height: float) -> float:
        return self.link.median + self.slope * (height - self.midpoint)

    def compute_height(self, z: float) -> float:
        return self.midpoint + (z - self.link.median) / self.slope

    def compute_plateau_heights(self, plan: Plan, margin: float = 0.0) -> tuple[float, float]:
        """Return the allowed heights nearest to the floor and the ceiling, `margin` z beyond."""
        low, high = (
            self.link.quantile(_PLATEAU_PROBE_PROBABILITY),
            self.link.quantile(1 - _PLATEAU_PROBE_PROBABILITY),
        )
        return plan.round_height(self.compute_height(low - margin)), plan.round_height(
            self.compute_height(high + margin)
        )

    def find_unreachable_plateaus(self, plan: Plan) -> tuple[bool, bool]:
        """Return whether the floor, and whether the ceiling, lies outside the allowed heights."""
        low, high = map(self.compute_z, self.compute_plateau_heights(plan))
        return low > self.link.quantile(_MAX_PLATEAU_PROBABILITY), high < self.link.quantile(
            1 - _MAX_PLATEAU_PROBABILITY
        )


class InheritedData(NamedTuple):
    """What a point of a sweep inherits from earlier points. The defaults suit a single curve."""

    evidence: Evidence = Evidence()
    """The other points' counts on the floor and the ceiling."""
    is_plateau_probe_due: bool = False
    """Whether this point must probe the plateaus, regardless of `evidence`."""
    shape_probabilities: tuple[float, ...] = ()
    """If this point must probe the shape, the candidate probabilities, best first."""
    width: tuple[float, float] | None = None
    """A width to reuse, and its standard error."""
    has_wrong_shape: bool = False
    """Whether the points together have rejected the link's shape."""

    @property
    def rates(self) -> MiscountRates:
        plateaus = self.evidence.plateaus
        return MiscountRates(
            *(plateau.rate if plateau.has_miscounts else 0.0 for plateau in plateaus)
        )
