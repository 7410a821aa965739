"""The result of a fit: one record that the planners, store, stream and figures all use."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, Generic, Self

from typing_extensions import TypeVar

from jjswitch.design.model.estimate import Distribution, Estimate, Histogram, ModelFree
from jjswitch.design.model.heating import HeatingResult
from jjswitch.design.model.peaks import Peaks
from jjswitch.design.model.warning_messages import Caution

from .pulses.evidence import Evidence

# `Analysis` always has an estimate. `Analysis[Estimate | None]` may have none.
EstimateT_co = TypeVar("EstimateT_co", bound=Estimate | None, default=Estimate, covariant=True)


# The decorator generates no methods, because the pydantic models of points and runs inherit this.
@dataclass(kw_only=True, init=False, repr=False, eq=False)
class FitDetails:
    """The outputs of a fit besides its estimate and warnings.

    A field added here is stored, published and printed with `--json`. It needs an immutable
    default, which points that were stored without the field will have.
    """

    model_free: ModelFree | None = None
    """Null unless the heights cover the curve closely."""
    distribution: Distribution | None = None
    """Null for pulses. For ramps, `estimate.midpoint` is the median."""
    histogram: Histogram | None = None
    """Null for pulses. It is a summary for plots; the store has each ramp."""
    heating: HeatingResult | None = None
    """Null unless heating was found."""
    paired_midpoint_error: float | None = None
    """If both polarities alternated, the midpoint's error without the wander that they share."""
    peaks: Peaks | None = None
    """Null unless the junction switches in two peaks. Then both, from low to high."""


FIT_FIELDS = ("estimate", "warnings", *(detail.name for detail in fields(FitDetails)))
"""The fields that an `Analysis` has in common with a stored point and a run's result."""


def get_fit_fields(record: FitDetails, **changes: Any) -> dict[str, Any]:
    """Return the FIT_FIELDS of an `Analysis`, a point or a run's result, with `changes`."""
    return {name: getattr(record, name) for name in FIT_FIELDS} | changes


@dataclass
class Analysis(FitDetails, Generic[EstimateT_co]):
    """The `estimate` that jjswitch reports for a curve, and the `warnings` that go with it.

    `model_free` is None unless the heights cover the curve closely. `distribution` is None for
    pulses. Only a planner of ramps gives a `histogram`.
    """

    estimate: EstimateT_co
    warnings: tuple[Caution, ...] = ()
    strays: tuple[int, ...] = ()
    """The indices of the rows or bursts that were left out as outliers."""
    fitted: range = field(default=range(0), kw_only=True)
    """In a planner's report, the indices of the bursts that were given to the fit."""
    evidence: Evidence = field(default_factory=Evidence, repr=False, compare=False, kw_only=True)
    """This curve's contribution to the pooled checks of miscounts and shape in a sweep."""

    def add_warning(self, warning: Caution) -> Self:
        """Return a copy with `warning`. Messages with the same code are joined into one warning."""
        by_code = {existing.code: existing for existing in self.warnings}
        message = by_code[warning.code].message if warning.code in by_code else ""
        by_code[warning.code] = Caution(warning.code, f"{message} {warning.message}".strip())
        return replace(self, warnings=tuple(by_code.values()))
