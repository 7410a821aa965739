"""Tables of ramps whose titles suggest one reading, and whose numbers another."""

import numpy as np
import pytest
from synthetic_ramps import draw_switching_heights, fit_midpoints, format_csv

from jjswitch.records.errors import InputError

SWITCHING_CURRENTS, ROWS = draw_switching_heights(), np.arange(400)
NOISE = np.random.default_rng(3).normal(size=400)
COUNTS, EDGES = np.histogram(draw_switching_heights(3000), np.arange(200.0, 270))
CENTRES = EDGES[1:] - 0.5
BY_COUNT = np.argsort(-COUNTS)
EXCEL = format_csv("Bin,Frequency", EDGES[1:], COUNTS)


@pytest.mark.parametrize(
    ("text", "message", "advice"),
    [
        (
            format_csv("bias (V),jump (nA)", 3 + NOISE / 999, SWITCHING_CURRENTS),
            "'jump.* like them",
            {"height": 2},
        ),
        (
            format_csv("amplitude,I_max", 0 * SWITCHING_CURRENTS + 300, -SWITCHING_CURRENTS),
            "'I_max' is distributed",
            {"height": 2},
        ),
        (
            format_csv("Isw,Anzahl", CENTRES[BY_COUNT], COUNTS[BY_COUNT]),
            "--switches",
            {"switches": 2},
        ),
        (
            format_csv("x,y", ROWS, SWITCHING_CURRENTS.round()),
            "name them with --height",
            {"height": 2},
        ),
        (
            format_csv("B (mT),Isw", ROWS / 7, SWITCHING_CURRENTS + (ROWS - 200) / 30),
            "follow the values of 'B",
            None,
        ),
        (format_csv("I,counts", CENTRES, COUNTS.cumsum()), "running sums", None),
        (format_csv("I,N", CENTRES, 3000 - COUNTS.cumsum()), "running sums", None),
        (format_csv("counts", COUNTS), "needs a column of bins", None),
        (format_csv("I,out", np.tile(ROWS[:50], 8) + NOISE / 4, NOISE), "raw sweeps", None),
        (format_csv("T (K)", 0.2 + NOISE / 999), "cannot tell which column", None),
        (EXCEL + "More,7\n", "7 ramps lie beyond", None),
    ],
    ids=range(11),
)
def test_ambiguous_ramp_table_raises_with_flags(read_text_table, text, message, advice):
    with pytest.raises(InputError, match=message):
        read_text_table(text, ramp=True)
    if advice:
        assert fit_midpoints(read_text_table(text, ramp=True, **advice)) == pytest.approx(
            [250], abs=0.7
        )


@pytest.mark.parametrize(
    "text",
    [
        format_csv("counts,Isw", (100 * SWITCHING_CURRENTS).round(), SWITCHING_CURRENTS),
        format_csv("events,Isw", 2 * ROWS, SWITCHING_CURRENTS.round()),
        format_csv("current,delay", SWITCHING_CURRENTS, SWITCHING_CURRENTS / 9),
        format_csv(
            "sample,current", (SWITCHING_CURRENTS * 4).round() + ROWS / 999, SWITCHING_CURRENTS
        ),
        format_csv("Isw", np.sort(SWITCHING_CURRENTS)),
    ],
    ids=range(5),
)
def test_list_stays_a_list_beside_other_columns(read_text_table, text):
    table = read_text_table(text, ramp=True)
    assert fit_midpoints(table) == pytest.approx([250], abs=0.7)
    assert table.curves[0].ramps.total == 400


def test_frequency_labels_the_curves_of_a_list(read_text_table):
    text = format_csv(
        "frequency,Isw",
        np.repeat([17, 170], 400),
        [*SWITCHING_CURRENTS, *(SWITCHING_CURRENTS + 20)],
    )
    assert fit_midpoints(read_text_table(text, ramp=True)) == pytest.approx([250, 270], abs=0.7)


def test_height_flag_on_histogram_counts_raises(read_text_table):
    with pytest.raises(InputError, match="--height 1 --switches 2"):
        read_text_table(format_csv("Strom,Anzahl", CENTRES, COUNTS), ramp=True, height=2)


@pytest.mark.parametrize("end", ["More,0\n", "# More,7\n"])
def test_excel_names_each_bin_by_its_upper_edge(read_text_table, end):
    assert read_text_table(EXCEL + end, ramp=True).curves[0].heights == pytest.approx(CENTRES)
