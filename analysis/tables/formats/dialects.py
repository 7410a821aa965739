"""The ways in which particular programs depart from a plain table.

A new layout gets an entry in `_DIALECTS`, or a flag. The plain reader gets no new guesses.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple, TypeAlias

from jjswitch.analysis.tables.messages import build_line_error, quote_text
from jjswitch.analysis.tables.patterns import is_peaked
from jjswitch.analysis.tables.titles import append_unit

from .columns import TextColumn
from .text_cells import count_numbers, get_comment_text, split_lines

Line: TypeAlias = tuple[int, str]

HEAD_LINES = 1000  # the data must begin within this many lines that are not empty
_SEPARATOR_LINE = re.compile(r'(?i)"?sep=([^"\w])"?[,;\s]*')
_END_OF_PREAMBLE = re.compile(r"(?i)\W*(end.of.header|(begin.|start.(of.)?)?data)\W*")
_COLUMN_NUMBER = re.compile(r"(?i)\s*col(?:umn)?\.?\s*#?(\d{1,3})\s*(?:[:=]|$)\s*(.*)")
_COLUMN_FIELD = re.compile(r"(?i)\s*(name|label|units?)\s*[:=]\s*(.*)")
_BEGIN = re.compile(r"(?mi)^[ \t\"]*BEGIN[ \t\",;]*$")
_END = re.compile(r"(?mi)^[ \t\"]*END[ \t\",;]*$")
_KEYWORD = re.compile(r"(?i)\s*WAVES(\s*/\s*\w+(=\([^)]*\)|=\d+)?)*[\s,]*")
_NAME = re.compile(r"'([^']*)'|\"([^\"]*)\"|([^\s,;]+)")
_UNIT = re.compile(
    r"SetScale(?:/\w)?\s+[yd]\s[^\"\n]{0,80}\"([^\"\n]{1,50})\"\s*,\s*('[^'\n]{1,255}'|\w+)"
)
_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
# Igor's uniform scale along the rows, which may give the heights instead of a column.
_AXIS = re.compile(
    rf"SetScale(?P<form>/[PI])? x (?P<first>{_NUMBER}), ?(?P<second>{_NUMBER}), ?"
    r'"(?P<unit>[^"\n]{0,20})"'
)
# Comments and titles, and then a single long line.
_TITLE = r"\W*#.*|(?![-+. \t]*\d)(?:[^\d\n]*+\d++){0,3}[^\d\n]*+"
_ONE_ROW = re.compile(rf"\A(?P<above>(?:(?:{_TITLE})\n)*+)(?P<row>.{{40,}}+)\s*\Z")
_BIN_AND_FREQUENCY = re.compile(r'(?mi)^("?Bin)(?="?[,;\t] *"?Frequency)')
_MORE = re.compile(r'(?mi)^(?P<comment># *)?"?More"?[,;\t] *"?(?P<count>\d{1,12})\b.*')
# A minus sign and thousands separators in UTF-8, as Excel shows and saves them in Windows-1252.
_NUMBER_SYMBOLS = {symbol.encode().decode("cp1252"): symbol for symbol in "−\xa0\u2009\u202f\u2019"}
_MISSPELLED_SYMBOL = re.compile("|".join(_NUMBER_SYMBOLS))
_MIN_SINGLE_ROW_CELLS = 10
_MAX_COLUMNS = 1000
_SIGNATURE_SEARCH_LENGTH = 100_000  # characters


@dataclass(frozen=True)
class PlainText:
    """A table's text with its original line numbering, and what its dialect declared."""

    text: str
    separator: str | None = None
    skipped_line_count: int = 0
    """The number of lines above the table that are not to be read."""
    preamble: tuple[str, ...] = ()
    """The skipped lines that each segment of the file may repeat."""
    titles: tuple[int, list[str]] | None = None
    """Titles collected from several lines: the number of the last line, and the titles."""
    notes: tuple[str, ...] = ()
    bin_anchor: str | None = None
    """If the last column is an Igor wave's scale: "left", "centre" or "right" of each bin."""

    def get_head_lines(self) -> list[Line]:
        """Return the first HEAD_LINES non-empty lines, with their line numbers."""
        numbered = islice(enumerate(split_lines(self.text), 1), self.skipped_line_count, None)
        return list(islice((line for line in numbered if line[1].strip(' \t\xa0,;"')), HEAD_LINES))


def normalize_dialects(plain_text: PlainText) -> PlainText:
    """Apply the conversion of each dialect whose signature the text contains."""
    for dialect in _DIALECTS:
        if dialect.signature.search(plain_text.text, 0, _SIGNATURE_SEARCH_LENGTH):
            plain_text = dialect.normalize(plain_text)
    return plain_text


