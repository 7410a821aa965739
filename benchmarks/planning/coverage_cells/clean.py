"""Healthy junctions on a healthy bench."""

from ._cells import FILE_KINDS, RUN_KINDS, SWEEP_KINDS, build_cells

PHYSICAL_SETTINGS = (
    "simulator.critical_current=550 nA",
    "simulator.capacitance=135 fF",
    "generator.max_height=600 mV",
)

CELLS = [
    *build_cells("cloglog", kinds=RUN_KINDS + FILE_KINDS + SWEEP_KINDS, is_clean=True),
    *build_cells(
        "cloglog, information 400", "stop.information=400", kinds=RUN_KINDS, is_clean=True
    ),
    *build_cells("20 mK", *PHYSICAL_SETTINGS, "simulator.temperature=20 mK", is_clean=True),
    *build_cells("300 mK", *PHYSICAL_SETTINGS, "simulator.temperature=300 mK", is_clean=True),
]
