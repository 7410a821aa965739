"""Converts the columns of a table of pulses to validated counts."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from jjswitch.analysis.options import MAX_COUNT
from jjswitch.analysis.tables.formats import Column, RawTable
from jjswitch.analysis.tables.messages import COLUMN_FLAGS_ADVICE, describe_rows
from jjswitch.analysis.tables.rows import CountRows
from jjswitch.analysis.tables.schema import TableSchema
from jjswitch.records.errors import InputError


def build_pulse_rows(
    columns: Mapping[str, Column], schema: TableSchema, notes: list[str]
) -> CountRows:
    """Return the rows without times, from the columns by role."""
    heights, lines = columns["height"].to_numbers(), columns["height"].lines
    if "probability" in columns:
        pulses = require_pulses(columns, schema.repeats)
        switches = _convert_probabilities(
            columns["probability"], schema.probability_scale, pulses, notes
        )
        return CountRows(heights, pulses, switches, None, lines)

    column = columns["switches"]
    switches = read_counts(column)
    if "non-switches" in columns:
        pulses = switches + read_counts(columns["non-switches"])
    elif "frequency" in columns:
        pulses = read_counts(columns["frequency"])
        switches = switches * pulses
        notes.append("Each row says how many shots at its height had its outcome, 0 or 1.")
    elif "pulses" in columns or schema.repeats:
        pulses = require_pulses(columns, schema.repeats)
        fix = "Check --repeats." if schema.repeats else f"Columns mixed up? {COLUMN_FLAGS_ADVICE}"
        column.raise_if_any(switches > pulses, f"is more than the row's pulses. Correct it. {fix}")
    else:
        advice = _build_pulses_advice(switches)
        column.raise_if_any(switches > 1, f"is not the 0 or 1 of a single shot. {advice}")
        pulses = np.ones_like(switches)
    return CountRows(heights, pulses, switches, None, lines)


def require_pulses(columns: Mapping[str, Column], repeats: int | None) -> NDArray[np.int64]:
    """Return each row's pulses, from their column or from `repeats`."""
    if "pulses" in columns:
        pulses = read_counts(columns["pulses"])
        if repeats:
            problem = f"contradicts --repeats {repeats}. Leave the flag out."
            columns["pulses"].raise_if_any(pulses != repeats, problem)
        return pulses
    if not repeats:
        raise InputError(
            "a probability gives no error bar without the number of pulses behind it. Name "
            "their column with --pulses, or give the number for every row with --repeats N."
        )
    return np.full(len(columns["height"]), repeats, np.int64)


def drop_rows_without_pulses(
    table: RawTable, rows: CountRows, schema: TableSchema, notes: list[str]
) -> tuple[RawTable, CountRows]:
    if (has_pulses := rows.pulses > 0).all():
        return table, rows
    if not has_pulses.any():
        raise InputError("every row has 0 pulses.")
    if "frequency" not in schema.roles:
        notes.append(f"Left out {table.describe_rows(rows.lines[~has_pulses])} with 0 pulses.")
    return table.select_rows(has_pulses), rows.take(has_pulses)


def read_counts(column: Column) -> NDArray[np.int64]:
    values = column.to_numbers()
    fix = "Correct it, or name another column."
    if column.role == "switches" and 0 <= values.min() <= values.max() <= 100:
        fix = (
            "Correct it. If the column holds probabilities or per cent, name it with --probability."
        )
    column.raise_if_any(
        (values < 0) | (values > MAX_COUNT) | (values != np.floor(values)),
        f"is not a count: a whole number from 0 to {MAX_COUNT:.0e}. {fix}",
    )
    return values.astype(np.int64)


def merge_shots(rows: CountRows) -> CountRows:
    """Return a row for each series of shots at one height, with the line and time of its first."""
    is_boundary = rows.heights[1:] != rows.heights[:-1]
    if rows.times is not None:
        # In a file sorted by height, neighbours need not have followed each other in time.
        ranks = rows.times.argsort(kind="stable").argsort()
        is_boundary |= np.abs(np.diff(ranks)) != 1
    starts = np.flatnonzero(np.concatenate([[True], is_boundary]))
    return replace(
        rows.take(starts),
        pulses=np.add.reduceat(rows.pulses, starts),
        switches=np.add.reduceat(rows.switches, starts),
    )


def merge_outcomes(rows: CountRows) -> CountRows:
    """Return one row for each height, from rows that each count one outcome."""
    by_height = replace(rows, times=None).take(rows.heights.argsort(kind="stable"))
    merged = merge_shots(by_height)
    return merged.take(merged.lines.argsort())


def _build_pulses_advice(switches: NDArray[np.int64]) -> str:
    """Say how to complete a table of counts, without suggesting a flag that would misread it."""
    if max(switches[0], switches[-1]) < switches.max() / 4:
        return (
            "The counts rise and fall again. If they are a histogram of ramps, add --ramp. If they "
            "are switches out of a number of pulses, give that with --pulses COLUMN or --repeats N."
        )
    advice = "Name the column of pulses with --pulses, or give their number with --repeats N."
    if switches.max() <= 100:
        advice += " If the values are per cent, also name their column with --probability."
    return advice


def _convert_probabilities(
    column: Column, scale: int, pulses: NDArray[np.int64], notes: list[str]
) -> NDArray[np.int64]:
    """Return the switches. `scale` is 1 for fractions, and 100 for per cent."""
    values = column.to_numbers()
    column.raise_if_any((values < 0) | (values > scale), f"does not lie between 0 and {scale}.")
    exact_switches = values / scale * pulses
    switch_resolution = np.median(find_resolution(values) / scale * pulses)
    if (is_fractional := ~find_whole_counts(values, scale, pulses)).any():
        index = is_fractional.argmax()
        notes.append(
            f"In {describe_rows(column.lines[is_fractional], column.row_noun)}, the probability "
            f"gives no whole number of switches, such as {exact_switches[index]:.6g} of "
            f"{pulses[index]}. They were rounded. Check the number of pulses, because the errors "
            "depend on it."
        )
    elif switch_resolution > 4:
        notes.append(
            f"The probabilities come in steps of {switch_resolution:.0f} switches. Either they "
            "were rounded or the number of pulses is too high, and the errors may be too small."
        )
    return np.round(exact_switches).astype(np.int64)


def find_whole_counts(
    values: NDArray[np.float64], scale: float, pulses: NDArray[np.int64]
) -> NDArray[np.bool_]:
    """Return for each row whether values / scale * pulses is whole, within the rounding."""
    exact, rounding = values / scale * pulses, find_resolution(values) / scale * pulses
    is_whole: NDArray[np.bool_] = abs(exact - exact.round()) <= rounding / 2 + 1e-6 + 2e-7 * exact
    return is_whole


def find_resolution(values: NDArray[np.float64]) -> float:
    """Return the unit of the last decimal that the values use, such as 0.001."""
    for decimal_count in range(10):
        if np.allclose(values, values.round(decimal_count), rtol=2e-7, atol=0):  # as in a float32
            return 10.0**-decimal_count
    return 0.0
