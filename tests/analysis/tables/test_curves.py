"""Several curves in one file, and one curve that only looks like several."""

import numpy as np
import pytest

from jjswitch.design import get_link
from jjswitch.records.errors import InputError

HEIGHTS = np.arange(230, 272, 2.0)


def simulate_scan(midpoint=250, heights=HEIGHTS, pulses=500, seed=0, width=12):
    link, random = get_link("cloglog"), np.random.default_rng([seed, int(midpoint)])
    probabilities = link.probability(
        link.median + (np.asarray(heights) - midpoint) * link.span / width
    )
    return [
        (row_height, pulses, switch_count)
        for row_height, switch_count in zip(
            heights, random.binomial(pulses, probabilities), strict=True
        )
    ]


def format_table(titles, rows):
    lines = (",".join(map(str, row)) for row in rows)
    return "\n".join([",".join([*titles, "I (nA)", "pulses", "switches"]), *lines])


def simulate_labelled_scans(labels, midpoints, **extra_arguments):
    return [
        (label, *row)
        for seed, (label, midpoint) in enumerate(zip(labels, midpoints, strict=True))
        for row in simulate_scan(midpoint, seed=seed, **extra_arguments)
    ]


def get_coordinates(result):
    return [curve.at for curve in result.curves]


DIFFERENT_MIDPOINTS, EQUAL_MIDPOINTS = (244, 250, 255), (250, 250, 250)


@pytest.mark.parametrize(
    ("title", "labels", "midpoints"),
    [
        ("B (mT)", (0, -0.5, 1), DIFFERENT_MIDPOINTS),
        ("flux", (0.48, 0.49, 0.5), EQUAL_MIDPOINTS),
        ("T (mK)", (20, 100, 300), (250, 249, 248)),
        ("T (K)", (4.0, 4.1, 4.2), DIFFERENT_MIDPOINTS),
        ("yoko", (0, 2, 4), (250, 251, 250)),
        ("scan", (1, 2, 3), DIFFERENT_MIDPOINTS),
        ("sample", ("A", "B", "C"), DIFFERENT_MIDPOINTS),
        ("Vg", (0, 1, 2), (250, 400, 100)),
    ],
)
@pytest.mark.parametrize("order", ["blocks", "interleaved", "shuffled"])
def test_label_column_gives_a_curve_for_each_value(
    read_text_table, title, labels, midpoints, order
):
    rows = simulate_labelled_scans(labels, midpoints)
    if order == "interleaved":
        rows.sort(key=lambda row: row[1])
    if order == "shuffled":
        np.random.default_rng(1).shuffle(rows)
    curves = {
        curve.at[title]: curve for curve in read_text_table(format_table([title], rows)).curves
    }
    assert set(curves) == set(labels)
    for label, curve in curves.items():
        assert curve.switches.tolist() == [row[3] for row in rows if row[0] == label]


def test_curves_may_have_heights_of_their_own_and_the_last_may_be_unfinished(read_text_table):
    rows = [
        (gate, *row)
        for gate, (midpoint, count) in enumerate([(250, 15), (180, 21), (90, 12), (40, 2)])
        for row in simulate_scan(midpoint, np.linspace(midpoint - 20, midpoint + 10, count))
    ]
    assert [len(curve) for curve in read_text_table(format_table(["knob"], rows)).curves] == [
        15,
        21,
        12,
        2,
    ]


@pytest.mark.parametrize(
    "heights",
    [lambda m: [m - 4, m + 5] * 3, lambda m: range(226, 242, 2), lambda m: range(200, 320, 30)],
    ids=["two heights", "only the foot", "coarse steps"],
)
def test_sparsely_sampled_curves_are_separated(read_text_table, heights):
    rows = [
        (label_value, *row)
        for label_value, true_midpoint in ((0.1, 244), (0.2, 275))
        for row in simulate_scan(true_midpoint, heights(true_midpoint))
    ]
    assert get_coordinates(read_text_table(format_table(["knob"], rows))) == [
        {"knob": 0.1},
        {"knob": 0.2},
    ]


