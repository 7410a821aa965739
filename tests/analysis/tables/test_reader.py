import csv
import io
from functools import partial

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from synthetic_ramps import format_rows, get_rows

from jjswitch.analysis.tables.formats import files
from jjswitch.records.errors import InputError

HEADER = "height,pulses,switches\n"
BODY = "240.5,50,3\n250,60,31\n260.25,70,68\n"
ROWS = [(240.5, 50, 3), (250, 60, 31), (260.25, 70, 68)]
format_lines = partial(format_rows, rows=ROWS, start=1)
SPACED = BODY.replace(",", " ")
GERMAN = BODY.replace(",", ";").replace(".", ",")
EXPORT = "time,stage,height,pulses,switches,kind,used,point,value,run,name\n"

seeded_settings = settings(derandomize=True, deadline=None, max_examples=50, database=None)


def test_clean_file_has_no_notes(read_text_table):
    table = read_text_table(HEADER + BODY)
    assert get_rows(table) == ROWS
    assert table.curves[0].lines.tolist() == [2, 3, 4]
    assert table.curves[0].times is None
    assert table.unit == ""
    assert table.notes == []


SPELLINGS = {
    "no header": BODY,
    "no header, decimal commas": GERMAN,
    "no header, spaces and decimal commas": SPACED.replace(".", ","),
    "no header, a title": "Sample 3, second cooldown, left junction, 20 mK\n" + BODY,
    "no header, prose in a comment": "# switches against current for sample B\n" + SPACED,
    "semicolons": "Height;Pulses;Switches\n" + GERMAN,
    "declared separator": "sep=:\n" + (HEADER + BODY).replace(",", ":"),
    "tabs, text with numbers": "note\tI\tN\tk\n" + format_lines("run 1 2 3 4\t{h}\t{n}\t{k}"),
    "aligned with tabs": "height\tpulses\tswitches\n" + format_lines("{h}\t\t{n}\t\t{k}"),
    "aligned": "Pulse height (mV)  Number of pulses  Switches\n"
    + format_lines("{h:9} {n:9} {k:9}"),
    "padded": "height , pulses , switches\n" + format_lines(" {h} , {n} , {k} "),
    "quoted": '"height","pulses","switches"\n' + format_lines('"{h}", "{n}", "{k}"'),
    "savetxt": "# height pulses switches\n" + format_lines("{h:.18e} {n:.18e} {k:.18e}"),
    "savetxt, commas in the header": "# k,n,x\n" + format_lines("{k} {n} {h}"),
    "fixed decimals": HEADER + format_lines("{h:.3f},{n:.4f},{k:.4f}"),
    "pandas index": ",switches,height,pulses\n" + format_lines("{i},{k},{h},{n}"),
    "R row names": '"x" "n" "k"\n' + format_lines('"{i}" {h} {n} {k}'),
    "column called #": "#,k,n,bias\n" + format_lines("{i},{k},{n},{h}"),
    "titles": "Switches against current\nRange,200,300\n\n" + HEADER + BODY,
    "prose before the header": "# current and switches\nn k x\n" + format_lines("{n} {k} {h}"),
    "comments": "% top\n" + HEADER + "// next\n" + format_lines("{h},{n},{k} # fine, really"),
    "empty rows": ",,,\nheight,pulses,switches,\n" + format_lines("{h},{n},{k},\n,,,\n"),
    "repeated header": format_lines(HEADER + "{h},{n},{k}"),
    "other names": "Amplitude,numTrials,switch_count\n" + BODY,
    "text over two lines": "x,n,k,note\n" + format_lines('{h},{n},{k},"one\n# two"'),
}


@pytest.mark.parametrize("text", SPELLINGS.values(), ids=SPELLINGS)
def test_text_variant_gives_expected_rows(read_text_table, text):
    assert get_rows(read_text_table(text)) == ROWS


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("I (nA),n,k\n" + BODY, "nA"),
        ("I (nA) n k\n" + SPACED, "nA"),
        ("height [mV],n,k\n" + BODY, "mV"),
        ("current_nA,n,k\n" + BODY, "nA"),
        ("height/V,n,k\n" + BODY, "V"),
        ("Current in µA,n,k\n" + BODY, "µA"),
        (HEADER + "nA,,\n" + BODY, "nA"),
        (HEADER + "[mV],1,counts\n" + BODY, "mV"),
        ("# x n k\n# uA - -\n" + SPACED, "uA"),
        ("x n k\n# A new sample\n" + SPACED, ""),
    ],
)
def test_unit_is_detected_without_rescaling(read_text_table, text, unit):
    table = read_text_table(text, file_encoding="cp1252")
    assert table.unit == unit
    assert get_rows(table) == ROWS


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("a,b,c\n" + format_lines("{k},{h},{n}"), {"height": "b", "pulses": "C", "switches": "1"}),
        (format_lines("{i} {k} {h} {n}"), {"height": 3, "pulses": 4, "switches": 2}),
        ("V,I (nA),n,k\n" + format_lines("{i},{h},{n},{k}"), {"height": "i"}),
        ("Strom,Pulse,Treffer\nnA,,\n" + BODY, {"height": 1, "pulses": 2, "switches": 3}),
    ],
)
def test_column_flags_resolve_ambiguous_titles(read_text_table, text, options):
    with pytest.raises(InputError, match="--height"):
        read_text_table(text)
    assert get_rows(read_text_table(text, **options)) == ROWS


