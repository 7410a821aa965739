"""Infers how values are scaled: fractions or per cent, bin edges, and histogram normalisation."""

import re
from collections.abc import Mapping

import numpy as np

from jjswitch.analysis.tables.curve_builder.pulse_rows import (
    find_resolution,
    find_whole_counts,
    require_pulses,
)
from jjswitch.analysis.tables.curve_builder.ramp_rows import (
    EDGE_BY_ANCHOR,
    compute_bin_centres,
    split_histograms,
)
from jjswitch.analysis.tables.formats import Column
from jjswitch.analysis.tables.messages import quote_text
from jjswitch.analysis.tables.patterns import is_grid, is_peaked
from jjswitch.analysis.tables.schema import TableSchema
from jjswitch.analysis.tables.titles import PERCENT, rank_title
from jjswitch.design.model.links import Floats
from jjswitch.records.errors import InputError

from .roles import RoleAssignment

_CENTRE_PATTERN = re.compile("cent(re|er)|mid", re.IGNORECASE)


def infer_probability_scale(
    columns: Mapping[str, Column], repeats: int | None, notes: list[str]
) -> int:
    """Return 100 for per cent, and 1 for fractions."""
    column, pulses = columns["probability"], require_pulses(columns, repeats)
    values = column.to_numbers()
    has_percent_label = bool(PERCENT.search(column.title)) or column.has_percent_signs()
    is_percent = column.has_percent_signs() or values.max() > (1 if has_percent_label else 2)
    # A spreadsheet stores 0.12 for a cell that shows "12 %", and may save either.
    if has_percent_label and not is_percent and find_whole_counts(values, 100, pulses).all():
        column.raise_if_any(
            (values == values.max()) & (values > 0),
            "is the largest value, so the column may hold fractions or per cent. For fractions, "
            "take the per cent out of its title. For per cent, end the cells in %.",
        )
    if is_percent != has_percent_label:
        interpretation = (
            "per cent" if is_percent else "fractions, as per cent would give no whole counts"
        )
        notes.append(f"Took the probabilities for {interpretation}.")
    return 100 if is_percent else 1


def is_histogram(columns: Mapping[str, Column]) -> bool:
    """Return whether "switches" holds bin counts. A binary column needs heights on a grid."""
    if "switches" not in columns:
        return False
    return not columns["switches"].is_binary() or is_grid(columns["height"].to_numbers_or_nan())


def infer_bin_anchor(assignment: RoleAssignment) -> str:
    """Return "left", "centre" or "right", from --bins, the file's format or the heights' title.

    Return "" if none of them specifies the anchor.
    """
    table, title = assignment.table, assignment["height"].title
    if table.has_centred_bins:
        return "centre"
    is_last_column = assignment.roles["height"] == len(table.columns) - 1
    anchors = (
        anchor for anchor, edge in EDGE_BY_ANCHOR.items() if rank_title(title, edge) is not None
    )
    return (
        assignment.options.bins
        or (is_last_column and table.scale_anchor)
        or next(anchors, "centre" if _CENTRE_PATTERN.search(title) else "")
    )


def infer_histogram_scales(columns: Mapping[str, Column], schema: TableSchema) -> tuple[float, ...]:
    """Return `TableSchema.histogram_scales`, which is empty if the table holds counts."""
    column = columns["switches"]
    is_normalised = rank_title(column.title, "density") is not None or PERCENT.search(column.title)
    if not is_normalised and not column.has_percent_signs() and column.is_whole():
        return ()
    heights = compute_bin_centres(columns, schema.bin_anchor)
    histograms = split_histograms(column, heights)
    if not schema.repeats:
        raise InputError(
            f"{quote_text(column.title)} holds no counts. If the histogram is normalised, give the "
            "number of its ramps with --repeats N, because the errors depend on it."
        )
    bin_width = float(np.median(np.abs(np.diff(heights)))) if len(heights) > 1 else 1.0
    return tuple(_infer_scale(fractions, bin_width, schema.repeats) for fractions in histograms)


def _infer_scale(fractions: Floats, bin_width: float, ramp_count: int) -> float:
    """Return the values' sum, or 1, 100 or 1 / bin_width if some ramps lie beyond the bins."""
    total = float(fractions.sum())
    tolerance = find_resolution(fractions) * np.sqrt(len(fractions)) + 1e-3 * total
    scales = [scale for scale in (1, 100, 1 / bin_width) if total < scale + tolerance]
    if total and not any(scale - total < tolerance for scale in scales):
        is_truncated = fractions[fractions > 0][-1] > fractions.max() / 20
        for scale in sorted(scales):
            is_whole = find_whole_counts(fractions, scale, np.array(ramp_count)).all()
            if is_whole and total > scale / 10 and is_truncated:
                return scale
        # Any other scale, such as a peak of 1, is usable only if the histogram is complete.
        if not is_peaked(fractions) or max(fractions[0], fractions[-1]) > fractions.max() / 10:
            raise InputError(
                f"the histogram sums to {total:.4g}. Its counts cannot be found from that and "
                f"--repeats {ramp_count}, so give the counts. Probabilities of pulses need no "
                "--ramp."
            )
    return total or 1.0