def _transpose_single_row(plain_text: PlainText) -> PlainText:
    """Convert a list written as one row, with an optional title, to one value on each line."""
    if not (match := _ONE_ROW.match(plain_text.text)):
        return plain_text
    row = match["row"].strip(" \t,;[]").replace('"', "")
    separator_patterns = (r"\s*[;|]\s*", r" *\t *", r",\s+", r"(?<=\d) +(?=[-+\dnN])", ",")
    cells = re.split(
        next((pattern for pattern in separator_patterns if re.search(pattern, row)), ","), row
    )
    if count_numbers(cells[: 2 * _MIN_SINGLE_ROW_CELLS]) < _MIN_SINGLE_ROW_CELLS:
        return plain_text
    above = match["above"].replace('""', "")  # which in a list is a ramp that never switched
    first = above.count("\n") + 1
    note = f"Read the one row as a list. Its cells count as lines, from line {first} on."
    text = above + "\n".join(cell or "nan" for cell in cells)
    return replace(plain_text, text=text, separator="\t", notes=(*plain_text.notes, note))


def _apply_separator_line(plain_text: PlainText) -> PlainText:
    """Take the separator from a first line such as "sep=;"."""
    number, line = next(iter(plain_text.get_head_lines()), (0, ""))
    if plain_text.separator or not (declared := _SEPARATOR_LINE.fullmatch(line)):
        return plain_text
    return replace(plain_text, separator=declared[1], skipped_line_count=number)


def _skip_preamble(plain_text: PlainText) -> PlainText:
    """Skip a preamble that ends with a line such as "***End_of_Header***" or "[Data]"."""
    head_lines, length = plain_text.get_head_lines(), 0
    for index, (_, line) in enumerate(head_lines):
        if re.match(r'[\s,;"]*[-+−.]?\d', line):
            # A mark between the titles and the rows is only a label.
            if not length or (
                length == index and "header" not in head_lines[index - 1][1].casefold()
            ):
                break
            end_line, marker = head_lines[length - 1]
            note = f"Skipped lines 1 to {end_line}, which end with {quote_text(marker)}."
            preamble = tuple(line for _, line in head_lines[:length])
            return replace(
                plain_text,
                skipped_line_count=end_line,
                preamble=preamble,
                notes=(*plain_text.notes, note),
            )
        if get_comment_text(line) is None and _END_OF_PREAMBLE.fullmatch(line):
            length = index + 1
    return plain_text


def _collect_comment_titles(plain_text: PlainText) -> PlainText:
    """Collect titles from comments such as "Column 1:" followed by "name: I"."""
    columns: dict[int, dict[str, str]] = {}
    fields: dict[str, str] = {}
    last_line = 0
    for number, line in plain_text.get_head_lines():
        comment = get_comment_text(line)
        if comment is None and columns:
            break
        if match := _COLUMN_NUMBER.fullmatch(comment or ""):
            fields, last_line = (
                columns.setdefault(int(match[1]), {"name": match[2].strip()}),
                number,
            )
        elif match := _COLUMN_FIELD.fullmatch(comment or ""):
            fields["unit" if match[1][0] in "uU" else "name"] = match[2].strip()
    if not columns or sorted(columns) != list(range(min(columns), min(columns) + len(columns))):
        return plain_text
    titles = [
        append_unit(column_title["name"], column_title.get("unit", ""))
        for _, column_title in sorted(columns.items())
    ]
    return replace(plain_text, titles=(last_line, titles))


def _convert_excel_histogram(plain_text: PlainText) -> PlainText:
    """Retitle "Bin" as an upper edge, and remove the overflow row "More" if it is empty."""
    if not (overflow_row := _MORE.search(plain_text.text)):
        return plain_text
    if int(overflow_row["count"]) and not overflow_row["comment"]:
        raise build_line_error(
            plain_text.text.count("\n", 0, overflow_row.start()) + 1,
            f"{overflow_row['count']} ramps lie beyond the last bin. Put # in front of the line, "
            "and give the number of all ramps with --repeats N.",
        )
    text = _BIN_AND_FREQUENCY.sub(r"\1 end", _MORE.sub("", plain_text.text), count=1)
    return replace(plain_text, text=text)


def _replace_micro_escape(plain_text: PlainText) -> PlainText:
    return replace(plain_text, text=plain_text.text.replace(r"\g(m)", "µ"))


def _restore_number_symbols(plain_text: PlainText) -> PlainText:
    text = _MISSPELLED_SYMBOL.sub(lambda match: _NUMBER_SYMBOLS[match[0]], plain_text.text)
    return replace(plain_text, text=text)


