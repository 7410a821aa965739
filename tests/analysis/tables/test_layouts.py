"""Files as laboratory programs write them, and the ways of giving counts."""

from functools import partial

import pytest
from synthetic_ramps import format_rows, get_rows

from jjswitch.analysis.tables import Options
from jjswitch.records.errors import InputError

ROWS = [(240.5, 200, 3), (245, 200, 31), (250, 200, 101), (260.25, 200, 198)]
format_lines = partial(format_rows, rows=ROWS)


LVM = "LabVIEW Measurement\t\nWriter_Version\t2\nDate\t2026/01/05\n***End_of_Header***\t\n\t\n"
SEGMENT = (
    "Channels\t3\t\t\t\nSamples\t4\t4\t4\t\nTime\t10:00:00.25\t10:00:00.25\t10:00:00.25\t\n"
    "Y_Unit_Label\tnA\tVolts\tVolts\t\nX0\t0.0E+0\t0.0E+0\t0.0E+0\t\nDelta_X\t1.0\t1.0\t1.0\t\n"
    "***End_of_Header***\t\t\t\t\nX_Value\tCurrent\tPulses\tSwitches\tComment\n"
)
LVM_ROW = "{i:.6f}\t{h:.6f}\t{n:.6f}\t{k:.6f}"
WAVES = "IGOR\nWAVES/D\tcurrent\tpulses\tswitches\nBEGIN\n"
SCALE = 'X SetScale/P x 0,1,"", current; SetScale y 0,0,"nA", current\n'
IN_NANOAMPERES = {
    "LabVIEW, units in the preamble": LVM + SEGMENT + format_lines(LVM_ROW),
    "LabVIEW, no times": LVM + SEGMENT + format_lines("\t{h:.6f}\t{n:.6f}\t{k:.6f}"),
    "LabVIEW, one comment": LVM + SEGMENT + format_lines(LVM_ROW).replace("\n", "\t20 mK, B\n", 1),
    "LabVIEW, commas": (LVM + SEGMENT + format_lines(LVM_ROW)).replace("\t", ","),
    "LabVIEW, decimal commas": (LVM + SEGMENT + format_lines(LVM_ROW)).replace(".", ","),
    "LabVIEW, a segment for each row": LVM + format_lines(SEGMENT + LVM_ROW + "\n\t"),
    "LabVIEW, times for each channel": LVM
    + "X_Value\tI (nA)\tX_Value\tN\tX_Value\tCounts\tComment\n"
    + format_lines("{i}\t{h}\t{i}\t{n}\t{i}\t{k}"),
    "a section of data": "[Setup]\nRange,200,300,5\n[Data]\nI (nA),n,k\n"
    + format_lines("{h},{n},{k}"),
    "Igor": WAVES + format_lines("\t{h}\t{n}\t{k}") + "END\n" + SCALE,
    "Igor, by hand": "IGOR\nX // sample 2\nWAVES/O/D current, 'n pulses', k\nBEGIN\n"
    + format_lines("  {h}  {n}  {k}")
    + "END\n"
    + SCALE,
    "Igor, a block for each type": "IGOR\nWAVES/D\tcurrent\nBEGIN\n"
    + format_lines("\t{h}")
    + f"END\n{SCALE}\nWAVES/I/U\tswitches\tpulses\nBEGIN\n"
    + format_lines("\t{k}\t{n}")
    + "END\n",
    "Igor, appended": format_lines(WAVES + "\t{h}\t{n}\t{k}\nEND\n" + SCALE),
    "Origin, short names": "A\tB\tC\nCurrent\tPulses\tSwitches\nnA\t\t\n\t\t\n"
    + format_lines("{h}\t{n}\t{k}"),
    "Origin, remarks like titles": "Current,N,Counts\nnA,,\nbias,pulses sent,switches\n"
    + format_lines("{h},{n},{k}"),
    "Origin, named rows": "Long Name\tI\tN\tk\tR\nUnits\tnA\t\t\tOhm\nComments\t20 mK\t\t\t\n"
    + format_lines("{i}\t{h}\t{n}\t{k}\t50"),
    "Origin, unfinished": "I\tN\tk\nnA\n" + format_lines("{h}\t{n}\t{k}") + "270\t--\t--\n",
    "qtlab, with units": "# Filename: a.dat\n\n# Column 1:\n#\tend: 260\n#\tname: current\n"
    "#\tunits: nA\n# Column 2:\n#\tname: switches\n# Column 3:\n#\tname: pulses\n\n"
    + format_lines("{h:.12e}\t{k}\t{n}"),
    "columns in comments": "% column 1: counts\n% column 2: I (nA)\n% column 3: trials\n"
    + format_lines("{k} {h} {n}"),
    "QCoDeS, no labels": "# awg_amplitude_set (nA)\tcnt_pulses\tcnt_counts\n# 6\n"
    + format_lines("{h}\t{n}\t{k}")
    + "nan\tnan\tnan\n" * 2,
    "QCoDeS, labels": '# a\tb\tc\n# "AWG amplitude (nA)"\t"Pulses"\t"Counts"\n# 5\n'
    + format_lines("{h}\t{n}\t{k}")
    + "270\t200\tnan\n",
    "PyMeasure": "#Procedure: <SCurve>\n#Parameters:\n#\tMaximum current: 3e-07 A\n#Data:\n"
    "Current (nA),Voltage Std (V),Trials,Counts\n" + format_lines("{h},nan,{n},{k}"),
    "stays": "I (nA),no switch,switch\n" + format_lines("{h},{rest},{k}"),
    "stays, underscores": "I_nA n_switched n_not_switched\n" + format_lines("{h} {k} {rest}"),
    "stays, between spaces": "I(nA) switched not switched\n" + format_lines("{h} {k} {rest}"),
    "a last word": "I (nA),n,k\nBEGIN\n" + format_lines("{h},{n},{k}") + "End of data\n",
    "unmeasured, with pulses": "I (nA),n,k\n"
    + format_lines("{h},{n},{k}")
    + "270,200,\n280,200,\n",
    "QCoDeS, poor labels": '# awg_amp_set (nA)\tn\tk\n# "Ch1"\t"Pulses"\t"Counts"\n'
    + format_lines("{h}\t{n}\t{k}"),
    "averages": "I (nA),P_s,n_avg\n" + format_lines("{h},{p},{n}"),
    "probability": "I (nA),P(switch),N\n" + format_lines("{h},{p},{n}"),
    "probability, decimal commas": "I (nA);Switching probability;N\n"
    + format_lines("{h};{p:.3f};{n}").replace(".", ","),
    "per cent": "I (nA),shots,switched (%)\n" + format_lines("{h},{n},{pc}"),
    "per cent, unmarked": "I (nA),shots,Psw\n" + format_lines("{h},{n},{pc}"),
    "per cent in the cells": "I (nA)\tN\tP\n" + format_lines("{h}\t{n}\t{pc}%"),
    "fractions titled per cent": "I (nA),N,P (%)\n" + format_lines("{h},{n},{p}"),
    "outcome and count": "I (nA),outcome,count\n" + format_lines("{h},0,{rest}\n{h},1,{k}"),
    "outcome and n, sorted": "I (nA),y,n\n"
    + format_lines("{h},1,{k}")
    + format_lines("{h},0,{rest}"),
    "outcome and any title": "I (nA),y,Anzahl\n" + format_lines("{h},0,{rest}\n{h},1,{k}"),
    "outcome in words": "I (nA),switched,counts\n" + format_lines("{h},True,{k}\n{h},False,{rest}"),
}


