"""Tables whose rows are no ramps: raw sweeps, a column for each curve, and one row."""

import numpy as np
import pytest
from synthetic_ramps import draw_switching_heights, fit_midpoints, format_csv, simulate_voltages

from jjswitch.records.errors import InputError

SWITCHES = draw_switching_heights(12)
RISING_CURRENTS = np.arange(1, 281, 2.0)
EXPECTED_HEIGHTS = 2 * np.round(SWITCHES / 2)  # the middle of the step in which each switched
NUMBERS, CURRENTS = np.repeat(np.arange(1, 13), len(RISING_CURRENTS)), np.tile(RISING_CURRENTS, 12)
VOLTAGES = simulate_voltages(SWITCHES, RISING_CURRENTS).ravel()
NOISY = CURRENTS + 0.05 * np.random.default_rng(2).normal(size=len(CURRENTS))
UNTIL_SWITCHED = np.repeat(SWITCHES + 2, len(RISING_CURRENTS)) > CURRENTS
FALLING_VOLTAGES = np.tile(
    RISING_CURRENTS[::-1] > 40, (12, 1)
)  # the junction holds its voltage on the way back
LOOPS = (
    np.tile([*RISING_CURRENTS, *RISING_CURRENTS[::-1]], 12),
    np.hstack([simulate_voltages(SWITCHES, RISING_CURRENTS), FALLING_VOLTAGES]).ravel(),
)

SWEEPS = {
    "numbered": (format_csv("number,I (nA),U (mV)", NUMBERS, NOISY, VOLTAGES), {}),
    "with --height": (format_csv("number,I (nA),U (mV)", NUMBERS, NOISY, VOLTAGES), {"height": 2}),
    "in SI units": (format_csv("Vjj (V);Ibias (nA)", 4e-4 * VOLTAGES, NOISY, separator=";"), {}),
    "negative": (format_csv("current,voltage", -CURRENTS, -VOLTAGES), {}),
    "inverted, with an offset": (format_csv("I,V", CURRENTS, 3 - VOLTAGES), {}),
    "resistive": (
        format_csv(
            "I,V", CURRENTS, simulate_voltages(SWITCHES, RISING_CURRENTS, resistance=0.1).ravel()
        ),
        {},
    ),
    "two wires": (format_csv("I,V", CURRENTS, VOLTAGES + 0.01 * CURRENTS), {}),
    "noisy": (
        format_csv(
            "I,V", CURRENTS, simulate_voltages(SWITCHES, RISING_CURRENTS, noise=0.1).ravel()
        ),
        {},
    ),
    "ended at the switch": (
        format_csv("I,V", CURRENTS[UNTIL_SWITCHED], VOLTAGES[UNTIL_SWITCHED]),
        {},
    ),
    "up and down": (format_csv("I,V", *LOOPS), {}),
    "beside a gate": (format_csv("Vg (V),I,V", 0 * NUMBERS, CURRENTS, VOLTAGES), {}),
    "no header": (
        format_csv("", CURRENTS, VOLTAGES),
        {"height": 1, "voltage": 2, "threshold": 0.3},
    ),
}


@pytest.mark.parametrize(("text", "options"), SWEEPS.values(), ids=SWEEPS)
def test_each_sweep_gives_the_current_at_its_jump(read_text_table, text, options):
    (curve,) = read_text_table(text, ramp=True, **options).curves
    assert curve.heights == pytest.approx(EXPECTED_HEIGHTS, abs=0.2)
    assert curve.switches.all()