@pytest.mark.parametrize("seed", range(10))
def test_staircase_of_single_shots_is_one_curve(read_text_table, seed):
    rows, height = [], 220.0
    for shot in range(30):
        rows += simulate_scan(250, [height], pulses=1, seed=100 * seed + shot)
        height += -4.5 if rows[-1][2] else 3
    assert get_coordinates(read_text_table(format_table([], rows))) == [{}]


def test_derived_columns_do_not_label_curves(read_text_table):
    rows = [row for seed in range(12) for row in simulate_scan(pulses=20, seed=seed)]
    rows = [
        (
            switch_count / pulse_count,
            round((switch_count * (pulse_count - switch_count) / pulse_count**3) ** 0.5, 2),
            2 * switch_count > pulse_count,
            row_height,
            pulse_count,
            switch_count,
        )
        for row_height, pulse_count, switch_count in rows
    ]
    assert get_coordinates(read_text_table(format_table(["P", "error", "high"], rows))) == [{}]


def test_map_gets_both_coordinates_and_no_reading_that_follows_them(read_text_table):
    rows = [
        (20 + gate + flux / 10, gate, flux, sign * row_height, pulse_count, switch_count)
        for gate in (0, 1)
        for flux in (0, 1, 2)
        for sign in (1, -1)
        for row_height, pulse_count, switch_count in simulate_scan(245 + 5 * gate + 2 * flux)
    ]
    assert get_coordinates(read_text_table(format_table(["T (mK)", "gate", "flux"], rows))) == [
        {"gate": gate, "flux": flux, "polarity": sign}
        for gate in (0, 1)
        for flux in (0, 1, 2)
        for sign in (1, -1)
    ]


@pytest.mark.parametrize("title", ["T (mK)", "R_sensor"])
@pytest.mark.parametrize("scans", [1, 6])
@pytest.mark.parametrize("reading", ["noisy", "flickering", "two steps", "many steps"])
def test_drifting_reading_leaves_one_curve(read_text_table, title, scans, reading):
    rows = [row for seed in range(scans) for row in simulate_scan(250 + seed / 5, seed=seed)]
    drift, noise = np.linspace(0, 1, len(rows)), np.random.default_rng(0).normal(size=len(rows))
    values = {
        "noisy": (20 + drift + noise).round(3),
        "flickering": (20 + drift + noise / 2).round(),
        "two steps": (20 + drift).round(),
        "many steps": (20 + 9 * drift).round(),
    }[reading]
    result = read_text_table(
        format_table([title], [(value, *row) for value, row in zip(values, rows, strict=True)])
    )
    assert [len(curve) for curve in result.curves] == [len(rows)]


@pytest.mark.parametrize("title", ["repeat", "run", "T (mK)"])
def test_repeats_of_one_curve_are_pooled_with_a_note_unless_asked(read_text_table, title):
    text = format_table([title], simulate_labelled_scans((20, 21, 22), EQUAL_MIDPOINTS))
    pooled = read_text_table(text)
    assert get_coordinates(pooled) == [{}]
    assert "are read as one curve" in pooled.notes[-1]
    assert get_coordinates(read_text_table(text, by=[title])) == [
        {title: value} for value in (20, 21, 22)
    ]


def test_number_of_each_shot_at_a_height_labels_no_curves(read_text_table):
    rows = sorted(simulate_labelled_scans(range(30), [250] * 30, pulses=1), key=lambda row: row[1])
    (curve,) = read_text_table(format_table(["j"], rows)).curves
    assert curve.pulses.tolist() == [30] * len(HEIGHTS)