@pytest.mark.parametrize("header", [HEADER, ""], ids=["header", "no header"])
@pytest.mark.parametrize("position", [0, 1, 3])
@pytest.mark.parametrize(
    "row",
    [
        "250,50,51",
        "250,-50,0",
        "250,50,2.5",
        "250,1e30,2",
        "NaN,50,3",
        "250,inf,3",
        "250,,3",
        "250,50,",
        "250,50",
        "250,5,50,3",
        "25O,5O,3",
        "2_50,50,3",
        "overload,50,3",
        "overload,50",
        "?,?,?",
        "#N/A,50,3",
        "#DIV/0!,50,3",
        "-,1,1",
        "250;50;3",
        '"250,50,3',
        "Total,180,102",
    ],
)
def test_invalid_row_raises_with_its_line_number(read_text_table, header, position, row):
    lines = BODY.splitlines()
    lines.insert(position, row)
    with pytest.raises(InputError, match=f"line {position + 1 + bool(header)}: "):
        read_text_table(header + "\n".join(lines))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "no rows"),
        (HEADER, {}, "no rows"),
        (HEADER + "250,0,0\n", {}, "every row has 0 pulses"),
        (HEADER + "250,x,\n", {}, "line 2: the empty cell in the switches column"),
        ("x;n;k\n1,5;9;1\n2.5;9;2\n", {}, "line 3: '2.5' .* another decimal mark .* line 2"),
        ("x;n;k\n2.5;9;2\n", {"decimal": ","}, "line 2: '2.5' .* decimal comma"),
        (HEADER + BODY + "750.75,180,102\n", {}, "line 5: .* sum of the rows"),
        (HEADER + BODY + "pulses,height,switches\n" + BODY, {}, "line 5: .* header that differs"),
        ("# I(nA),n,k\n" + SPACED + "# I(uA),n,k\n" + SPACED, {}, "line 5: .* header that differs"),
        ("240,50,3\n" + HEADER + BODY, {}, "line 2: .* header that differs"),
        ("I (nA),n,k\nmV,,\n" + BODY, {}, "line 2: the unit 'mV' contradicts"),
        ('x,n,k,note\n1,9,1,"\n2,9,2,"\n3,9,3,\n', {}, "line 2: a quote"),
        ("height,n,switches (Hz)\n" + BODY, {}, "--switches"),
        ("height,switches\n250,1\n260,7\n", {}, "line 3: '7' .* --pulses"),
        ("n,height,outcome\n1,250,0\n2,260,1\n3,255,1\n", {}, "may hold something else"),
        ("1,250,0\n2,260,1\n3,240,1\n", {}, "may hold something else"),
        (format_lines("50,{i}00,{k}"), {}, "column 1 never changes"),
        ("0,1\n250,0\n260,1\n", {}, "line 1: .* pandas"),
        (HEADER + BODY, {"height": "4"}, "--height 4 does not name one column"),
        (HEADER + BODY, {"height": 1, "pulses": "height"}, "name the same column"),
        (HEADER + BODY, {"point": 1}, "--point 1 has no rows"),
        ("x,n,k,at\n1,9,1,noon\n", {"time": "at"}, "line 2: 'noon' in the time column"),
        pytest.param(HEADER + "1" * 300_000, {}, "line 2: it is longer", id="huge line"),
        pytest.param(
            'x,n,k,note\n1,9,1,"' + "words\n" * 30_000 + '"', {}, "line 2: ", id="huge cell"
        ),
    ],
)
def test_invalid_table_raises_with_the_cause(read_text_table, text, options, message):
    with pytest.raises(InputError, match=rf"table\.csv: .*{message}"):
        read_text_table(text, **options)