@pytest.mark.parametrize("text", IN_NANOAMPERES.values(), ids=IN_NANOAMPERES)
def test_every_layout_gives_the_same_rows(read_text_table, text):
    table = read_text_table(text)
    assert get_rows(table) == ROWS
    assert table.unit == "nA"
    assert "no whole number" not in " ".join(table.notes)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("I,counts\n" + format_lines("{h},{k}"), {"repeats": 200}),
        ("n,I,counts\n" + format_lines("{i},{h},{k}"), {"repeats": 200}),
        ("I,P\n" + format_lines("{h},{p}"), {"repeats": 200}),
        (format_lines("{h} {k}"), {"repeats": 200}),
        (format_lines("{h} {p}"), {"repeats": 200, "probability": 2}),
        ("I,N,Anteil\n" + format_lines("{h},{n},{pc}"), {"probability": "anteil"}),
        ("I,N,Psw (%)\n" + format_lines("{h},{n},{pc}"), {"switches": 3}),
        (
            "X,Y,COUNT\n" + format_lines("{h},0,{rest}\n{h},1,{k}"),
            {"pulses": "COUNT", "switches": "Y"},
        ),
        ("I,switched,not switched\n" + format_lines("{h},{k},{rest}"), {"pulses": 3}),
        (
            LVM + "X_Value\tUntitled\tUntitled 1\tUntitled 2\tComment\n" + format_lines(LVM_ROW),
            {"height": 2, "pulses": 3, "switches": 4},
        ),
    ],
)
def test_column_flags_accept_related_roles(read_text_table, text, options):
    assert get_rows(read_text_table(text, **options)) == ROWS


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("I,P\n" + format_lines("{h},{p}"), {}, "--repeats N"),
        ("I,counts\n" + format_lines("{h},{k}"), {}, "line 2: .*--repeats N.$"),
        ("I,counts\n1,2\n2,40\n3,3\n", {}, "histogram of ramps, add --ramp"),
        ("I,y\n" + format_lines("{h},{p}"), {"repeats": 200}, "line 2: .*--probability"),
        ("I,y\n1,5\n2,60\n3,100\n4,100\n", {"repeats": 500}, "line 4: .*may hold per cent"),
        ("I,N,P\n1,9,0.5\n2,9,1.2\n", {}, "line 3: .*between 0 and 1"),
        ("I,N,P (dBm)\n" + format_lines("{h},{n},{p}"), {}, "cannot tell"),
        ("I,N,k\n" + format_lines("{h},{n},{k}"), {"repeats": 500}, "contradicts --repeats"),
        ("I (nA),n,k\n" + format_lines("{h},{n},{k}"), {"unit": "uA"}, "contradicts the file"),
        ("gate_voltage,n,k\n" + format_lines("{h},{n},{k}"), {}, "--height"),
        ("I,n,k\n1,9,nan\n" + format_lines("{h},{n},{k}"), {}, "line 2: 'nan'"),
        (WAVES + "\t1\t9\t1\n\t2\tx\t1\nEND\n", {}, "line 5: 'x'"),
        (WAVES + "\t1\t9\t1\nEND\nWAVES\tT\nBEGIN\n\t1\n\t2\nEND\n", {}, "line 6: .*not fit"),
        (LVM + SEGMENT + format_lines(LVM_ROW) + SEGMENT.replace("nA", "uA"), {}, "line 21: "),
    ],
)
def test_rejects_with_advice_that_is_safe_to_follow(read_text_table, text, options, message):
    with pytest.raises(InputError, match=message):
        read_text_table(text, **options)


