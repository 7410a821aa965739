"""Wraps a meter as a QCoDeS parameter. It is imported only by `Meter.qcodes_parameter`."""

import logging
from collections.abc import Callable, Sequence
from itertools import count
from typing import Any
from weakref import WeakValueDictionary

from qcodes.parameters import MultiParameter, ParameterBase

from jjswitch.analysis.reports.text import format_point_name, format_warning_codes
from jjswitch.records.errors import InputError
from jjswitch.records.models import Point

from .points import MeasuredPoint

log = logging.getLogger("jjswitch")

_QUANTITIES = ("midpoint", "midpoint_error", "width", "width_error")
_parameters_by_name: WeakValueDictionary[str, "SwitchingCurve"] = WeakValueDictionary()
"""QCoDeS keeps only one of two results with equal names, so each name in use is registered."""


class SwitchingCurve(MultiParameter):  # type: ignore[misc]
    """Each `get` measures one curve per polarity prefix, at the values of the parameters `at`.

    `name` precedes the result names. With None, the first free one of "", "curve2", "curve3" and
    so on is used. `metadata` identifies the meter and the measurement's settings.
    `record_result` gets the result names and the new points, and returns the values to store.
    """

    def __init__(
        self,
        measure: Callable[[dict[Any, float]], list[MeasuredPoint]],
        at: Any,
        name: str | None,
        polarity_prefixes: Sequence[str],
        metadata: dict[str, Any],
        is_meter_open: Callable[[], bool],
        record_result: Callable[[Sequence[str], Sequence[MeasuredPoint]], tuple[float, ...]],
    ) -> None:
        self._measure, self._at = measure, list(at) if isinstance(at, list | tuple) else [at]
        if not all(isinstance(parameter, ParameterBase) for parameter in self._at):
            raise InputError(f"at: expected QCoDeS parameters, as in [dac.gate], not {at!r:.60}")
        if name not in (None, "") and not (isinstance(name, str) and name.isidentifier()):
            raise InputError(f'name: expected an identifier, such as "fast", not {name!r:.60}')
        self._is_meter_open, self._has_measured = is_meter_open, False
        self._has_default_name, self._record_result = name is None, record_result
        self._base_names = [
            prefix + quantity for prefix in polarity_prefixes for quantity in _QUANTITIES
        ]
        units = ["V"] * len(self._base_names) + [""] * len(polarity_prefixes)
        self._base_names += [f"{prefix}warned" for prefix in polarity_prefixes]
        if name is None:
            name = self._allocate_name(metadata)
        result_count = len(self._base_names)
        super().__init__(
            name or "switching",
            names=self._base_names,
            shapes=[()] * result_count,
            setpoints=[()] * result_count,
            units=units,
            snapshot_get=False,
            snapshot_value=False,
            metadata=metadata,
        )
        self._assign_name(name)

    def get_raw(self) -> tuple[float, ...]:
        # A settable parameter has the value that `dond` stores. A thermometer has to be read.
        self._has_measured = True
        points = self._measure(
            {
                parameter: parameter.get_latest() if parameter.settable else parameter.get()
                for parameter in self._at
            }
        )
        for point in points:
            if point.warnings:  # QCoDeS's database gets only a flag.
                log.warning(
                    "%s has warnings: %s",
                    format_point_name(point),
                    format_warning_codes(point.warnings),
                )
        return self._record_result(self.names, points)

    def _assign_name(self, name: str) -> None:
        _parameters_by_name[name] = self
        self.names = tuple(f"{name}_{base}" if name else base for base in self._base_names)
        self.labels = tuple(result.replace("_", " ").capitalize() for result in self.names)

    def _allocate_name(self, metadata: dict[str, Any]) -> str:
        """Return a default name. A notebook cell that is run again reuses its earlier name."""
        for name, existing in list(_parameters_by_name.items()):
            is_identical = (existing.metadata, existing._at) == (metadata, self._at)
            if is_identical and existing._has_default_name and existing._has_measured:
                existing._assign_name(_find_free_name())  # Both parameters may stay in use.
                existing._has_default_name = False
                return name
        return _find_free_name()


def build_result_values(points: Sequence[Point], has_run_warnings: bool) -> tuple[float, ...]:
    """Return the values of one `get`, in the order of the parameter's `names`."""
    return (
        *(getattr(point, quantity) for point in points for quantity in _QUANTITIES),
        *(int(has_run_warnings or bool(point.warnings)) for point in points),
    )


def _find_free_name() -> str:
    used_names = {
        name for name, parameter in _parameters_by_name.items() if parameter._is_meter_open()
    }
    candidates = (f"curve{index}" if index > 1 else "" for index in count(1))
    return next(name for name in candidates if name not in used_names)