def test_sweeps_keep_polarity_setting_and_outcome(read_text_table):
    blocks = [
        (
            field + 0 * RISING_CURRENTS,
            sign * RISING_CURRENTS,
            sign * simulate_voltages(np.array([at - field]), RISING_CURRENTS)[0],
        )
        for field in (0, 50)
        for at in [*SWITCHES, 400]
        for sign in (1, -1)
    ]
    curves = read_text_table(format_csv("B (mT),I,V", *np.hstack(blocks)), ramp=True).curves
    assert [tuple(curve.at.values()) for curve in curves] == [(0, 1), (0, -1), (50, 1), (50, -1)]
    assert curves[3].heights == pytest.approx([*(EXPECTED_HEIGHTS - 50), RISING_CURRENTS[-1]])
    assert curves[3].switches.tolist() == [1] * 12 + [0]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (
            format_csv("number,I,V", NUMBERS, CURRENTS, 0.01 * CURRENTS),
            {},
            "raw sweeps.*--threshold",
        ),
        (format_csv("number,I,out", NUMBERS, CURRENTS, VOLTAGES), {}, "raw sweeps.*--voltage"),
        (
            format_csv("I,V", CURRENTS, np.where(NUMBERS == 2, 1, VOLTAGES)),
            {"threshold": 0.5},
            "line 142",
        ),
        (format_csv("I,V", CURRENTS, VOLTAGES), {"threshold": -1}, "from 0 up"),
    ],
)
def test_sweeps_without_a_clear_switch_are_rejected(read_text_table, text, options, message):
    with pytest.raises(InputError, match=message):
        read_text_table(text, ramp=True, **options)


THREE_CURVES = [draw_switching_heights(200, median, seed=median) for median in (250, 230, 210)]


@pytest.mark.parametrize(
    ("header", "name", "values", "unit"),
    [
        ("200 mK,300 mK,400 mK", "T (mK)", [200, 300, 400], ""),
        ("Isw_800mK (nA),Isw_1.2K (nA),Isw_2K (nA)", "T (mK)", [800, 1200, 2000], "nA"),
        ("T=0.2K,T=0.3K,T=0.4K\nnA,nA,nA", "T (K)", [0.2, 0.3, 0.4], "nA"),
        ("Ic (nA) at -1 mT,Ic (nA) at 0 mT,Ic (nA) at 1 mT", "B (mT)", [-1, 0, 1], "nA"),
        ("Vg = 1 V,Vg = 2 V,Vg = 3 V", "Vg (V)", [1, 2, 3], ""),
        ("Isw1,Isw2,Isw3", "column", ["Isw1", "Isw2", "Isw3"], ""),
    ],
)
def test_titles_that_differ_in_a_setting_give_a_curve_each(
    read_text_table, header, name, values, unit
):
    table = read_text_table(format_csv(header, *THREE_CURVES), ramp=True)
    assert [curve.at for curve in table.curves] == [{name: value} for value in values]
    assert fit_midpoints(table) == pytest.approx([250, 230, 210], abs=1)
    assert table.unit == unit


@pytest.mark.parametrize("header", ["Ic+ (nA),Ic- (nA)", "Isw_pos,Isw_neg", "+I,-I"])
@pytest.mark.parametrize("sign", [1, -1])
def test_column_for_each_polarity(read_text_table, header, sign):
    table = read_text_table(
        format_csv(f"n,{header}", np.arange(200), THREE_CURVES[0], sign * THREE_CURVES[1]),
        ramp=True,
    )
    assert [curve.at for curve in table.curves] == [{"polarity": 1}, {"polarity": -1}]
    assert fit_midpoints(table) == pytest.approx([250, 230], abs=1)


def test_columns_may_differ_in_length(read_text_table):
    text = format_csv(
        "1 K,2 K", THREE_CURVES[0], np.where(np.arange(200) < 150, THREE_CURVES[1], np.nan)
    )
    assert [
        curve.ramps.total for curve in read_text_table(text.replace("nan", ""), ramp=True).curves
    ] == [
        200,
        150,
    ]


@pytest.mark.parametrize("header", ["", "cold,warm,hot"])
def test_other_titles_need_the_flag_that_the_refusal_names(read_text_table, header):
    with pytest.raises(InputError, match="--wide"):
        read_text_table(format_csv(header, *THREE_CURVES), ramp=True)
    table = read_text_table(format_csv(header, *THREE_CURVES), ramp=True, wide=True)
    assert fit_midpoints(table) == pytest.approx([250, 230, 210], abs=1)