def _convert_igor_waves(plain_text: PlainText) -> PlainText:
    """Convert Igor's frames, which lie between BEGIN and END lines, to tab-separated rows.

    Frames with different titles are columns of one table, and are joined to the first frame.
    """
    text, lines = plain_text.text, list(split_lines(plain_text.text))
    units = {name.strip("'"): unit for unit, name in _UNIT.findall(text)}
    table = [""] * len(lines)
    heading: list[str] = []
    first_frame = range(0)
    for title_index, rows in _find_frames(lines):
        if not (keyword := _KEYWORD.match(lines[title_index])):
            return plain_text
        names = ["".join(name) for name in _NAME.findall(lines[title_index][keyword.end() :])]
        titles = [f"{name} ({units[name]})" if name in units else name for name in names]
        cells = [_normalize_wave_row(lines[row], len(titles)) for row in rows]
        if not heading or titles == heading:
            if not heading:
                heading, first_frame, header_index = titles, rows, title_index
            table[rows.start : rows.stop] = cells
        elif (
            len(rows) == len(first_frame)
            and len(heading) < _MAX_COLUMNS
            and not set(titles) & set(heading)
        ):
            heading = heading + titles
            for row, extra_cells in zip(first_frame, cells, strict=True):
                table[row] += f"\t{extra_cells}"
        else:
            raise build_line_error(
                title_index + 1,
                f"{quote_text(lines[title_index])} begins a table that does not fit beside the one "
                "above it. Put each table in a file of its own.",
            )
    bin_anchor = None
    if first_frame and (
        axis := _parse_wave_scale(text, table[first_frame.start : first_frame.stop])
    ):
        start, step, unit = axis
        heading = [*heading, append_unit("x", unit)]
        # Histogram scales a wave by where its bins begin. /C moves that by half a step.
        is_centred = abs(start / step % 1 - 0.5) < 1e-3
        bin_anchor = "centre" if is_centred else "left" if step > 0 else "right"
        for index, row in enumerate(first_frame):
            table[row] += f"\t{start + index * step:.12e}"
    # One name for several columns is that of a matrix, and no header.
    is_matrix = len(heading) == 1 and any("\t" in table[row] for row in first_frame)
    table[header_index] = "" if is_matrix else "\t".join(heading)
    return replace(plain_text, text="\n".join(table), bin_anchor=bin_anchor)


def _parse_wave_scale(text: str, rows: list[str]) -> tuple[float, float, str] | None:
    """Return the start, step and unit of the waves' one scale, if it may give the heights."""
    scales = {match.group("form", "first", "second", "unit") for match in _AXIS.finditer(text)}
    heights = {bin_anchor for bin_anchor in scales if re.fullmatch("[pnuµm]?[AV]", bin_anchor[3])}
    last_column = TextColumn.from_cells([row.rpartition("\t")[2] for row in rows])
    if not heights and is_peaked(last_column.to_numbers_or_nan()):
        heights = {bin_anchor for bin_anchor in scales if bin_anchor[1:3] != ("0", "1")}
    if len(heights) != 1:
        return None
    form, first, second, unit = heights.pop()
    start, step = float(first), float(second)
    if form != "/P":  # which gives the step, where the others give the end
        step = (step - start) / max(len(rows) - (form == "/I"), 1)
    return (start, step, unit) if step else None


def _find_frames(lines: list[str]) -> list[tuple[int, range]]:
    """Return the index of each frame's titles, and those of its rows."""
    frames = []
    begins = [i for i, line in enumerate(lines) if _BEGIN.match(line)]
    for begin, limit in zip(begins, [*begins[1:], len(lines)], strict=True):
        titles = next((i for i in range(begin - 1, -1, -1) if lines[i].strip()), begin)
        end = next((i for i in range(begin, limit) if _END.match(lines[i])), limit)
        frames.append((titles, range(begin + 1, end)))
    return frames


def _normalize_wave_row(line: str, column_count: int) -> str:
    """Return the row with tabs between its cells, and without its indentation."""
    if "\t" in line.strip() or (line.startswith("\t") and line.count("\t") == column_count):
        return line.removeprefix("\t")
    cells = line.split()
    if len(cells) != column_count or any(cell.endswith(",") for cell in cells):
        cells = re.split(r"\s*[,;]\s*|\s+", line.strip().lstrip(",;"))
    return "\t".join(cells)


class _Dialect(NamedTuple):
    program: str
    signature: re.Pattern[str]
    """Identifies the dialect near the start of the file."""
    normalize: Callable[[PlainText], PlainText]


_DIALECTS = (
    _Dialect("Excel, with UTF-8 symbols", _MISSPELLED_SYMBOL, _restore_number_symbols),
    _Dialect("MATLAB's row vectors", _ONE_ROW, _transpose_single_row),
    _Dialect("Igor", _BEGIN, _convert_igor_waves),
    _Dialect("Excel", _SEPARATOR_LINE, _apply_separator_line),
    _Dialect("Excel's histograms", _BIN_AND_FREQUENCY, _convert_excel_histogram),
    _Dialect("LabVIEW, and loggers", re.compile("(?i)end.of.header|data"), _skip_preamble),
    _Dialect("qtlab", re.compile(r"(?i)col(umn)?\.?\s*#?\d"), _collect_comment_titles),
    _Dialect("Origin", re.compile(r"\\g\(m\)"), _replace_micro_escape),
)
