import numpy as np
import pytest

from jjswitch.design import get_link
from jjswitch.design.fitting.ramps.analysis import fit_ramps
from jjswitch.records.errors import InputError

LINK = get_link("cloglog")
EVENTS = (
    250 + (np.log(np.random.default_rng(3).exponential(size=2000)) - LINK.median) / LINK.span * 12
)
COUNTS, EDGES = np.histogram(EVENTS, np.arange(200, 272, 2))


def format_list(template, events=EVENTS):
    return "".join(template.format(x=x, i=i) + "\n" for i, x in enumerate(events))


def format_histogram(template, top=300, min_count=0):
    bins = [
        (left, k) for left, k in zip(EDGES, COUNTS, strict=False) if left < top and k >= min_count
    ]
    return "".join(template.format(lo=lo, mid=lo + 1, hi=lo + 2, k=k) + "\n" for lo, k in bins)


FILES = {
    "bare": (format_list("{x:.3f}"), {}),
    "savetxt": ("# Isw (nA)\n" + format_list("{x:.18e}"), {}),
    "a title and any name": ("Sample 3, 20 mK\nStrom\n" + format_list("{x:.2f}"), {}),
    "a row of units": ("Current\nnA\n" + format_list("{x:.2f}"), {}),
    "decimal commas": ("Isw\n" + format_list("{x:.2f}").replace(".", ","), {}),
    "decimal commas, bare": (format_list("{x:.2f}").replace(".", ","), {"decimal": ","}),
    "pandas": (",Isw\n" + format_list("{i},{x:.2f}"), {}),
    "numbered": ("n\tI_sw\tI_r\n" + format_list("{i}\t{x:.2f}\t20"), {}),
    "dated": ("when,switching current\n" + format_list("2026-01-05 10:00:00,{x:.2f}"), {}),
    "time within the ramp": ("t,current\n" + format_list("{x:.4f},{x:.2f}"), {}),
    "no header": (format_list("{i} {x:.2f}"), {"height": 2}),
    "Igor": (
        "IGOR\nWAVES/D\tIsw\nBEGIN\n" + format_list("\t{x:.2f}") + "END\nX SetScale x 0,1\n",
        {},
    ),
    "coarse": (format_list("{x}", np.round(EVENTS / 8) * 8), {}),
    "negative": (format_list("-{x:.2f}"), {}),
    "interrupted": (format_list("{x:.2f}") + "nan\n" * 500, {}),
    "never switched: NaN": (format_list("{x:.2f}", np.where(EVENTS < 252, EVENTS, np.nan)), {}),
    "never switched: empty": (
        "i,Isw\n"
        + format_list("{i},{x:.2f}", np.where(EVENTS < 252, EVENTS, np.nan)).replace("nan", ""),
        {},
    ),
    "never switched: a flag": (
        "I,switched\n" + "".join(f"{min(x, 252):.2f},{x < 252}\n" for x in EVENTS),
        {},
    ),
    "never switched: left off": (format_list("{x:.2f}", EVENTS[EVENTS < 252]), {"repeats": 2000}),
    "histogram": ("I (nA),counts\n" + format_histogram("{mid},{k}"), {"switches": "counts"}),
    "histogram, no flag": ("bin center,N\n" + format_histogram("{mid},{k}", min_count=1), {}),
    "histogram, no header": (format_histogram("{mid} {k}"), {"switches": 2}),
    "histogram, left edges": ("bin_left,count\n" + format_histogram("{lo},{k}"), {}),
    "histogram, both edges": ("I_from,I_to,events\n" + format_histogram("{lo},{hi},{k}"), {}),
    "histogram, negative": ("I,counts\n" + format_histogram("-{mid},{k}"), {}),
    "histogram, cut off": (
        "I,counts\n" + format_histogram("{mid},{k}", top=252),
        {"repeats": 2000},
    ),
}


@pytest.mark.parametrize(("text", "options"), FILES.values(), ids=FILES)
def test_every_form_gives_the_curve(read_text_table, text, options):
    (curve,) = read_text_table(text, ramp=True, **options).curves
    estimate = fit_ramps(curve.ramps)
    assert curve.ramps.total == 2000
    assert estimate.midpoint == pytest.approx(250, abs=0.3)
    assert estimate.width == pytest.approx(12, abs=0.7)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (format_list("{x:.2f}"), {}, "needs --ramp"),
        ("i,Isw\n" + format_list("{i},{x:.2f}"), {}, "add --ramp"),
        ("I,Anzahl\n" + format_histogram("{mid},{k}"), {"ramp": True}, "counts with --switches"),
        (format_histogram("{mid},{k}"), {"ramp": True}, "no header"),
        (
            "I,pulses,switches\n" + format_histogram("{mid},900,{k}"),
            {"ramp": True},
            "leave out --ramp",
        ),
        (format_list("{x:.2f}"), {"ramp": True, "repeats": 1000}, "fewer than the 2000"),
        ("Isw\n250\n25O\n251\n", {"ramp": True}, "line 3: '25O'"),
        ("Isw\n250\nnan\n-251\n", {"ramp": True}, "line 3: .*polarity is unknown"),
    ],
)
def test_rejects_what_would_give_a_wrong_curve(read_text_table, text, options, message):
    with pytest.raises(InputError, match=message):
        read_text_table(text, **options)


def test_truncated_histogram_gives_a_note(read_text_table):
    assert (
        "--repeats"
        in read_text_table("I,k\n" + format_histogram("{mid},{k}", top=252), ramp=True).notes[-1]
    )


def test_lists_are_grouped_by_setting_and_polarity(read_text_table):
    rows = (
        f"{20 + heater % 3},{heater},{i},{sign * (x - heater):.2f}\n"
        for heater in (0, 50, 100)
        for i, (sign, x) in enumerate(zip([1, -1] * 50, EVENTS, strict=False))
    )
    curves = read_text_table("T (mK),h (uA),j,Isw\n" + "".join(rows), ramp=True).curves
    assert [(curve.at, curve.ramps.total) for curve in curves] == [
        ({"h (uA)": heater, "polarity": sign}, 50) for heater in (0, 50, 100) for sign in (1, -1)
    ]


def test_lists_in_blocks_without_a_column_are_rejected(read_text_table):
    text = format_list("{x:.2f}", EVENTS[:200]) + "\n" + format_list("{x:.2f}", EVENTS[:200] + 20)
    with pytest.raises(InputError, match="--by scan"):
        read_text_table(text, ramp=True)