@pytest.mark.parametrize(
    ("text", "decimal", "row"),
    [
        ("x;n;k\n1,234;50;3\n", ",", (1.234, 50, 3)),
        ("x;n;k\n1,234;50;3\n", ".", (1234, 50, 3)),
        ("x;n;k\n1.234;50;3\n", ",", (1234, 50, 3)),
        ("x n k\n1.050 50 3\n950 50 1\n", ",", (1050, 50, 3)),
        ("x,n,k\n0.25,2.000,1\n", ".", (0.25, 2, 1)),
        ("x;n;k\n0,25;2.000;1\n", ",", (0.25, 2000, 1)),
        ('x,n,k\n0.25,"1,234",1\n', ".", (0.25, 1234, 1)),
    ],
)
def test_mark_that_may_group_thousands_needs_the_flag(read_text_table, text, decimal, row):
    with pytest.raises(InputError, match=r"line 2: .* ambiguous.*--decimal"):
        read_text_table(text)
    assert get_rows(read_text_table(text, decimal=decimal))[0] == row


@pytest.mark.parametrize(
    ("text", "row"),
    [
        ("x,n,k\n1.234,50,3\n", (1.234, 50, 3)),
        ("x;n;k\n1,234;50;3\n1,5;50;9\n", (1.234, 50, 3)),
        ("x;n;k\n1.234,5;50;3\n", (1234.5, 50, 3)),
        ("x;n;k\n−0,5;12 000;1'200\n", (-0.5, 12000, 1200)),
        ("x n k\n1.234 50.000 3.000\n1.100 50.000 0.000\n", (1.234, 50, 3)),
    ],
)
def test_other_cells_determine_the_decimal_mark(read_text_table, text, row):
    assert get_rows(read_text_table(text))[0] == row


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (BODY, "no header. Took column 1 as height, column 2 as pulses, column 3 as switches"),
        (HEADER + "230,0,0\n" + BODY, "Left out 1 row (line 2) with 0 pulses"),
        (HEADER + "#230,50,0\n" + BODY, "1 row (line 2) of numbers marked as a comment"),
        ("# 230,50,0\n" + BODY, "1 row (line 1) of numbers marked as a comment"),
        ("Sample B\n" + HEADER + BODY, "1 row (line 1) above the table, beginning 'Sample B'"),
        ("x,n,k,T\n" + format_lines("{h},{n},{k},{i}"), "Not used: 'T'"),
        ("x,n,k,t (mK)\n" + format_lines("{h},{n},{k},{i}"), "Not used: 't (mK)'"),
        ("x,n,k,time\n" + format_lines("{h},{n},{k},12:0{i}"), "Ignored the times"),
        ("x,n,k,time\n" + format_lines("{h},{n},{k},100"), "Ignored the times"),
    ],
)
def test_notes_report_assumptions_and_skipped_rows(read_text_table, text, note):
    table = read_text_table(text)
    assert get_rows(table) == ROWS
    assert table.curves[0].times is None
    assert note in " ".join(table.notes)


def test_last_row_that_may_be_totals_is_kept_with_a_note(read_text_table):
    table = read_text_table(HEADER + BODY + "250,180,102\n")
    assert len(table.curves[0].heights) == 4
    assert "line 5 are the sums" in table.notes[0]


@pytest.mark.parametrize("time", ["1.5", "1,5", "1,500"])
def test_times_may_have_a_decimal_mark_of_their_own(read_text_table, time):
    assert read_text_table(f"t;x;n;k\n{time};0,25;50;3\n").curves[0].times.tolist() == [1.5]


def test_times_are_read_and_rows_stay_in_file_order(read_text_table):
    table = read_text_table("t (s),x,n,k\n" + format_lines("-{i}.5,{h},{n},{k}"))
    assert get_rows(table) == ROWS
    assert table.curves[0].times.tolist() == [-1.5, -2.5, -3.5]
    assert "not in time order" in table.notes[0]


@pytest.mark.parametrize(
    "text",
    [
        "height,outcome\n1,0\n1,1\n1,1\n2,1\n1,0\n",
        "\n1 0\n1 1\n1 1\n2 1\n1 0\n",
        "trial,I,switched\n1,1,False\n2,1,True\n3,1,True\n4,2,True\n5,1,False\n",
        HEADER + "1,1,0\n1,1,1\n1,1,1\n2,1,1\n1,1,0\n",
    ],
)
def test_consecutive_shots_at_one_height_become_one_row(read_text_table, text):
    table = read_text_table(text)
    assert get_rows(table) == [(1, 3, 2), (2, 1, 1), (1, 1, 0)]
    assert table.curves[0].lines.tolist() == [2, 5, 6]


def test_shots_apart_in_time_are_not_merged(read_text_table):
    table = read_text_table("time,height,outcome\n0,1,0\n1,1,1\n3,1,1\n2,2,1\n")
    assert get_rows(table) == [(1, 2, 1), (1, 1, 1), (2, 1, 1)]
    assert table.curves[0].times.tolist() == [0, 3, 2]


