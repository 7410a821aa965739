"""Reduces raw sweeps of the current, with the junction's voltage, to one row for each sweep."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from jjswitch.analysis.tables.formats import Column, NumericColumn, RawTable
from jjswitch.analysis.tables.messages import build_line_error, quote_text
from jjswitch.analysis.tables.schema import SweepLayout
from jjswitch.design.model.links import Floats
from jjswitch.design.traces.switch_detection import DEFAULT_CONFIRM_SAMPLES, find_switches
from jjswitch.records.errors import InputError

JUMP_SAMPLE_COUNT = 4  # a low-pass filter may spread the voltage jump over this many samples
_MIN_SAMPLE_COUNT = 8  # in a sweep
_MIN_JUMP_RATIO = 5.0  # of a jump to the median change between consecutive samples
_MIN_REVERSAL = 8.0  # the fall that ends a sweep, in standard deviations of the current's noise


class Sweep(NamedTuple):
    start: int
    """The index of its first row."""
    sign: int
    magnitudes: Floats
    """The currents, times `sign`."""
    voltages: Floats
    """Without their offset, and with the sign for which a switch is a rise."""


def reduce_sweeps(table: RawTable, layout: SweepLayout, notes: list[str]) -> RawTable:
    """Return the table with the middle row of each sweep.

    The current's column then holds the height at which the sweep switched or ended, and the
    voltage's column holds 1 if it switched, or else 0.
    """
    current, voltage = bind_sweep_columns(table, layout.current_index, layout.voltage_index)
    sweeps = find_sweeps(current, voltage, notes)
    switch_indices = find_switch_indices(sweeps, layout.threshold, current)
    heights = np.array(
        [
            sweep.sign * _compute_height(sweep.magnitudes, index, layout.current_falls)
            for sweep, index in zip(sweeps, switch_indices, strict=True)
        ]
    )
    switched = np.array([index is not None for index in switch_indices], np.int64)
    notes.append(
        f"Read {len(sweeps):,} sweep{'s' * (len(sweeps) > 1)} of {quote_text(current.title)}. Each "
        f"switched where {quote_text(voltage.title)} had risen by {layout.threshold:.3g}, which "
        "--threshold changes."
    )
    if layout.current_falls:
        notes.append("The current falls at the switch, so it was extrapolated from before it.")
    if len(sweeps) == 1 and switched[0]:
        notes.append(f"The sweep switched at {quote_text(current.title)} = {heights[0]:.6g}.")

    is_middle = np.zeros(len(table), bool)
    is_middle[[sweep.start + len(sweep.magnitudes) // 2 for sweep in sweeps]] = True
    table = table.select_rows(is_middle)
    titles, columns = list(table.titles), list(table.columns)
    for index, values in ((layout.current_index, heights), (layout.voltage_index, switched)):
        columns[index] = NumericColumn(values, **columns[index].get_metadata())
    titles[layout.voltage_index] = f"jump of {voltage.title}"
    return replace(table, titles=titles, columns=columns)


def bind_sweep_columns(table: RawTable, current_index: int, voltage_index: int) -> list[Column]:
    return table.bind_columns(
        [table.get_column(current_index, "height"), table.get_column(voltage_index, "voltage")]
    )


def find_sweeps(current: Column, voltage: Column, notes: list[str]) -> list[Sweep]:
    """Return each stretch in which the current's magnitude rises, in file order."""
    currents, voltages = current.to_numbers(), voltage.to_numbers()
    reversal = max(_MIN_REVERSAL * estimate_noise(currents), 0.02 * np.abs(currents).max())
    rises = sorted(
        (*rise, sign) for sign in (1, -1) for rise in _find_rises(sign * currents, reversal)
    )
    spans = _fit_spans_to_voltage(rises, voltages) if rises else []
    # A program that preallocates its arrays leaves exact zeros for sweeps that it never ran.
    is_measured = [bool(voltages[start:stop].any()) for start, stop, _ in spans]
    measured_spans = list(compress(spans, is_measured))
    first_readings = [voltages[start : start + 3] for start, _, _ in measured_spans]
    if measured_spans and np.mean(np.not_equal(first_readings, 0)) > 0.5 and not all(is_measured):
        notes.append(f"Left out {is_measured.count(False):,} sweeps whose voltage is exactly 0.")
        spans = measured_spans
    if not spans:
        raise InputError(
            f"{quote_text(current.title)} is not swept. Name the current with --height."
        )
    voltages = voltages - np.median([voltages[start : start + 3] for start, _, _ in spans])
    if sum(sign * voltages[stop - 1] for _, stop, sign in spans) < 0:  # an inverting amplifier
        voltages = -voltages
    return [
        Sweep(start, sign, sign * currents[start:stop], sign * voltages[start:stop])
        for start, stop, sign in spans
    ]


