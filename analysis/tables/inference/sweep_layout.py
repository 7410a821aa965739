"""Recognises raw sweeps, and infers the voltage threshold that marks their switches."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.ndimage import median_filter

from jjswitch.analysis.options import Options
from jjswitch.analysis.tables.curve_builder.sweeps import (
    JUMP_SAMPLE_COUNT,
    Sweep,
    bind_sweep_columns,
    compute_min_jump,
    estimate_noise,
    find_last_rise,
    find_sweeps,
    find_switch_indices,
)
from jjswitch.analysis.tables.formats import RawTable
from jjswitch.analysis.tables.messages import describe_columns, quote_text
from jjswitch.analysis.tables.patterns import is_running_number, is_swept
from jjswitch.analysis.tables.schema import SweepLayout
from jjswitch.analysis.tables.titles import (
    find_columns_by_role,
    find_signal_columns,
    resolve_column,
)
from jjswitch.records.errors import InputError


def infer_sweep_layout(
    table: RawTable, fixed_roles: Mapping[str, int], options: Options
) -> SweepLayout | None:
    """Return None if the table does not hold raw sweeps."""
    if not (indices := _find_current_and_voltage(table, fixed_roles, options)):
        return None
    current, voltage = bind_sweep_columns(table, *indices)
    sweeps = find_sweeps(current, voltage, [])
    if not (threshold := options.threshold or _infer_threshold(sweeps)):
        raise InputError(
            f"these seem to be raw sweeps, but no one level of {quote_text(voltage.title)} marks "
            "all their jumps. Give it with --threshold, or name the junction's voltage with "
            "--voltage."
        )
    switch_indices = find_switch_indices(sweeps, threshold, current)
    current_falls = _does_current_fall(sweeps, switch_indices, estimate_noise(current.to_numbers()))
    return SweepLayout(*indices, float(threshold), current_falls)


def _find_current_and_voltage(
    table: RawTable, fixed_roles: Mapping[str, int], options: Options
) -> tuple[int, int] | None:
    """Return the columns that flags name, or else the only swept current and the only voltage."""
    titles, columns = table.titles, table.columns
    currents, voltages = find_signal_columns(titles, "A"), find_signal_columns(titles, "V")
    if "height" in fixed_roles:
        currents = [fixed_roles["height"]]
        other_titles = ["" if index in currents else title for index, title in enumerate(titles)]
        voltages = find_signal_columns(other_titles, "V")
    if "voltage" in fixed_roles:
        voltages = [fixed_roles["voltage"]]
    elif options.voltage is not None:
        voltages = [resolve_column(titles, "voltage", str(options.voltage).strip())]
    is_pair = len(currents) == len(voltages) == 1 and currents != voltages
    if "voltage" in fixed_roles or options.voltage is not None or options.threshold is not None:
        if not is_pair:
            raise InputError(
                "for raw sweeps, name the swept column with --height, and the junction's voltage "
                f"with --voltage. {describe_columns(titles)}"
            )
        return currents[0], voltages[0]
    if not (is_pair and set(fixed_roles) <= {"height", "time"}):
        return None
    if currents[0] in find_columns_by_role(titles, "switching height"):
        return None
    counts = (columns[i].to_numbers_or_nan() for i in find_columns_by_role(titles, "ramp switches"))
    if is_swept(columns[currents[0]].to_numbers_or_nan()) and all(map(is_running_number, counts)):
        return currents[0], voltages[0]
    return None


def _infer_threshold(sweeps: Sequence[Sweep]) -> float | None:
    """Return a level that the largest jump of every switched sweep crosses, and no other sweep."""
    levels = []
    for sweep in sweeps:
        smoothed = median_filter(sweep.voltages, 5, mode="nearest")
        index = (smoothed[JUMP_SAMPLE_COUNT:] - smoothed[:-JUMP_SAMPLE_COUNT]).argmax()
        levels.append((smoothed[index], smoothed[index + JUMP_SAMPLE_COUNT], smoothed.max()))
    before_jump, after_jump, maxima = np.array(levels).T
    changes = np.concatenate([np.diff(sweep.voltages) for sweep in sweeps])
    jumps = after_jump - before_jump
    has_jump = jumps > compute_min_jump(changes, jumps.max())
    lower_bound = max(0, *before_jump[has_jump], *maxima[~has_jump])
    upper_bound = after_jump[has_jump].min(initial=np.inf)
    return float(lower_bound + upper_bound) / 2 if lower_bound < upper_bound < np.inf else None


def _does_current_fall(
    sweeps: Sequence[Sweep], switch_indices: Sequence[int | None], noise: float
) -> bool:
    """Whether the reading after the switch lies significantly below the sweep's extrapolation."""
    deficits, steps = [], []
    for sweep, switch_index in zip(sweeps, switch_indices, strict=True):
        if switch_index is not None and switch_index + 1 < len(sweep.magnitudes):
            index, step = find_last_rise(sweep.magnitudes, switch_index)
            expected = sweep.magnitudes[index] + (switch_index + 1 - index) * step
            deficits.append(expected - sweep.magnitudes[switch_index + 1])
            steps.append(step)
    if not deficits:
        return False
    # Taking the largest of a few noisy readings biases each deficit by up to twice the noise.
    noise_limit = noise * (2 + 7 / np.sqrt(len(deficits)))
    return bool(np.median(deficits) > max(np.median(steps) / 10, noise_limit))
