"""Turns the columns of a list or a histogram of ramps into rows, and a curve's rows into bins."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jjswitch.analysis.tables.formats import Column
from jjswitch.analysis.tables.messages import describe_rows, quote_text
from jjswitch.analysis.tables.rows import CountRows
from jjswitch.analysis.tables.schema import Kind, Staircase, TableSchema
from jjswitch.design.fitting.ramps.binning import Ramps
from jjswitch.design.model.links import Floats
from jjswitch.records.errors import InputError

from .pulse_rows import read_counts

EDGE_BY_ANCHOR = {"left": "lower edge", "right": "upper edge"}


def build_list_rows(columns: Mapping[str, Column], notes: list[str]) -> CountRows:
    """Return a row for each ramp. One without a height never switched."""
    column = columns["height"]
    has_height = ~column.find_missing()
    if not has_height.any():
        raise InputError("no row has a height.")
    heights = np.full(len(column), np.nan)
    heights[has_height] = column.select_rows(has_height).to_numbers()
    switches = has_height.astype(np.int64)
    if "switches" in columns:
        switches = read_counts(columns["switches"])
        column.raise_if_any(switches > has_height, "belongs to a ramp that switched. Correct it.")
    if not switches.all():
        unswitched = describe_rows(column.lines[switches == 0], column.row_noun)
        notes.append(f"Took {unswitched} for ramps that never switched.")
    return CountRows(heights, np.ones_like(switches), switches, None, column.lines)


def build_histogram_rows(
    columns: Mapping[str, Column], schema: TableSchema, notes: list[str]
) -> CountRows:
    """Return a row for each bin, with the height at its centre."""
    heights, column = compute_bin_centres(columns, schema.bin_anchor), columns["switches"]
    anchor = "left" if "upper edge" in columns else schema.bin_anchor
    notes.append(
        f"Read a histogram, with each height at the {EDGE_BY_ANCHOR.get(anchor, 'centre')} of its "
        "bin."
        + " --bins changes that." * ("upper edge" not in columns)
        + " Until --bins is given, the midpoint's error includes half a bin." * (not anchor)
    )
    if not (schema.histogram_scales and schema.repeats):
        switches = read_counts(column)
        return CountRows(heights, switches, switches, None, column.lines)
    histograms = zip(split_histograms(column, heights), schema.histogram_scales, strict=True)
    exact_counts = [fractions / scale * schema.repeats for fractions, scale in histograms]
    note = f"Took {quote_text(column.title)} for fractions of {schema.repeats:,} ramps."
    if max(np.abs(counts - counts.round()).max() for counts in exact_counts) > 0.25:
        note += " They give no whole counts. Check that number, because the errors depend on it."
    notes.append(note)
    # Rounding the cumulative sum preserves the total.
    rounded_counts = [np.diff(counts.cumsum().round(), prepend=0) for counts in exact_counts]
    switches = np.concatenate(rounded_counts).astype(np.int64)
    return CountRows(heights, switches, switches, None, column.lines)


def compute_bin_centres(columns: Mapping[str, Column], bin_anchor: str) -> Floats:
    heights = columns["height"].to_numbers()
    if "upper edge" in columns:
        return (heights + columns["upper edge"].to_numbers()) / 2
    if bin_anchor not in EDGE_BY_ANCHOR:
        return heights
    half_width = float(np.diff(np.unique(heights)).min(initial=np.ptp(heights))) / 2
    return heights + (half_width if bin_anchor == "left" else -half_width)


def split_histograms(column: Column, heights: Floats) -> list[Floats]:
    """Return the normalised values of each histogram. One ends where the heights jump back."""
    fractions = replace(column, role="probability").to_numbers()
    column.raise_if_any(fractions < 0, "is negative, so it is not a count or fraction of ramps.")
    steps = np.diff(heights)
    return np.split(fractions, np.flatnonzero(steps * steps[:1] < 0) + 1)


def round_to_staircase(rows: CountRows, staircase: Staircase) -> CountRows:
    origin, step = staircase
    return replace(rows, heights=origin + step * np.round((rows.heights - origin) / step))


def build_ramps(
    rows: CountRows, kind: Kind, total_count: int | None = None, row_noun: str = "line"
) -> Ramps:
    """Return one curve's bins. `total_count` includes ramps that are not in the rows."""
    listed_count = int(rows.pulses.sum())
    if total_count is not None and total_count < listed_count:
        raise InputError(
            f"--repeats {total_count} is fewer than the {listed_count} ramps of the curve from "
            f"{row_noun} {rows.lines[0]}. With --ramp it counts all ramps of a curve, switched or "
            "not."
        )
    unlisted_count = (total_count or listed_count) - listed_count
    if kind == "histogram":
        return Ramps.of_histogram(rows.heights, rows.switches, unlisted_count)
    if rows.times is not None:
        rows = rows.take(rows.times.argsort(kind="stable"))
    return Ramps.of_events(rows.heights, rows.switches > 0, unswitched=unlisted_count)


def add_anchor_error(ramps: Ramps, rows: CountRows, schema: TableSchema) -> Ramps:
    """Return `ramps` with an offset error of half a bin, if the heights may be the bins' edges."""
    if schema.kind != "histogram" or schema.bin_anchor or "upper edge" in schema.roles:
        return ramps
    spacings = np.diff(np.unique(rows.heights))
    return replace(ramps, offset_error=float(np.median(spacings)) / 2 if len(spacings) else 0.0)


def describe_bins(curves: list[Ramps], kind: Kind) -> list[str]:
    """Return notes on heights that come in steps, and on a truncated histogram."""
    notes = []
    if kind == "ramps" and (steps := [ramps.step for ramps in curves if ramps.step]):
        notes.append(
            f"The heights come in steps of {np.median(steps):.4g}. "
            "Each was taken for the centre of its step."
        )
    if kind == "histogram" and any(map(_is_cut_off, curves)):
        notes.append(
            "The histogram ends near its peak. If some ramps never switched, give the number of "
            "all ramps with --repeats N. Counts of pulses need no --ramp."
        )
    return notes


def _is_cut_off(ramps: Ramps) -> bool:
    return bool(ramps.switches[-1] > ramps.switches.max() / 2 and not ramps.ended.any())