def find_switch_indices(
    sweeps: Sequence[Sweep], threshold: float, current: Column
) -> list[int | None]:
    """Return the index of each sweep's last sample before its switch, or None without a switch."""
    positions, is_invalid = np.empty(len(sweeps)), np.zeros(len(sweeps), bool)
    for indices in group_by_length(sweeps):
        # A program may end its sweep at the first reading past the threshold.
        traces = np.pad(
            [sweeps[i].voltages for i in indices], ((0, 0), (0, DEFAULT_CONFIRM_SAMPLES)), "edge"
        )
        positions[indices], is_invalid[indices] = find_switches(traces, threshold)
    if is_invalid.any():
        raise build_line_error(
            current.lines[sweeps[int(is_invalid.argmax())].start],
            f"this sweep begins past the threshold of {threshold:.3g}. "
            "Remove it, or raise --threshold.",
            current.row_noun,
        )
    return [None if np.isnan(position) else int(position) for position in positions]


def group_by_length(sweeps: Sequence[Sweep]) -> list[list[int]]:
    """Return the indices of the sweeps of each length, which can be processed as one matrix."""
    indices_by_length = defaultdict(list)
    for index, sweep in enumerate(sweeps):
        indices_by_length[len(sweep.voltages)].append(index)
    return list(indices_by_length.values())


def estimate_noise(currents: Floats) -> float:
    """Return the standard deviation of a swept reading, from its second differences."""
    return float(np.median(np.abs(np.diff(currents, 2)))) / 1.65 if len(currents) > 2 else 0.0


def compute_min_jump(changes: Floats, max_jump: float) -> float:
    """Return the smallest rise of the voltage that counts as a jump, given its `changes`."""
    return max(_MIN_JUMP_RATIO * float(np.median(np.abs(changes))), max_jump / 10)


def find_last_rise(magnitudes: Floats, switch_index: int) -> tuple[int, float]:
    """Return the index of the largest current just before the switch, and the step up to it."""
    first_index = max(switch_index - JUMP_SAMPLE_COUNT + 1, 1)
    index = first_index + int(magnitudes[first_index : switch_index + 1].argmax())
    step_count = min(index, _MIN_SAMPLE_COUNT)
    return index, float(magnitudes[index] - magnitudes[index - step_count]) / step_count


def _compute_height(magnitudes: Floats, switch_index: int | None, current_falls: bool) -> float:
    """Return the middle of the step in which the sweep switched, or else its last current."""
    if switch_index is None:
        return float(magnitudes[-1])
    if current_falls:
        index, step = find_last_rise(magnitudes, switch_index)
        return float(magnitudes[index]) + step / 2
    return float(magnitudes[switch_index : switch_index + 2].mean())


def _find_rises(currents: Floats, reversal: float) -> list[tuple[int, int]]:
    """Return the start and stop index of each rise above zero that ends in a fall of `reversal`."""
    values = np.append(np.maximum(currents, 0), -np.inf)
    directions = np.sign(np.diff(values))
    turning_indices = np.flatnonzero(np.r_[True, directions[1:] != directions[:-1], True])
    rises, start_index, peak_index = [], 0, 0
    start_value = peak_value = float(values[0])
    for index, value in zip(
        turning_indices.tolist(), values[turning_indices].tolist(), strict=True
    ):
        if value >= peak_value and value > start_value:
            peak_index, peak_value = index, value
            continue
        has_ended = min(peak_value - start_value, peak_value - value) > reversal
        if has_ended:
            rises.append((start_index + (start_value == 0), peak_index + 1))
        if has_ended or value <= start_value:
            start_index = peak_index = index
            start_value = peak_value = value
    return [(start, stop) for start, stop in rises if stop - start >= _MIN_SAMPLE_COUNT]


def _fit_spans_to_voltage(
    rises: Sequence[tuple[int, int, int]], voltages: Floats
) -> list[tuple[int, int, int]]:
    """Return the start index, stop index and sign of each sweep, from the current's `rises`.

    If the current falls where the voltage jumps, the sweep continues for as long as the voltage
    stays high. Exact zeros after a jump are samples that were never measured, and are cut off.
    """
    first_index = rises[0][0]
    levels = np.abs(voltages - np.median(voltages[first_index : first_index + 3]))
    changes = np.diff(levels)
    min_jump = compute_min_jump(changes, changes.max())
    spans: list[tuple[int, int, int]] = []
    previous_stop = 0
    for start, stop, sign in rises:
        start = max(start, previous_stop)
        if stop - start < _MIN_SAMPLE_COUNT:
            continue
        if stop < len(levels) and changes[stop - 1] > max(min_jump, levels[stop - 1]):
            low_level = levels[stop] / 2
            is_low = levels[stop : stop + 100 * (stop - start)] < low_level
            stop += int(is_low.argmax()) if is_low.any() else len(is_low)
        elif voltages[stop - 1] == 0:
            measured_stop = stop - int((voltages[start:stop] != 0)[::-1].argmax())
            is_long_enough = measured_stop - start >= _MIN_SAMPLE_COUNT
            if is_long_enough and levels[measured_stop - 1] > min_jump:
                stop = measured_stop
        spans.append((start, stop, sign))
        previous_stop = stop
    return spans
