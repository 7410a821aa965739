"""The records of results, as they are stored, published and printed.

A point is the measurement of one switching curve. A run is a single curve, or a sweep of points.
Heights are in volts, and times in seconds. The field names are JSON keys.
"""

import math
from collections import Counter
from typing import Any, Literal, TypeAlias

from pydantic import BaseModel, ConfigDict, Field

from jjswitch import design
from jjswitch.design import Caution as Caution
from jjswitch.design import Estimate
from jjswitch.design.fitting.result import FitDetails, get_fit_fields

from .pulse import Pulse

Outcome: TypeAlias = Literal["completed", "aborted", "failed", "interrupted", "running"]

OUTPUT_ON = "output_on"
"""The code of the warning that the generator's output could not be confirmed off."""

UNSTORED_ABORT = "unstored_abort"
"""The code of the warning that a run was aborted, but that storing the abort failed."""

RUN_ONLY_CODES = frozenset({"traces", "discontinuity", "unpaired"})
"""The codes of the warnings that a fit of a point's own bursts cannot give. A refit keeps them."""

METER_PARAMETER = "meter"
"""The parameter of an axis that the user's own code sets, between calls of a Meter."""


def get_default_axis_name(parameter: str) -> str:
    """Return the default name of the axis that sweeps `parameter`."""
    return {"time": "repeat", "pulse.polarity": "polarity"}.get(parameter, parameter)


class Record(BaseModel):
    """The base class of immutable JSON records."""

    # Unknown keys are ignored, so that a program keeps working when a later release adds one.
    model_config = ConfigDict(
        frozen=True,
        from_attributes=True,
        protected_namespaces=(),  # for `model_free`
        use_attribute_docstrings=True,
        json_schema_serialization_defaults_required=True,
    )


class _MeasuredBase(Record):
    outcome: Outcome
    reason: str
    estimate: Estimate | None
    pulses: int
    stages: int
    instrument_time: float
    warnings: list[Caution]
    at: dict[str, float] = Field(default_factory=dict)
    """The curve's coordinates, by axis name."""
    read: dict[str, float] = Field(default_factory=dict)
    """The reading of each of the config's sources by name, swept or not."""
    pulse: Pulse | None = None
    """The pulse that the generator actually produced. In a sweep, each point has its own."""


class MeasuredCurve(FitDetails, _MeasuredBase):
    """What a point and a run's result have in common. The fit's details are the last fields."""

    def to_analysis(self) -> design.Analysis[Estimate | None]:
        """Return the fit as a `design.Analysis`, without the indices of its bursts."""
        return design.Analysis(**get_fit_fields(self, warnings=tuple(self.warnings)))

    @property
    def midpoint(self) -> float:
        """The height at which 50 % of the shots switch, or NaN for a `null_reason`."""
        return self.estimate.midpoint if self.estimate else math.nan

    @property
    def midpoint_error(self) -> float:
        return self.estimate.midpoint_error if self.estimate else math.nan

    @property
    def width(self) -> float:
        """The curve's width from 10 % to 90 %, or NaN for a `null_reason`."""
        return self.estimate.width if self.estimate else math.nan

    @property
    def width_error(self) -> float:
        return self.estimate.width_error if self.estimate else math.nan

    @property
    def method(self) -> str:
        """The model that gave `midpoint` and `width`; empty if there is no estimate."""
        return self.estimate.method if self.estimate else ""

    @property
    def null_reason(self) -> str:
        """Why `midpoint` or `width` is NaN; empty if both are numbers."""
        return self.estimate.reason if self.estimate else self.reason


class Point(MeasuredCurve):
    """One curve of a sweep."""

    point: int
    """The point's index in the sweep, from 0."""
    value: float | None
    """The point's coordinate on the innermost axis."""
    began: float = 0.0
    """The run's instrument time at the point's start, after the sources had moved and settled."""
    wall_time: float = 0.0
    """The Unix time of the point's first burst. Unlike `began`, it includes pauses."""
    searched: bool
    """False if the curve's position was predicted, so that no search was needed."""


class SweepAxis(Record):
    """One swept parameter, with its unit and its number of points."""

    parameter: str
    unit: str
    count: int
    """The number of planned points: the total in `Result.sweep`, this axis's in `Result.axes`."""
    name: str = ""
    """The axis's key in a point's `at`."""


class Asymmetry(Record):
    """The relative difference of the midpoints of the two polarities, at the coordinates `at`."""

    at: dict[str, float]
    points: tuple[int, int]
    """The numbers of the positive and of the negative point."""
    diode_efficiency: float
    """(I+ - |I-|) / (I+ + |I-|), from the midpoints. Exchanging the polarities inverts its sign."""
    diode_efficiency_error: float
    asymmetry: float
    """The negative midpoint is smaller than the positive one by this fraction."""
    asymmetry_error: float


class Break(Record):
    """An interruption of a run, after which the run was resumed."""

    resumed: float
    """The Unix time at which the run was resumed."""
    reason: str
    """The outcome and reason with which the run had ended."""


class Result(MeasuredCurve):
    """The result of one run: a single curve, or a sweep with its `points`."""

    run: int
    name: str
    notes: str
    started: float
    """The Unix time at which the run started."""
    simulated: bool
    bias_resistance: float | None
    sweep: SweepAxis | None
    points: list[Point] | None
    """In a sweep, the curves measured so far. The run's own estimate is then null."""
    axes: list[SweepAxis] = Field(default_factory=list)
    """The swept axes, the outer axis first. If both polarities are measured, polarity is last."""
    asymmetries: list[Asymmetry] = Field(default_factory=list)
    """An entry for each pair of points with opposite polarities."""
    breaks: list[Break] = Field(default_factory=list)
    """An entry for each time that the run was resumed after it had ended, as after a kill."""

    @property
    def run_warnings(self) -> list[Caution]:
        """The `warnings` without those that summarise a sweep's points."""
        summaries = summarise_warnings(self.points or [])
        return [warning for warning in self.warnings if warning not in summaries]


class Provenance(Record):
    """The settings, instruments and software with which a run was measured."""

    config: dict[str, Any]
    """Every setting, defaults included, in SI units."""
    identities: dict[str, str]
    software_version: str
    seed: int | None


class Job(Record):
    """A run that was submitted to the daemon's queue."""

    job: int
    name: str
    state: Literal["queued", "cancelled", "refused", "started"]
    reason: str
    """For a refused job, the reason why it could not start."""
    submitted: float
    run: int | None


def build_unstored_abort_warning(run: int, error: Exception) -> Caution:
    message = f"The abort was not stored, so run {run} can still be resumed: {error}"
    return Caution(code=UNSTORED_ABORT, message=message)


def summarise_warnings(points: list[Point]) -> list[Caution]:
    """Summarise a sweep's warnings: one for each code, with the number of points that have it."""
    counts = Counter(warning.code for point in points for warning in point.warnings)
    warnings = [
        Caution(code=code, message=f"{count} of {len(points)} points have this warning.")
        for code, count in counts.items()
    ]
    if failed_count := sum(point.outcome == "failed" for point in points):
        message = f"{failed_count} of {len(points)} points failed; each gives its reason."
        warnings.append(Caution(code="points", message=message))
    return warnings
