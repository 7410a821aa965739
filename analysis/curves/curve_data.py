"""The input data of one curve's fit, with one interface for pulses and for ramps."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from jjswitch import design
from jjswitch.design.fitting.pulses.shot_order import (
    COLD_OUTCOMES_WARNING,
    SINGLE_TEST_SIGMAS,
    ShotOrder,
    count_cold_outcomes,
)
from jjswitch.design.fitting.ramps.analysis import fit_ramps
from jjswitch.design.planning.ramps.accumulator import bin_ramp_bursts
from jjswitch.records.pulse import Pulse

from .counts import Counts


@dataclass(frozen=True)
class CurveData:
    """The rows of one curve, from a table or a run. Negative heights are given as magnitudes.

    In a table of ramps, `pulses` counts a row's ramps, and a height is NaN if none was recorded.
    """

    heights: NDArray[np.float64]
    pulses: NDArray[np.int64]
    switches: NDArray[np.int64]
    times: NDArray[np.float64] | None
    lines: NDArray[np.int64]
    """Each row's line number in its file, or its burst number in its run."""
    point: int = 0
    at: dict[str, float | str] = field(default_factory=dict)
    """In a table with several curves, this curve's coordinates by column title."""
    ramps: design.Ramps | None = None
    """For ramps, the bins, which are fitted instead of the rows."""
    outcomes: tuple[NDArray[Any], ...] = ()
    """Whether each pulse switched, for each row. It is empty unless all rows have their shots."""
    delay: float = 0.0
    """The detection delay in seconds, which the heights of a run's ramps are corrected for."""

    @classmethod
    def from_bursts(cls, bursts: Mapping[int, design.Burst], pulse: Pulse | None) -> Self:
        """Return the data that a run fitted, from its bursts by number. Raises NoEstimate."""
        names = ("height", "pulses", "switches", "time")
        columns: list[Any] = [
            np.array([getattr(burst, name) for burst in bursts.values()]) for name in names
        ]
        columns.append(np.array(list(bursts)))
        data = cls(*columns)
        if not (pulse and pulse.is_ramp):
            outcomes = tuple(burst.shots for burst in bursts.values() if burst.shots is not None)
            return replace(data, outcomes=outcomes if len(outcomes) == len(bursts) else ())
        mean_delay = np.average([burst.delay for burst in bursts.values()], weights=data.pulses)
        return replace(
            data,
            heights=data.heights * np.nan,
            ramps=bin_ramp_bursts(bursts.values(), pulse.ramp_rate, pulse.ramp_start),
            delay=float(f"{mean_delay:.9g}"),  # Rounded, so that equal delays compare equal.
        )

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def shot_noun(self) -> str:
        return "ramps" if self.ramps else "pulses"

    @property
    def timing_keyword(self) -> str:
        """The keyword of `escape` that gives the time scale of these shots."""
        return "ramp_rate" if self.ramps else "pulse_width"

    @property
    def shot_count(self) -> int:
        return self.ramps.total if self.ramps else int(self.pulses.sum())

    def fit_curve(
        self, link: str, plain: bool, unit: str, peak_count: int | None = None
    ) -> design.Analysis:
        """Fit the curve. `plain` fits only the link, with no checks. Raises NoEstimate."""
        ramps, counts = self.ramps, (self.heights, self.pulses, self.switches)
        if plain:
            return design.Analysis(fit_ramps(ramps, link) if ramps else design.fit(*counts, link))
        if ramps:
            return design.analyse_ramps(ramps, link, unit=unit, peak_count=peak_count)
        if ShotOrder.from_bursts(self.outcomes, design.get_link(link)).is_significant(
            SINGLE_TEST_SIGMAS
        ):
            cold_pulses, cold_switches = np.transpose(list(map(count_cold_outcomes, self.outcomes)))
            cold_counts = self.heights, cold_pulses, cold_switches
            analysis = design.analyse(
                *cold_counts, link, times=self.times, unit=unit, peak_count=peak_count
            )
            return analysis.add_warning(COLD_OUTCOMES_WARNING)
        return design.analyse(*counts, link, times=self.times, unit=unit, peak_count=peak_count)

    def find_outlier_lines(self, outlier_indices: tuple[int, ...]) -> list[int]:
        """Return the outliers' line numbers. `outlier_indices` index rows, or bins of ramps."""
        if not self.ramps:
            return [int(self.lines[row]) for row in outlier_indices]
        bins = np.searchsorted(self.ramps.edges[1:-1], self.heights, "right")
        has_switched = (self.switches > 0) & np.isfinite(self.heights)
        return list(map(int, self.lines[np.isin(bins, outlier_indices) & has_switched]))

    def build_plot_input(self, outlier_indices: tuple[int, ...]) -> Counts | design.Histogram:
        """Return the data to plot, with the rows in `outlier_indices` marked as outliers."""
        if self.ramps and self.ramps.switches.any():
            return self.ramps.build_summary()
        return Counts.from_columns(
            self.heights, self.pulses, self.switches, outlier_indices, self.times
        )

    def build_escape_data(
        self, timing: float, amperes: float, fitted: design.Analysis | None, pulse: Pulse | None
    ) -> design.PulseData | design.RampData:
        """Return the input of `design.fit_escape`.

        `timing` is the pulse width in s or the ramp rate in A/s. `amperes` is the current for one
        unit of height. `fitted` is the curve's fit to the link, if there is one.
        """
        if self.ramps:
            return design.RampData(
                self.ramps, timing, amperes=amperes, delay=self.delay, fitted=fitted
            )
        return design.PulseData(
            *(self.heights, self.pulses, self.switches, timing),
            amperes=amperes,
            times=self.times,
            hold_level=pulse.hold_level if pulse else 0.0,
            hold_time=pulse.hold_time if pulse else 0.0,
            fitted=fitted,
        )

    def scale_heights(self, factor: float) -> Self:
        ramps = self.ramps and self.ramps.scale_heights(factor)
        return replace(self, heights=self.heights * factor, ramps=ramps)
