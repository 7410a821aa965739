"""A curve's reported values, with the order and labels that all outputs share."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

from jjswitch.design import Distribution, Estimate, ModelFree
from jjswitch.design.model.estimate import LINK_METHOD, CurveValues
from jjswitch.design.model.peaks import PEAK_NAMES, Peaks, build_fitted_curve
from jjswitch.records.models import MeasuredCurve
from jjswitch.records.units import NULL_TEXT, format_quantity

from .scales import Scale

_DETAIL_NAMES = ("lower width", "lower fraction", "upper width", "skewness")
_MISCOUNT_DESCRIPTIONS = {"missed": "the ceiling is below 1 by this", "false": "the floor"}


class ReportedValue(NamedTuple):
    """One reported value, with its standard error and a short description."""

    name: str
    value: float
    error: float
    description: str
    is_fraction: bool = False
    """True for a value that is shown in per cent, False for a height."""
    is_number: bool = False
    """True for a value without a unit."""

    @property
    def is_height(self) -> bool:
        """Whether this is a number that converts to a current."""
        return not (self.is_fraction or self.is_number or math.isnan(self.value))

    def format_value(self, scale: Scale) -> str:
        if self.is_number:
            return format_quantity(self.value, "", self.error, rescale=False)
        return (format_percent if self.is_fraction else scale.format_value)(self.value, self.error)


@dataclass(frozen=True)
class Summary:
    """The values to report of a curve. Its midpoint and width are those of `estimate`."""

    estimate: Estimate
    distribution: Distribution | None = None
    model_free: ModelFree | None = None
    peaks: Peaks | None = None

    @classmethod
    def from_curve(cls, curve: MeasuredCurve) -> Self | None:
        """Return None if `curve` has no estimate."""
        if not curve.estimate:
            return None
        return cls(curve.estimate, curve.distribution, curve.model_free, curve.peaks)

    @property
    def fitted_curve(self) -> Estimate:
        """The estimate to draw. Its `probability` is that of both peaks, if there are two."""
        return build_fitted_curve(self.estimate, self.peaks)

    @property
    def peak_values(self) -> list[ReportedValue]:
        """The midpoint, the width and the fraction of each peak, if there are two."""
        return [
            value
            for name, peak in zip(PEAK_NAMES, self.peaks or (), strict=False)
            for value in (
                ReportedValue(f"{name} peak", peak.midpoint, peak.midpoint_error, "its midpoint"),
                ReportedValue(f"{name} width", peak.width, peak.width_error, "from 10 % to 90 %"),
                ReportedValue(
                    f"{name} fraction",
                    peak.fraction,
                    peak.fraction_error,
                    "of the shots",
                    is_fraction=True,
                ),
            )
        ]

    @property
    def method_label(self) -> str:
        """The estimate's method; empty if that is the link's own fit, or if it gave no value."""
        estimate = self.estimate
        has_value = not (math.isnan(estimate.midpoint) and math.isnan(estimate.width))
        return estimate.method if has_value and estimate.method != LINK_METHOD else ""

    @property
    def primary_values(self) -> list[ReportedValue]:
        """The midpoint and the width to quote."""
        borrowed_label = "borrowed from other points" * self.estimate.width_borrowed
        return _build_midpoint_and_width(
            self.estimate,
            _join_labels("50 % switch", self.method_label),
            _join_labels("from 10 % to 90 %", self.method_label, borrowed_label),
        )

    @property
    def alternative_values(self) -> list[ReportedValue]:
        """The midpoint and the width by another method, for comparison only."""
        if self.method_label:
            description = f"{self.estimate.link} alone, for comparison"
            return _build_midpoint_and_width(self.estimate.link_fit, description, description)
        if self.model_free and not self.estimate.reason:
            description = "model-free, for comparison"
            return _build_midpoint_and_width(self.model_free, description, description)
        return []

    @property
    def null_note(self) -> str:
        """The sentence that says why a value is not determined; empty if all are."""
        reason = self.estimate.reason.rstrip(".")
        return f"{NULL_TEXT.capitalize()}: {reason}." if reason else ""

    @property
    def extra_values(self) -> list[ReportedValue]:
        """Any two peaks, the moments of ramps, and any fitted wander or miscounts."""
        values = self.peak_values
        if moments := self.distribution:
            values += [
                ReportedValue("mean", moments.mean, moments.mean_error, "of the switching heights"),
                ReportedValue(
                    "deviation", moments.deviation, moments.deviation_error, "standard deviation"
                ),
            ]
            if not math.isnan(skewness := moments.skewness):
                error, description = moments.skewness_error, "-1.14 for cloglog"
                values.append(
                    ReportedValue("skewness", skewness, error, description, is_number=True)
                )
        if self.estimate.wander:
            values.append(ReportedValue("wander", self.estimate.wander, 0.0, "rms of the midpoint"))
        for kind, description in _MISCOUNT_DESCRIPTIONS.items():
            if rate := getattr(self.estimate, f"{kind}_counts"):
                error = getattr(self.estimate, f"{kind}_counts_error")
                values.append(
                    ReportedValue(f"{kind} counts", rate, error, description, is_fraction=True)
                )
        return values

    @property
    def brief_values(self) -> list[ReportedValue]:
        """The `extra_values` that a legend or a table of many curves has room for."""
        return [value for value in self.extra_values if value.name not in _DETAIL_NAMES]

    def format_cells(self, scale: Scale) -> list[str]:
        midpoint, width = (number.format_value(scale) for number in self.primary_values)
        labels = _join_labels(self.method_label, "borrowed" * self.estimate.width_borrowed)
        return [midpoint, f"{width} ({labels})" if labels else width]

    def format_line(self, scale: Scale) -> str:
        line = "midpoint {}, width {}".format(*self.format_cells(scale))
        return f"{line}: {self.estimate.reason}" if self.estimate.reason else line


def _build_midpoint_and_width(
    values: CurveValues, midpoint_description: str, width_description: str
) -> list[ReportedValue]:
    return [
        ReportedValue("midpoint", values.midpoint, values.midpoint_error, midpoint_description),
        ReportedValue("width", values.width, values.width_error, width_description),
    ]


def _join_labels(*labels: str) -> str:
    return "; ".join(filter(None, labels))


def format_percent(fraction: float, error: float = 0.0) -> str:
    return format_quantity(100 * fraction, "%", 100 * error, rescale=False)