def test_height_flag_and_thermometer_columns_prevent_stacking(read_text_table):
    one = read_text_table(format_csv("1 K,2 K,3 K", *THREE_CURVES), ramp=True, height=2)
    assert fit_midpoints(one) == pytest.approx([230], abs=1)
    beside = read_text_table(format_csv("T 4K,T 50K,Isw", *THREE_CURVES), ramp=True, by=["none"])
    assert fit_midpoints(beside) == pytest.approx([210], abs=1)


def test_pulses_may_have_a_column_for_each_curve(read_text_table):
    first, second = read_text_table(
        "I,N,P (20 mK),P (90 mK)\n1,10,0.1,0.3\n2,10,0.5,0.7\n3,20,0.9,1\n"
    ).curves
    assert first.switches.tolist() == [1, 5, 18]
    assert second.switches.tolist() == [3, 7, 20]
    assert second.at == {"T (mK)": 90}


@pytest.mark.parametrize(
    ("start", "separator", "decimal", "count"),
    [
        ("", " ", ".", 200),
        ("# Isw (nA)\n", ",", ".", 20_000),
        ("Isw (nA);", ";", ",", 30),
        ("", "\t", ",", 200),
        ("   ", "   ", ".", 200),
        ("[", ", ", ".", 200),
    ],
)
def test_one_row_is_a_list(read_text_table, start, separator, decimal, count):
    row = separator.join(f"{x:.4f}".replace(".", decimal) for x in draw_switching_heights(count))
    (curve,) = read_text_table(f"{start}{row}\n", ramp=True).curves
    assert curve.heights == pytest.approx(draw_switching_heights(count), abs=1e-4)


def test_by_none_pools_only_what_no_other_by_names(read_text_table):
    samples, runs = np.repeat([1, 2], 200), np.tile(np.repeat([1, 2], 100), 2)
    text = format_csv(
        "sample,run,Isw", samples, runs, draw_switching_heights() + 50 * samples + 20 * runs
    )
    assert len(read_text_table(text, ramp=True, by=["sample"]).curves) == 4
    curves = read_text_table(text, ramp=True, by=["sample", "none"]).curves
    assert [curve.at for curve in curves] == [{"sample": 1}, {"sample": 2}]


@pytest.mark.parametrize(
    ("title", "size", "flags"),
    [
        ("switching time (s)", 0.01, []),
        ("t_sw (milliseconds)", 10, []),
        ("Isw (Volts)", 1, ["--resistance", "1MOhm"]),
        ("Isw (microamps)", 1, []),
    ],
)
def test_escape_takes_times_and_units_in_words(run_cli, tmp_path, title, size, flags):
    result = []
    for column_title, factor, extra_arguments in (("Isw (uA)", 1, []), (title, size, flags)):
        (tmp_path / "a.csv").write_text(
            format_csv(
                f"n,{column_title}", range(200), factor * draw_switching_heights(200, 1.8, 0.027)
            )
        )
        extra_arguments = [
            *extra_arguments,
            "--ramp",
            "--capacitance",
            "300fF",
            "--ramp-rate",
            "100uA/s",
            "--json",
        ]
        result.append(
            run_cli("escape", tmp_path / "a.csv", *extra_arguments)[1]["critical_current"]
        )
    assert result[1] == pytest.approx(result[0], rel=1e-3) == pytest.approx(2e-6, rel=0.02)


@pytest.mark.parametrize("title", ["V{} (mV)", "sweep {} (V)", "voltage_{}"])
def test_each_sweep_may_have_its_own_column(read_text_table, title):
    text = format_csv(
        ",".join(["I (nA)", *map(title.format, range(12))]),
        RISING_CURRENTS,
        *simulate_voltages(SWITCHES, RISING_CURRENTS),
    )
    with pytest.raises(InputError, match="--wide"):
        read_text_table(text, ramp=True)
    (curve,) = read_text_table(text, ramp=True, wide=True).curves
    assert curve.heights == pytest.approx(EXPECTED_HEIGHTS)


def test_wide_skips_the_time_column(read_text_table):
    table = read_text_table(
        format_csv("time (s),a,b,c", np.arange(200) * 0.37, *THREE_CURVES), ramp=True, wide=True
    )
    assert fit_midpoints(table) == pytest.approx([250, 230, 210], abs=1)
