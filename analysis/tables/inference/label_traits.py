"""Classifies a column that may label curves: a setting, a repetition counter or a thermometer."""

import math
import re

import numpy as np

from jjswitch.analysis.tables.curve_builder.labels import SCAN, Labels, build_label_error
from jjswitch.analysis.tables.formats import Column
from jjswitch.analysis.tables.messages import quote_text
from jjswitch.analysis.tables.titles import parse_title, rank_title

_SAMPLE_SIZE = 2000  # rows
_REPETITION = re.compile(
    r"(n|num|no|i)?(scan|sweep|rep(eat|etition)?|pass|cycle|loop|stage|block|batch|burst|round"
    r"|iter(ation)?|trial|shot|ramp|index|idx)(index|idx|id|n[or]?|num(ber)?)?|.*(time|date).*"
    r"|(scan|sweep)?dir(ection)?"
)
_MEASUREMENT = re.compile(r"(run|trace|(data)?set|file|measurement|id)(id|n[or]|num(ber)?)?")
_THERMOMETER = re.compile(
    r"(?i)temp|therm|mxc|ruox|ruo2|cernox|fridge|sensor|monitor|pressure|^t($|[^a-z]|mc|mix|bath|still)|\b[mµu]?K\b"
)
_AFFECTS_SWITCHING = re.compile(r"(?i:temp|field|flux|gate)|[\W_][mµu]?K\b|^(T$|B[xyz]?\b|Vg\b)")
_SETTING = re.compile(
    r"flux|phi|gate|field|coil|magnet|heater|power|freq|width|length|duration|rate|polarity|sample"
    r"|junction|device|channel|curve|^(b[xyz]?|h|vg|point)$|set(point)?$"
)


def find_candidate_labels(column: Column) -> Labels | None:
    """Return the column's labels if its values repeat, or are noisy readings of a setting."""
    sample = column.take_first(_SAMPLE_SIZE)
    max_distinct_fraction = 0.5 if len(sample) < _SAMPLE_SIZE else 0.99
    has_repeats = sample.count_distinct() <= math.ceil(len(sample) * max_distinct_fraction)
    if not (has_repeats or _is_read_back(column.title)):
        return None
    labels = Labels.from_column(column)
    if labels.is_averaged:
        return labels if _is_read_back(column.title) else None
    return labels if has_repeats and labels.change_count else None


def is_repetition(labels: Labels) -> bool:
    name, unit = parse_title(labels.title)
    if _REPETITION.fullmatch(name) or rank_title(labels.title, "time") is not None:
        return True
    if unit or _SETTING.search(name) or _MEASUREMENT.fullmatch(name):
        return False
    return any(list(labels.values) == list(range(i, i + len(labels.values))) for i in (0, 1))


def is_incidental(labels: Labels) -> bool:
    return is_repetition(labels) or bool(_THERMOMETER.search(labels.title))


def is_setting(labels: Labels) -> bool:
    return bool(_SETTING.search(parse_title(labels.title)[0])) and not is_incidental(labels)


def is_narrow(labels: Labels) -> bool:
    """Whether the values lie as close together as the readings of something held steady."""
    numbers = [value for value in labels.values if not isinstance(value, str)]
    return bool(numbers) and max(numbers) - min(numbers) < max(map(abs, numbers)) / 4


def is_steady_thermometer(labels: Labels) -> bool:
    return bool(_THERMOMETER.search(labels.title)) and is_narrow(labels)


def describe_labels(labels: Labels) -> str:
    return "scans" if labels.title == SCAN else f"values of {quote_text(labels.title)}"


def format_by_value(labels: Labels) -> str:
    """Return the value of --by that selects these labels."""
    if untitled := re.fullmatch(r"column (\d+)", labels.title):
        return untitled[1]
    return labels.title if labels.title.isidentifier() else f'"{labels.title[:60]}"'


def label_upper_half(column: Column) -> Labels | None:
    """Label whether each reading of a thermometer or a field is in the upper half of its range."""
    if not _AFFECTS_SWITCHING.search(column.title):
        return None
    readings = column.to_numbers_or_nan()
    if not (is_finite := np.isfinite(readings)).any():
        return None
    low, high = np.quantile(readings[is_finite], [0.1, 0.9])
    error = None if is_finite.all() else build_label_error(column, int(is_finite.argmin()))
    codes = (readings > (low + high) / 2).astype(np.intp)
    return Labels(column.title, [low, high], codes, error) if high - low > abs(low) / 10 else None


def _is_read_back(title: str) -> bool:
    is_named = _THERMOMETER.search(title) or _SETTING.search(parse_title(title)[0])
    return bool(is_named) and rank_title(title, "time") is None
