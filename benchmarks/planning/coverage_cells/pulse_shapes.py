"""Curves of pulses that differ from cloglog, and curves whose top lies above `max_height`."""

from ._cells import build_cells
from .clean import PHYSICAL_SETTINGS

_RUN, _RUN_AND_FILE = ("pulses",), ("pulses", "pulse file")
_ALL_KINDS = (*_RUN_AND_FILE, "pulse sweep")
_TWO_PERCENT = ("stop.information=none", "stop.width_precision=2 %")
_WARM_JUNCTION = (*PHYSICAL_SETTINGS, "simulator.temperature=300 mK")
_SHAPES = {
    "probit": ("simulator.link=probit",),
    "logit": ("simulator.link=logit",),
    "two steps": ("simulator.second_step=19.26 mV", "simulator.second_weight=0.3"),
    "two equal steps": ("simulator.second_step=19.26 mV",),
}
# The paper's junction switches in 99.3 % of the pulses at 259 mV, and in 75 % at 253.7 mV.
_HIDDEN_CEILING = ("generator.max_height=259 mV", "search.high=259 mV")
_HIDDEN_TOP = ("generator.max_height=253.7 mV", "search.high=253.7 mV")
_MISSED_COUNTS = "simulator.missed_counts=0.03"

CELLS = [
    *build_cells("cloglog, 2 %", *_TWO_PERCENT, kinds=_RUN, is_clean=True),
    *build_cells("300 mK, 2 %", *_WARM_JUNCTION, *_TWO_PERCENT, kinds=_RUN, is_clean=True),
    *build_cells("300 mK, pure design", *_WARM_JUNCTION, "design.shape_check=false", kinds=_RUN),
    *build_cells("300 mK, wander", *_WARM_JUNCTION, "simulator.wander=0.8 mV", kinds=_RUN),
    *build_cells("300 mK, 3 % missed", *_WARM_JUNCTION, _MISSED_COUNTS, kinds=_RUN_AND_FILE),
    *(
        cell
        for name, settings in _SHAPES.items()
        for cell in (
            *build_cells(name, *settings, kinds=_ALL_KINDS),
            *build_cells(f"{name}, 2 %", *settings, *_TWO_PERCENT, kinds=_RUN),
        )
    ),
    *build_cells("probit, information 400", *_SHAPES["probit"], "stop.information=400", kinds=_RUN),
    *build_cells("hidden ceiling", *_HIDDEN_CEILING, kinds=_RUN_AND_FILE),
    *build_cells(
        "hidden ceiling, 3 % missed", *_HIDDEN_CEILING, _MISSED_COUNTS, kinds=_RUN_AND_FILE
    ),
    *build_cells("hidden top", *_HIDDEN_TOP, kinds=_RUN_AND_FILE, allows_null=True),
    *build_cells(
        "hidden top, probit",
        *_HIDDEN_TOP,
        *_SHAPES["probit"],
        kinds=_RUN_AND_FILE,
        allows_null=True,
    ),
]
