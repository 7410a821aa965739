"""Several curves and their coordinates: a sweep, a map, a meter's run or the curves of a file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeAlias

from jjswitch.analysis.reports.scales import Scale, build_axis_scale, has_custom_name
from jjswitch.design.model.coordinates import POLARITY
from jjswitch.records.asymmetry import compute_asymmetries
from jjswitch.records.models import (
    METER_PARAMETER,
    OUTPUT_ON,
    Asymmetry,
    MeasuredCurve,
    Point,
    Result,
    SweepAxis,
)
from jjswitch.records.pulse import Pulse

POLARITY_NAMES = {1: "positive", -1: "negative"}
RUN_COORDINATE = "run"
"""The name of the coordinate that holds the run number, when several runs are combined."""
Coordinates: TypeAlias = Mapping[str, float | str]
"""A curve's coordinates, which in a file may be text."""


class RunFlags(NamedTuple):
    """What every table says about the run in which a point was measured."""

    is_simulated: bool = False
    warning_codes: tuple[str, ...] = ()
    """The codes of the warnings that apply to the whole run."""

    @classmethod
    def from_result(cls, result: Result) -> Self:
        # OUTPUT_ON is about the bench's present state, and says nothing about the data.
        codes = (warning.code for warning in result.run_warnings if warning.code != OUTPUT_ON)
        return cls(result.simulated, tuple(codes))


