"""Collects the bursts of one curve, and turns them into the binned counts that are fitted."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from jjswitch.design.fitting.ramps.binner import RampBinner, RampSegment, RampSetting
from jjswitch.design.fitting.ramps.binning import Ramps
from jjswitch.design.model.links import Floats
from jjswitch.design.model.rows import NoEstimate
from jjswitch.design.planning.plan import Burst

# A step has settled within this fraction of the top, which is about 1 % of a curve's width.
_SETTLING_TOLERANCE = 5e-4


def bin_ramp_bursts(
    bursts: Iterable[Burst], ramp_rate: float, ramp_start: float = 0.0, period: float = 0.0
) -> Ramps:
    """Return a curve's bursts as the data for its fit. Raises NoEstimate if none switched.

    The other arguments are those of the plan. Bursts of kind "check" are left out.
    """
    accumulator = RampAccumulator(ramp_rate, ramp_start, bursts)
    return replace(accumulator.build_ramps(period), offset_error=accumulator.offset_error)


class RampAccumulator:
    """The bursts of one curve, without those of kind "check"."""

    def __init__(self, ramp_rate: float, ramp_start: float, bursts: Iterable[Burst] = ()) -> None:
        self.bursts: list[Burst] = []
        self.ramp_count = self.switch_count = 0
        self.ramp_counts_by_top: Counter[float] = Counter()
        self.binner = RampBinner()
        self._ramp_rate, self._ramp_start = ramp_rate, ramp_start
        for burst in bursts:
            self.add_burst(burst)

    def add_burst(self, burst: Burst) -> None:
        if burst.kind == "check":
            return
        self.bursts.append(burst)
        self.ramp_count += burst.pulses
        self.switch_count += burst.switches
        self.ramp_counts_by_top[burst.height] += burst.pulses
        log_rate = math.log((burst.rate or self._ramp_rate) / self._ramp_rate)
        start_height = compute_settled_height(
            burst.height, self._ramp_start, self._ramp_rate * burst.delay
        )
        setting = RampSetting(burst.height, start_height or -math.inf, log_rate)
        self.binner.add_segment(RampSegment(get_switch_heights(burst), setting))

    @property
    def offset_error(self) -> float:
        """The error that the readout's lag gives all heights. More ramps do not reduce it."""
        error_sum = sum(burst.switches * burst.rate * burst.lag_error for burst in self.bursts)
        return error_sum / max(self.switch_count, 1)

    def build_ramps(self, period: float = 0.0) -> Ramps:
        """Return the binned ramps, which were fired every `period` seconds (0 if unknown)."""
        if not self.switch_count:
            raise NoEstimate("no ramp made the junction switch")
        ramps = Ramps.from_binned(self.binner.compute_bins(), marks_unswitched=True)
        if not ramps.switches.any():
            raise NoEstimate("the ramps switched only at their very start or end")
        return replace(ramps, period=period)


def compute_settled_height(top: float, ramp_start: float, lag: float) -> float:
    """Return the height above which a ramp's first step has settled. Lower switches are not fitted.

    `lag` is the detection delay times the ramp rate. The delay includes the bias line's filter, so
    it bounds that filter's time constant. The height is corrected for the delay, as the shots are.
    """
    step = ramp_start * top
    if step <= lag or lag <= 0:
        return step
    time_constant_count = math.log((step - lag) / (_SETTLING_TOLERANCE * top))
    return step + lag * max(time_constant_count - 1, 0.0)


def get_switch_heights(burst: Burst) -> Floats:
    """Return the height at which each ramp of `burst` switched, or NaN if it did not."""
    heights = np.asarray(() if burst.shots is None else burst.shots, dtype=float)
    if heights.shape != (burst.pulses,):
        raise ValueError(
            f"a burst of {burst.pulses} ramps needs `shots`, with a height or NaN for each ramp, "
            f"but they have the shape {heights.shape}"
        )
    return heights
