"""The mathematics of a switching measurement. This package does no I/O and reads no clock.

Its modules use `import scipy`, which loads each submodule lazily. Commands such as `jjswitch pause`
need only the field names of `Estimate`, and must not wait for `scipy.optimize` to be imported.
"""

from .fitting.pulses.analysis import analyse
from .fitting.pulses.mle import fisher_information, fit
from .fitting.ramps.analysis import analyse_ramps
from .fitting.ramps.binning import Ramps
from .fitting.result import Analysis
from .model.estimate import Distribution, Estimate, Histogram, ModelFree
from .model.links import Link, get_link
from .model.rows import NoEstimate
from .model.warning_messages import Caution
from .paper import Derivation, derive
from .physics.escape import Escape, fit_escape
from .physics.trials import PulseData, RampData
from .planning.plan import Burst, Plan, Request, Stop
from .planning.protocol import Ending
from .planning.pulses.objectives import TABLE_2, stage_size
from .planning.pulses.planner import Planner
from .planning.sweep.forecast import Forecast

__all__ = [
    "TABLE_2",
    "Analysis",
    "Burst",
    "Caution",
    "Derivation",
    "Distribution",
    "Ending",
    "Escape",
    "Estimate",
    "Forecast",
    "Histogram",
    "Link",
    "ModelFree",
    "NoEstimate",
    "Plan",
    "Planner",
    "PulseData",
    "RampData",
    "Ramps",
    "Request",
    "Stop",
    "analyse",
    "analyse_ramps",
    "derive",
    "fisher_information",
    "fit",
    "fit_escape",
    "get_link",
    "stage_size",
]