@seeded_settings
@given(name=st.text(' ,;"\t\n#12a', max_size=20))
def test_export_is_read_unmerged_whatever_the_run_is_called(read_text_table, name):
    text = io.StringIO()
    csv.writer(text).writerows(
        [time, 0, 0.25, 1, time % 2, "stage", int(time != 2), 0, "", 7, name] for time in range(4)
    )
    table = read_text_table(EXPORT + text.getvalue())
    assert get_rows(table) == [(0.25, 1, 0), (0.25, 1, 1), (0.25, 1, 1)]
    assert table.unit == "V"
    assert table.curves[0].times.tolist() == [0, 1, 3]
    lines = [2 + row * (1 + name.count("\n")) for row in range(4)]
    assert table.curves[0].lines.tolist() == [lines[0], lines[1], lines[3]]
    assert table.notes == [f"Left out 1 row (line {lines[2]}) marked used = 0."]


def test_unused_export_row_is_not_validated(read_text_table):
    text = EXPORT + "0,0,0.2,50,,stage,0,0,,7,\n1,0,0.3,50,9,stage,1,0,,7,\n"
    assert get_rows(read_text_table(text)) == [(0.3, 50, 9)]


@pytest.mark.parametrize(
    ("titles", "cells", "at"),
    [
        ("", "", {"value": 0.5}),
        (",amplitude,t,at_run", ",1,2,3", {"amplitude": 1, "t": 2, "run": 3}),
        (",flux,polarity,read_flux", ",0.5,-1,0.49", {"flux": 0.5, "polarity": -1}),
    ],
)
def test_export_of_a_sweep_gives_each_point(read_text_table, titles, cells, at):
    text = (
        EXPORT.strip()
        + titles
        + "\n"
        + format_lines("{i},0,{h},{n},{k},stage,1,{i},0.5,7," + cells)
    )
    assert [(curve.point, curve.at) for curve in read_text_table(text).curves] == [
        (1, at),
        (2, at),
        (3, at),
    ]
    with pytest.raises(InputError, match=r"--point 4 .* points 1 to 3"):
        read_text_table(text, point=4)
    assert get_rows(read_text_table(text, point=2)) == [ROWS[1]]


def test_long_table_keeps_every_row_and_line_number(read_text_table):
    count = 25_000
    table = read_text_table(HEADER + "".join(f"{i}.5,9,{i % 10}\n" for i in range(count)))
    assert get_rows(table) == [(i + 0.5, 9, i % 10) for i in range(count)]
    assert table.curves[0].lines.tolist() == list(range(2, count + 2))


@pytest.mark.parametrize(("limit", "size"), [("MAX_LINES", 4), ("MAX_BYTES", len(HEADER + BODY))])
def test_rejects_a_file_past_the_limit(read_text_table, monkeypatch, limit, size):
    monkeypatch.setattr(files, limit, size)
    assert get_rows(read_text_table(HEADER + BODY)) == ROWS
    with pytest.raises(InputError, match=f"limit of {size} "):
        read_text_table(HEADER + BODY + "270,5,5\n")


@seeded_settings
@given(
    rows=st.lists(
        st.tuples(st.floats(-1e9, 1e9), st.integers(2, 10**9), st.integers(2, 10**9)).map(
            lambda row: (row[0], max(row[1:]), min(row[1:]))
        ),
        min_size=1,
        max_size=5,
        unique_by=lambda row: row[0],
    ),
    order=st.permutations(range(3)),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    quote=st.sampled_from(["", '"']),
    top=st.sampled_from(["", "# ", "Cooldown 4\n\n"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    file_encoding=st.sampled_from(["utf-8-sig", "utf-16", "cp1252"]),
)
def test_rows_are_independent_of_separator_quoting_and_encoding(
    read_text_table, rows, order, marks, quote, top, newline, file_encoding
):
    separator, decimal = marks
    cells = [["I (µA)", "Trials", "EVENTS"]]
    cells += [
        [f"{height:.17e}".replace(".", decimal), pulse_count, switch_count]
        for height, pulse_count, switch_count in rows
    ]
    lines = [separator.join(f"{quote}{row[i]}{quote}" for i in order) for row in cells]
    table = read_text_table(
        (top + "\n".join(lines)).replace("\n", newline), file_encoding, by=["none"]
    )
    assert get_rows(table) == rows
    assert table.unit == "µA"


@seeded_settings
@given(
    header=st.sampled_from(["", HEADER]),
    position=st.integers(0, len(BODY) - 1),
    typo=st.text(',;."\t x-1', max_size=2),
)
def test_typing_error_never_drops_a_row(read_text_table, header, position, typo):
    try:
        table = read_text_table(header + BODY[:position] + typo + BODY[position + 1 :])
    except InputError:
        return
    assert len(table.curves[0].heights) == len(ROWS)