@pytest.mark.parametrize(
    "options", [{"decimal": ";"}, {"pulses": 2, "repeats": 5}, {"ramp": True, "probability": 2}]
)
def test_flags_that_cannot_apply_are_rejected(options):
    with pytest.raises(InputError, match=f"--{next(iter(options))}"):
        Options(**options)


@pytest.mark.parametrize(
    ("repeats", "note"), [(70, "no whole number of switches"), (20_000, "steps of 20 switches")]
)
def test_repeats_inconsistent_with_probabilities_gives_a_note(read_text_table, repeats, note):
    assert note in " ".join(
        read_text_table("I,P\n" + format_lines("{h},{p}"), repeats=repeats).notes
    )


@pytest.mark.parametrize("scale", ["/P x 240,5", "/I x 240,250", " x 240,255"])
def test_scale_of_a_wave_gives_its_heights(read_text_table, scale):
    text = f'IGOR\nWAVES/D\tP\nBEGIN\n\t0.1\n\t0.5\n\t0.9\nEND\nX SetScale{scale},"nA", P\n'
    table = read_text_table(text, repeats=10)
    assert get_rows(table) == [(240, 10, 1), (245, 10, 5), (250, 10, 9)]
    assert table.unit == "nA"


def test_rounded_probabilities_give_no_note(read_text_table):
    table = read_text_table("I,P\n1,0.033\n2,0.667\n", repeats=30)
    assert get_rows(table) == [(1, 30, 1), (2, 30, 20)]
    assert table.notes == []


@pytest.mark.parametrize("title", ["count", "counts"])
def test_running_count_beside_single_shots_is_not_a_frequency(read_text_table, title):
    table = read_text_table(f"I,switched,{title}\n1,0,0\n2,1,1\n2,0,1\n3,1,2\n3,1,3\n")
    assert get_rows(table) == [(1, 1, 0), (2, 2, 1), (3, 2, 2)]


def test_tail_in_per_cent_is_not_taken_for_a_whole_curve_in_fractions(read_text_table):
    with pytest.raises(InputError, match="fractions or per cent"):
        read_text_table("I,N,P (%)\n1,500,0.2\n2,500,0.4\n3,500,1.0\n")
    assert read_text_table("I,N,P\n1,500,0.2%\n2,500,0.4%\n3,500,1.0%\n").curves[
        0
    ].switches.tolist() == [
        1,
        2,
        5,
    ]
