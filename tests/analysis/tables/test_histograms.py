"""Histograms that could pass for something else, or that hold no counts."""

import numpy as np
import pytest
from synthetic_ramps import draw_switching_heights, fit_midpoints, format_csv

from jjswitch.records.errors import InputError

EVENTS = draw_switching_heights(2000)
COUNTS, EDGES = np.histogram(EVENTS, np.arange(204, 272, 2.0))
CENTRES = EDGES[:-1] + 1


def format_igor_wave(name, scale):
    rows = "".join(f"\t{count}\n" for count in COUNTS)
    return f"IGOR\nWAVES\t{name}\nBEGIN\n{rows}END\nX SetScale{scale}, {name}\n"


def get_counts_by_height(table):
    (curve,) = table.curves
    return dict(zip(curve.heights.round(6), curve.switches, strict=True))


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        (format_csv("Time,Ampl", CENTRES, COUNTS), {"height": 1, "switches": 2}),
        (format_csv("Amplitude,Second", COUNTS, CENTRES), {"height": 2, "switches": 1}),
        (format_igor_wave("Isw", '/P x 204,2,""'), {"height": 2, "switches": 1}),
    ],
)
def test_counts_in_height_column_raise_with_working_flags(read_text_table, text, advice):
    with pytest.raises(
        InputError, match="--height {height} --switches {switches}".format(**advice)
    ):
        read_text_table(text, ramp=True)
    assert get_counts_by_height(read_text_table(text, ramp=True, **advice)) == dict(
        zip(CENTRES, COUNTS, strict=True)
    )


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (format_igor_wave("W_Histogram", '/P x 204,2,""'), {}),
        (format_igor_wave("wave0", '/P x 204,2,"nA"'), {"switches": "wave0"}),
        (format_igor_wave("Isw_Hist", '/P x 205,2,"nA"'), {}),
        (format_igor_wave("Isw_Hist", ' x 204,270,"nA"'), {}),
        (format_csv("I,counts", EDGES[:-1], COUNTS), {"bins": "left"}),
        (format_csv("I,counts", EDGES[1:], COUNTS), {"bins": "right"}),
        (format_csv("bin_left,counts", CENTRES, COUNTS), {"bins": "centre"}),
    ],
)
def test_bin_anchor_follows_format_or_flag(read_text_table, text, options):
    assert get_counts_by_height(read_text_table(text, ramp=True, **options)) == dict(
        zip(CENTRES, COUNTS, strict=True)
    )


NORMALISED = {"P": 2000, "share (%)": 20, "density (1/nA)": 4000, "scaled": COUNTS.max()}


@pytest.mark.parametrize(("title", "divisor"), NORMALISED.items())
def test_normalised_histogram_gives_its_counts_back(read_text_table, title, divisor):
    text = format_csv(f"I,{title}", CENTRES, COUNTS / divisor)
    with pytest.raises(InputError, match="--repeats"):
        read_text_table(text, ramp=True, switches=2)
    table = read_text_table(text, ramp=True, switches=2, repeats=2000)
    assert table.curves[0].switches.tolist() == COUNTS.tolist()


@pytest.mark.parametrize("divisor", [1, 20, 2000, 4000])
@pytest.mark.parametrize("flag", ["switches", "probability"])
def test_histogram_is_never_fitted_as_pulses(read_text_table, flag, divisor):
    if (flag, divisor) != ("probability", 1):
        with pytest.raises(InputError, match=r"rise and fall.* --ramp"):
            read_text_table(format_csv("I,y", CENTRES, COUNTS / divisor), repeats=2000, **{flag: 2})


def test_fractions_below_one_imply_unswitched_ramps(read_text_table):
    is_below_top = CENTRES < 252
    table = read_text_table(
        format_csv("I,P", CENTRES[is_below_top], COUNTS[is_below_top] / 2000),
        ramp=True,
        repeats=2000,
    )
    assert table.curves[0].ramps.ended.sum() == COUNTS[~is_below_top].sum()
    assert fit_midpoints(table) == pytest.approx([250], abs=0.3)


def test_each_curve_is_normalised_by_itself(read_text_table):
    text = format_csv("I,P 20 mK,P 1.2 K", CENTRES, COUNTS / 2000, np.roll(COUNTS, -2) / 2000)
    assert fit_midpoints(read_text_table(text, ramp=True, repeats=2000)) == pytest.approx(
        [250, 246], abs=0.3
    )


def test_probabilities_of_pulses_are_no_normalised_histogram(read_text_table):
    with pytest.raises(InputError, match="need no --ramp"):
        read_text_table(format_csv("I,P", CENTRES, COUNTS.cumsum() / 2000), ramp=True, repeats=2000)
