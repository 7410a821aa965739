"""Whole runs of ramps, through the simulated instruments and the store."""

import numpy as np
import pytest
from assertions import TRUE_MIDPOINT, assert_matches_truth
from harness import SHORT_RUN
from scipy.stats import CensoredData, ecdf

from jjswitch.design import Ramps

SLOPE = 240.2  # The slope of the simulated curve, in 1/V.


@pytest.fixture
def harness(harness):
    harness.use_template("ramps")
    return harness


def test_run_stores_every_shot_and_matching_histogram(harness):
    result = harness.run_measurement("stop.information=2500")
    assert result.outcome == "completed"
    assert_matches_truth(result.estimate)
    assert not result.warnings
    assert result.instrument_time < 12

    store = harness.open_reader()
    bursts, shots_by_burst = store.read_burst_rows(result.run), store.read_shots(result.run)
    assert sum(len(shots.outcomes) for shots in shots_by_burst.values()) == result.pulses
    # The comparison with a longer period is stored as "check" bursts, which are not fitted.
    assert {burst.kind for burst in bursts} == {"ramp", "check"}
    fitted_bursts = [burst for burst in bursts if burst.kind == "ramp"]
    burst_shots = [shots_by_burst[burst.number] for burst in fitted_bursts]
    # Results refer to the requested rate of 200 V/s, from which a scaled waveform differs slightly.
    heights = np.concatenate(
        [shots.outcomes - np.log(shots.rate / 200) / SLOPE for shots in burst_shots]
    )
    distribution = result.distribution
    assert distribution.mean == pytest.approx(np.nanmean(heights), abs=distribution.mean_error)
    assert distribution.deviation == pytest.approx(
        np.nanstd(heights), abs=distribution.deviation_error
    )

    histogram = Ramps.from_summary(result.histogram)
    assert histogram.switches.sum() == pytest.approx(np.isfinite(heights).sum(), abs=3)
    median = np.interp(0.5, histogram.cumulative_fractions, histogram.edges)
    # A ramp without a switch is censored at its top. Omitting it would lower the median.
    tops = np.concatenate([np.full(burst.pulses, burst.height) for burst in fitted_bursts])
    cdf = ecdf(CensoredData.right_censored(np.fmin(heights, tops), np.isnan(heights))).cdf
    expected_median = np.interp(0.5, cdf.probabilities, cdf.quantiles)
    assert median == pytest.approx(expected_median, abs=result.estimate.midpoint_error)


def test_ramp_rate_sweep_matches_truth_in_both_polarities(harness):
    sweep = "sweep.parameter=pulse.ramp_rate", "sweep.values=[200, 2000]"
    result = harness.run_measurement(
        SHORT_RUN, *sweep, "pulse.polarity=both", "simulator.asymmetry=2 %"
    )
    assert len(result.points) == 4
    for point in result.points:
        polarity_shift = TRUE_MIDPOINT * 0.02 * (point.at["polarity"] < 0)
        rate_shift = np.log(point.pulse.ramp_rate / 200) / SLOPE
        assert_matches_truth(point.estimate, TRUE_MIDPOINT + rate_shift - polarity_shift)
