"""Tests a curve of pulses that the link does not fit for two peaks, with `fitting.peaks`."""

import math

import numpy as np

from jjswitch.design.fitting.peaks import find_peaks, report_peaks
from jjswitch.design.fitting.result import Analysis
from jjswitch.design.fitting.survival import Trials
from jjswitch.design.model.links import get_link
from jjswitch.design.model.rows import Rows
from jjswitch.design.model.warning_messages import PULSE_WORDING

from .model_selection import CandidateFit
from .reported_values import Crossings

# A floor or a ceiling that this many heights have measured may prove to be a step.
_MIN_SCAN_HEIGHT_COUNT = 12
_MIN_SCAN_PULSE_RATIO = 0.2  # A height of a scan has this fraction of the largest pulse count.


def analyse_two_peaks(
    rows: Rows, selected: CandidateFit, peak_count: int | None, unit: str
) -> tuple[Analysis, Crossings] | None:
    """Return the analysis with two peaks and its crossings, or None if `rows` show one peak.

    `selected` is the best model with one peak. `peak_count` is 1 or 2 to skip the test.
    """
    if not (peak_count == 2 or _may_have_two_peaks(rows, selected)):
        return None
    link_fit, wander_error = selected.fit.estimate, 0.0
    if selected.fit.motion:
        shifts = (selected.z - link_fit.compute_z(rows.heights)) / link_fit.a
        rows, wander_error = rows._replace(heights=rows.heights + shifts), link_fit.midpoint_error
    rows = rows.exclude_rows(selected.is_glitch)
    if not (peak_fit := find_peaks(Trials.from_pulses(rows), get_link(link_fit.link), peak_count)):
        return None
    analysis = report_peaks(peak_fit, link_fit, PULSE_WORDING, unit, wander_error)
    # A peak whose midpoint lies beyond all heights cannot be told from a plateau of miscounts.
    lowest_height, highest_height = rows.heights.min(), rows.heights.max()
    are_peaks_measured = all(
        lowest_height <= peak.midpoint <= highest_height for peak in analysis.peaks or ()
    )
    if selected.rate_count and peak_count != 2 and not are_peaks_measured:
        return None
    values = peak_fit.values
    edge_error = values.width_error / math.sqrt(2)
    crossings = Crossings(
        tuple(peak_fit.compute_quantiles(np.array([0.1, 0.5, 0.9])).tolist()),
        (edge_error, values.midpoint_error, edge_error),
    )
    return analysis, crossings


def _may_have_two_peaks(rows: Rows, selected: CandidateFit) -> bool:
    if selected.fit.estimate.a < 0:
        return False
    if selected.fit.is_misshapen or selected.is_outlier.sum() > 1:
        return True
    if not selected.rate_count:
        return False
    pulses = rows.merge_by_height().pulses
    return bool(np.sum(pulses > _MIN_SCAN_PULSE_RATIO * pulses.max()) >= _MIN_SCAN_HEIGHT_COUNT)
