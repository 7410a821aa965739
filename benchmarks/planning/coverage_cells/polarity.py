"""Both polarities of a symmetric junction.

In these cells the "midpoint" is the diode efficiency, and the "width" is the asymmetry.
"""

from dataclasses import replace
from functools import partial

from benchmarks._studies import load_template
from jjswitch.daemon.engine.journal import NullJournal
from jjswitch.daemon.engine.loop import Listener, MeasuringLoop
from jjswitch.daemon.engine.run_record import RunRecord
from jjswitch.daemon.hardware.costs import Costs
from jjswitch.daemon.hardware.simulation import build_junction_settings
from jjswitch.daemon.hardware.virtual import build_virtual_hardware
from jjswitch.records.asymmetry import compute_asymmetries
from jjswitch.sim_instruments import Junction

from ._cells import Cell, Observation

_WANDER = "simulator.wander=0.42 mV", "simulator.wander_time=60 s"


def _measure_pair(template: str, settings: tuple[str, ...], seed: int) -> list[Observation]:
    config = load_template(template, "pulse.polarity=both", *settings)
    junction = Junction(build_junction_settings(config), (1, seed))
    hardware = build_virtual_hardware(config, junction, Costs.from_simulator(config))
    record = RunRecord(0, config, hardware.bench, NullJournal(), live_estimate=False)
    record.add_points(config)
    loop = MeasuringLoop(hardware, record, Listener())
    while loop.has_work:
        loop.step()
    points, estimate = [row.point for row in record.rows], None
    for pair in compute_asymmetries(points):
        # Both values are offset by 1, since the benchmark divides by the true width.
        estimate = replace(
            points[0].estimate,
            midpoint=1 + pair.diode_efficiency,
            midpoint_error=pair.diode_efficiency_error,
            width=1 + pair.asymmetry,
            width_error=pair.asymmetry_error,
        )
    codes = tuple({warning.code for point in points for warning in point.warnings})
    return [Observation(estimate, 1.0, 1.0, codes, record.elapsed)]


CELLS = [
    Cell(
        f"{name}, information {information:,}: {kind}",
        partial(_measure_pair, template, (f"stop.information={information}", *settings)),
    )
    for name, settings in (("steady", ()), ("wander", _WANDER))
    for kind, template in (("pulses", "paper"), ("ramps", "ramps"))
    for information in (400, 2500, 47_400)
]
