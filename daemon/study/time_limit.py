"""The theoretical limit: the time to measure a curve whose parameters are already known."""

import math

from jjswitch.daemon.hardware.costs import Costs
from jjswitch.design import Plan
from jjswitch.design.planning.goal import compute_ideal_pulses


def compute_limit_time(plan: Plan, width: float, costs: Costs) -> float:
    """Return the seconds that `plan` takes at best, for a curve of `width` volts.

    All pulses are fired at the optimal heights for `plan.aim`, and each height is set once.
    """
    pulses = min(compute_ideal_pulses(plan, width), plan.stop.max_pulses or math.inf)
    height_count = 1 if plan.can_reuse_width or plan.ramp_rate else 2
    return min(
        pulses * plan.period + height_count * costs.height_change_time,
        plan.stop.max_time or math.inf,
    )