@pytest.mark.parametrize(
    "text",
    [
        format_table([], simulate_scan(246) + simulate_scan(252)),
        format_table([], simulate_scan(246) + simulate_scan(252, HEIGHTS[::-1])),
        format_table([], simulate_scan(250) + simulate_scan(250, width=24)),
        format_table(
            [],
            [
                *simulate_scan(246, [250, 240, 254, 238, 246]),
                (),
                *simulate_scan(254, [256, 244, 260, 250]),
            ],
        ),
        format_table(
            ["B"],
            [(i / 999, *row) for i, row in enumerate(simulate_scan(246) + simulate_scan(252))],
        ),
    ],
    ids=["sawtooth", "triangle", "widths", "blocks", "noisy column"],
)
def test_different_curves_without_a_label_column_raise(read_text_table, text):
    with pytest.raises(InputError, match=r"several curves.*--by scan.*--by none"):
        read_text_table(text)
    assert get_coordinates(read_text_table(text, by=["scan"])) == [{"scan": 1}, {"scan": 2}]
    assert get_coordinates(read_text_table(text, by=["none"])) == [{}]


@pytest.mark.parametrize(
    ("by", "message"), [("x", "does not name"), ("I", "height column"), ("row", "63 values")]
)
def test_by_needs_a_column_that_can_label_curves(read_text_table, by, message):
    rows = [
        (i, *row) for i, row in enumerate(simulate_labelled_scans((1, 2, 3), DIFFERENT_MIDPOINTS))
    ]
    with pytest.raises(InputError, match=message):
        read_text_table(format_table(["row", "gate"], rows), by=[by])


@pytest.mark.parametrize("invalid_label", ["", "nan", "5x"])
def test_damaged_label_is_rejected_with_its_line(read_text_table, invalid_label):
    rows = simulate_labelled_scans((5, 6, 7), DIFFERENT_MIDPOINTS)
    rows[3] = (invalid_label, *rows[3][1:])
    with pytest.raises(InputError, match=r"line 5: .* in the 'gate' column"):
        read_text_table(format_table(["gate"], rows))


def test_point_picks_one_curve(read_text_table):
    (curve,) = read_text_table(
        format_table(["gate"], simulate_labelled_scans((5, 6, 7), DIFFERENT_MIDPOINTS)), point=1
    ).curves
    assert curve.point == 1
    assert curve.at == {"gate": 6}


def test_column_may_give_the_polarity_in_words(read_text_table):
    rows = simulate_labelled_scans(("negative", "positive"), (245, 250))
    assert get_coordinates(read_text_table(format_table(["Polarity"], rows))) == [
        {"polarity": -1},
        {"polarity": 1},
    ]


def negate_heights(rows):
    return [
        (-row_height, pulse_count, switch_count) for row_height, pulse_count, switch_count in rows
    ]


@pytest.mark.parametrize(
    ("rows", "polarities"),
    [
        (negate_heights(simulate_scan()), [-1]),
        (simulate_scan() + negate_heights(simulate_scan(100, HEIGHTS - 150)), [1, -1]),
        (negate_heights(simulate_scan(pulses=1)) + simulate_scan(pulses=1, seed=1), [-1, 1]),
        (
            negate_heights(simulate_scan(250, range(300, 0, -5)))
            + simulate_scan(250, range(0, 300, 5)),
            [-1, 1],
        ),
        (simulate_scan() + negate_heights(simulate_scan(100)), [1, -1]),
    ],
)
def test_negative_heights_are_the_other_polarity(read_text_table, rows, polarities):
    result = read_text_table(format_table([], rows))
    assert get_coordinates(result) == [{"polarity": sign} for sign in polarities]
    assert sorted(
        row_height for input_curve in result.curves for row_height in input_curve.heights
    ) == sorted(abs(input_row[0]) for input_row in rows)


@pytest.mark.parametrize("shift", [232, 240, 250, 262, 300])
def test_scale_that_rises_through_zero_stays_one_curve(read_text_table, shift):
    rows = [
        (row_height - shift, pulse_count, switch_count)
        for row_height, pulse_count, switch_count in simulate_scan()
    ]
    (curve,) = read_text_table(format_table([], rows)).curves
    assert curve.at == {}
    assert curve.heights.tolist() == (HEIGHTS - shift).tolist()
