"""The units in which text, figures and the dashboard show their numbers."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jjswitch.design.model.links import Floats
from jjswitch.records.errors import make_printable
from jjswitch.records.models import SweepAxis, get_default_axis_name
from jjswitch.records.units import choose_si_prefix, format_quantity

_PARAMETER_LABELS = {
    "source": "Source",
    "time": "Repeat",
    "pulse.width": "Pulse width",
    "pulse.period": "Pulse period",
    "pulse.hold_level": "Hold level",
    "pulse.hold_time": "Hold time",
    "pulse.ramp_rate": "Ramp rate",
    "pulse.ramp_start": "Ramp start",
    "simulator.temperature": "Temperature",
}


class Scale(NamedTuple):
    """A quantity's name and display unit. Calling it converts stored values to that unit."""

    quantity: str
    unit: str
    factor: float = 1.0
    """The size of the display unit, in stored units."""
    is_log: bool = False
    texts: Sequence[str] = ()
    """For a text coordinate, the strings that the values 0, 1, ... encode."""
    adds_prefix: bool = False
    """Whether each number gets its own SI prefix."""

    def __call__(self, values: ArrayLike) -> Floats:
        scaled: Floats = np.asarray(values, dtype=float) / self.factor
        return scaled

    def format_label(self, quantity: str = "") -> str:
        return (quantity or self.quantity) + (f" ({self.unit})" if self.unit else "")

    def format_value(self, value: float, error: float = 0.0) -> str:
        """Return `value` ± `error` with the unit. Without an error it has two digits."""
        value, error = value / self.factor, error / self.factor
        rounded = value if error else float(f"{value:.2g}")
        return format_quantity(rounded, self.unit, error, rescale=self.adds_prefix)

    def format_exact_value(self, value: float) -> str:
        if self.texts:
            return self.texts[int(value)]
        return f"{value / self.factor:.9g} {self.unit}".strip()


def build_si_scale(quantity: str, unit: str, values: Iterable[float]) -> Scale:
    """Return a scale with the SI prefix that suits the largest of `values`."""
    prefix, factor = choose_si_prefix(max(map(abs, values), default=0.0))
    return Scale(quantity, prefix + unit, factor)


def build_text_scale(bias_resistance: float | None = None, unit: str = "V") -> Scale:
    """Return a scale for heights in text: as current, if the bias resistance is known."""
    unit = "A" if bias_resistance else make_printable(unit)
    return Scale("", unit, bias_resistance or 1.0, adds_prefix=unit in ("V", "A"))


def build_height_scale(heights: Iterable[float], resistance: float | None = None) -> Scale:
    """Return a scale that suits `heights`: as current, if the bias resistance is known."""
    return build_shared_height_scales([heights], [resistance])[0]


def relabel_for_ramps(scale: Scale) -> Scale:
    """Return `scale` without the word "pulse" in its quantity."""
    return scale._replace(quantity="Current" if scale.unit.endswith("A") else "Height")


def build_shared_height_scales(
    heights: Sequence[Iterable[float]], resistances: Sequence[float | None], unit: str = "V"
) -> list[Scale]:
    """Return a scale for each run, with one unit: a current only if all have a resistance."""
    if unit not in ("V", "A"):  # A file's own unit, which may have a prefix already.
        return [Scale("Pulse height", unit)] * len(heights)
    unit = "A" if all(resistances) else unit
    divisors = [
        resistance if resistance and all(resistances) else 1.0 for resistance in resistances
    ]
    display_values = (
        height / divisor
        for run_heights, divisor in zip(heights, divisors, strict=True)
        for height in run_heights
    )
    scale = build_si_scale("Pulse current" if unit == "A" else "Pulse height", unit, display_values)
    return [scale._replace(factor=scale.factor * divisor) for divisor in divisors]


def has_custom_name(axis: SweepAxis) -> bool:
    """Return whether the user chose the axis's name."""
    return (
        axis.name != get_default_axis_name(axis.parameter)
        or axis.parameter not in _PARAMETER_LABELS
    )


def build_axis_scale(axis: SweepAxis, values: Sequence[float]) -> Scale:
    """Return the scale of `axis`. It is logarithmic if `values` span two decades unevenly."""
    quantity = axis.name if has_custom_name(axis) else _PARAMETER_LABELS[axis.parameter]
    min_value, max_value = min(values, default=0.0), max(values, default=0.0)
    is_log = (
        min_value > 0 and max_value >= 99 * min_value and bool(np.median(values) < max_value / 5)
    )
    if axis.parameter.startswith(("pulse.", "simulator.")) and axis.unit:
        prefix, factor = choose_si_prefix(min_value if is_log else max_value)
        return Scale(quantity, prefix + axis.unit, factor, is_log)
    # A source's unit is free text, and may have a prefix already.
    return Scale(quantity, axis.unit, is_log=is_log)


def build_time_scale(max_seconds: float) -> Scale:
    unit, factor = (
        ("h", 3600) if max_seconds > 18_000 else ("min", 60) if max_seconds > 600 else ("s", 1)
    )
    return Scale("Instrument time", unit, factor)
