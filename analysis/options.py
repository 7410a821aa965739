"""The flags that control how a table is read."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral, Real
from typing import Any

from jjswitch.records.errors import InputError

MAX_COUNT = 10**11  # keeps the sum over all rows within 64 bits


def _define_flag(help: str, default: Any = None, **argparse_keywords: Any) -> Any:
    return field(default=default, metadata={"help": help, **argparse_keywords})


def _define_column_flag(help: str, default: Any = None) -> Any:
    return _define_flag(help, default, metavar="COLUMN")


@dataclass(frozen=True)
class Options:
    """The flags for reading a table. A column is named by its title, or by its number from 1."""

    height: str | int | None = _define_column_flag("the heights")
    pulses: str | int | None = _define_column_flag("the numbers of pulses")
    switches: str | int | None = _define_column_flag("the numbers of switches")
    probability: str | int | None = _define_column_flag(
        "probabilities or per cent, in place of switches"
    )
    time: str | int | None = _define_column_flag("the times")
    by: Sequence[str] = _define_column_flag(
        "one curve for each value of this column; repeatable. `--by none` pools the rest", ()
    )
    repeats: int | None = _define_flag(
        "the pulses in every row; with --ramp, the ramps of each curve, switched or not",
        metavar="N",
        type=int,
    )
    ramp: bool = _define_flag(
        "each row is the height at which a ramp switched; with --switches, a bin of a histogram",
        default=False,
    )
    bins: str | None = _define_flag(
        "what a histogram's heights are of its bins: left, centre or right", metavar="PLACE"
    )
    step: float | None = _define_flag(
        "the step of a staircase ramp, in the heights' unit; 0 takes the readings as they are",
        metavar="SIZE",
        type=float,
    )
    voltage: str | int | None = _define_column_flag(
        "the junction's voltage, in raw sweeps of the current"
    )
    threshold: float | None = _define_flag(
        "the rise of that voltage that marks a switch, in its unit", metavar="SIZE", type=float
    )
    wide: bool = _define_flag("each column that no flag names is a curve", default=False)
    point: int | None = _define_flag("one curve of several, counted from 0", metavar="N", type=int)
    unit: str | None = _define_flag("the unit of the heights, such as uA, if the file has none")
    sheet: str | None = _define_flag(
        "the sheet of a workbook, or a group or array in a container", metavar="NAME"
    )
    decimal: str | None = _define_flag("'.' or ',', if the file leaves it in doubt", metavar="MARK")
    encoding: str | None = _define_flag(
        "the file's encoding, if it is not recognised", metavar="NAME"
    )

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal takes '.' or ',' and not {self.decimal!r}.")
        for name, minimum, maximum in (("repeats", 1, MAX_COUNT), ("point", 0, 10**6)):
            value = getattr(self, name)
            is_whole = isinstance(value, Integral)
            if value is not None and not (is_whole and minimum <= value <= maximum):
                raise InputError(
                    f"--{name} takes a whole number from {minimum} to {maximum:,}, not "
                    f"{value!r:.40}."
                )
        if self.bins not in (None, "left", "centre", "center", "right"):
            raise InputError(f"--bins takes left, centre or right, and not {self.bins!r:.40}.")
        for name in ("step", "threshold"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and 0 <= float(value) < 1e30):
                raise InputError(f"--{name} takes a number from 0 up, not {value!r:.40}.")
        provided = {name for name, value in vars(self).items() if value not in (None, False)}
        if not self.ramp and (ramp_flags := provided & {"bins", "step", "voltage", "threshold"}):
            raise InputError(
                f"--{min(ramp_flags)} is for ramps. If the table holds those, add --ramp."
            )
        if {"ramp", "probability"} <= provided:
            raise InputError(
                "--ramp and --probability do not go together. Name the fractions of a normalised "
                "histogram with --switches."
            )
        for first, second in (
            ("switches", "probability"),
            ("pulses", "repeats"),
            ("ramp", "pulses"),
            ("voltage", "switches"),
            ("voltage", "wide"),
        ):
            if {first, second} <= provided:
                raise InputError(f"--{first} and --{second} do not go together.")

    @cached_property
    def column_flags(self) -> dict[str, str]:
        """The values of the flags that name a column, by role."""
        roles = ("height", "pulses", "switches", "probability", "time")
        values = {role: getattr(self, role) for role in roles}
        return {role: str(name).strip() for role, name in values.items() if name is not None}

    @property
    def min_column_count(self) -> int:
        """The minimum number of numeric columns in a table."""
        return 1 if self.ramp else 2