@dataclass(frozen=True)
class Curves:
    """Points with their axes and units: the input of every table, export and overview figure."""

    points: Sequence[Point]
    axes: Sequence[SweepAxis] = ()
    """The coordinates whose unit or parameter is known, the outer one first."""
    unit: str = "V"
    """The unit of the heights."""
    resistance: float | None = None
    """The bias resistance in ohms, which converts heights to currents."""
    texts: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """By the name of a text coordinate, the strings that its values 0, 1, ... encode."""
    is_timed: bool = True
    """Whether the points come from a run, and so have times and pulse settings."""
    quantities: Mapping[str, str] = field(default_factory=lambda: {"midpoint": "", "width": ""})
    """The unit of each result attribute of the points. Empty means the unit of the heights."""
    run_flags: Mapping[int, RunFlags] = field(default_factory=dict)
    """By point number, for the points that were measured in a run."""

    @classmethod
    def from_run(cls, result: Result, config: Mapping[str, Any] | None = None) -> Self:
        """Return the curves of a run, in which a single curve becomes point 0.

        `config` supplies the pulse of the points that were stored without one.
        """
        points = result.points or []
        if not result.sweep:
            points = [Point(**dict(result), point=0, value=None, searched=True)]
        axes = result.axes or ([result.sweep] if result.sweep else [])
        if config:
            points = [
                point if point.pulse else _add_pulse_from_config(point, axes, config)
                for point in points
            ]
        run_flags = dict.fromkeys((point.point for point in points), RunFlags.from_result(result))
        return cls(points, axes, resistance=result.bias_resistance, run_flags=run_flags)

    @classmethod
    def from_points(cls, points: Sequence[Point], **fields: Any) -> Self:
        """Combine points from any sources. Text coordinates are encoded as 0, 1, ..."""
        coordinates: list[Coordinates] = [point.at for point in points]
        text_names = {
            name for at in coordinates for name, value in at.items() if isinstance(value, str)
        }
        codes: dict[str, dict[str, int]] = {name: {} for name in text_names}

        def encode_coordinate(name: str, value: float | str) -> float:
            if name not in codes:
                return float(value)
            text = value if isinstance(value, str) else f"{value:.9g}"
            return codes[name].setdefault(text, len(codes[name]))

        encoded_points = [
            point.model_copy(
                update={"at": {name: encode_coordinate(name, at[name]) for name in at}}
            )
            for point, at in zip(points, coordinates, strict=True)
        ]
        texts = {name: list(by_text) for name, by_text in codes.items()}
        return cls(encoded_points, texts=texts, is_timed=False, **fields)

    @cached_property
    def coordinate_names(self) -> list[str]:
        """The names of all coordinates, with the polarity last."""
        names = [axis.name for axis in self.axes if axis.parameter != METER_PARAMETER]
        names += [name for point in self.points for name in point.at]
        return sorted(dict.fromkeys(names), key=lambda name: name == POLARITY)

    @cached_property
    def reading_names(self) -> list[str]:
        """The names of the sources that were read, swept or not."""
        return list(dict.fromkeys(name for point in self.points for name in point.read))

    @cached_property
    def swept_names(self) -> list[str]:
        """The names of the axes that a config planned, without the polarity."""
        return [
            axis.name
            for axis in self.axes
            if axis.parameter != METER_PARAMETER and axis.name != POLARITY
        ]

    @cached_property
    def varying_names(self) -> list[str]:
        """The names of the coordinates with more than one value, without the polarity."""
        return [
            name
            for name in self.coordinate_names
            if name != POLARITY and len(set(self.get_values(name))) > 1
        ]

    @cached_property
    def signs(self) -> list[int]:
        """The polarities that were measured, the positive one first."""
        return sorted(set(map(get_polarity_sign, self.points)), reverse=True)

    @cached_property
    def asymmetries(self) -> dict[int, Asymmetry]:
        """The asymmetry of each pair of polarities, by the number of either point."""
        pairs = compute_asymmetries(self.points) if "midpoint" in self.quantities else []
        return {number: pair for pair in pairs for number in pair.points}

    @property
    def shot_noun(self) -> str:
        """The kind of shot: "pulses", "ramps" or "pulses and ramps"."""
        kinds = {
            "ramps" if point.pulse and point.pulse.is_ramp else "pulses" for point in self.points
        }
        return " and ".join(sorted(kinds)) or "pulses"

    @property
    def is_single_setpoint(self) -> bool:
        """Whether this is a single curve, or one in each polarity."""
        if self.swept_names or self.varying_names:
            return False
        return 0 < len(self.points) == len(self.signs)

    def list_warning_codes(self, point: Point) -> list[str]:
        """Return the codes of the warnings of `point`, followed by those of its run."""
        run_codes = self.run_flags.get(point.point, RunFlags()).warning_codes
        return list(dict.fromkeys([*(warning.code for warning in point.warnings), *run_codes]))

    def get_axis(self, name: str) -> SweepAxis:
        default_axis = SweepAxis(parameter=METER_PARAMETER, unit="", count=0, name=name)
        return next((axis for axis in self.axes if axis.name == name), default_axis)

    def get_values(self, name: str) -> list[float]:
        return [point.at[name] for point in self.points if name in point.at]

    def get_scale(self, name: str, values: Sequence[float] | None = None) -> Scale:
        """Return a scale for coordinate `name` that suits `values`, by default all its values."""
        if name in self.texts:
            return Scale(name, "", texts=self.texts[name])
        return build_axis_scale(
            self.get_axis(name), self.get_values(name) if values is None else values
        )

    def format_coordinates(self, at: Mapping[str, float]) -> str:
        """Return text such as "flux 0.25 V, negative"."""
        parts = []
        for name, value in at.items():
            axis, scale = self.get_axis(name), self.get_scale(name, [value])
            if name == POLARITY:
                parts.append(POLARITY_NAMES[-1 if value < 0 else 1])
            elif axis.parameter != "time" or has_custom_name(axis) or len(self.swept_names) > 1:
                quantity = scale.quantity if has_custom_name(axis) else scale.quantity.lower()
                parts.append(f"{quantity} {scale.format_exact_value(value)}")
        return ", ".join(parts)

    def format_caption(self, number: int, at: Mapping[str, float]) -> str:
        return f"point {number}, {self.format_coordinates(at)}".removesuffix(", ")


def join_coordinates(at: Coordinates) -> str:
    """Return text such as "flux = 0.25, sample = A"."""
    return ", ".join(
        f"{name} = {value if isinstance(value, str) else f'{value:.9g}'}"
        for name, value in at.items()
    )


def get_polarity_sign(curve: MeasuredCurve) -> int:
    return -1 if curve.at.get(POLARITY, curve.pulse.sign if curve.pulse else 1) < 0 else 1


def _add_pulse_from_config(
    point: Point, axes: Sequence[SweepAxis], config: Mapping[str, Any]
) -> Point:
    """Return `point` with the config's pulse at its coordinates; unchanged if that is invalid."""
    table = dict(config.get("pulse") or {})
    for axis in axes:
        if (key := axis.parameter.removeprefix("pulse.")) in table and axis.name in point.at:
            table[key] = point.at[axis.name]
    if POLARITY in point.at:
        table[POLARITY] = POLARITY_NAMES[get_polarity_sign(point)]
    try:
        return point.model_copy(update={"pulse": Pulse.model_validate(table)})
    except ValueError:
        return point
