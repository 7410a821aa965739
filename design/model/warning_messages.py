"""The warnings of fits of pulses and ramps: their thresholds and their messages."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .estimate import Estimate
from .rows import Rows
from .serializable import Serializable

MAX_RELATIVE_ERROR = 0.15
"""Above this ratio of error to value, a confidence interval is asymmetric: the warning `rough`."""
# Data that start above the first switching probability, or end below the second, cover only one
# side of the curve: the warning `partial`.
_MAX_LOWEST_PROBABILITY, _MIN_HIGHEST_PROBABILITY = 0.5, 0.7


@dataclass(frozen=True)
class Caution(Serializable):
    """A warning: a fixed `code` for scripts, and a `message` for people."""

    code: str
    message: str

    def __iter__(self) -> Iterator[str]:
        """Unpack as `code, message`."""
        return iter((self.code, self.message))


class ShotWording(NamedTuple):
    """The phrases in which the warnings of pulses and of ramps differ."""

    false_counts: str
    miscounts_summary: str
    miscounts_advice: str
    unresolved_wander: str


PULSE_WORDING = ShotWording(
    false_counts="the other pulses count as switches",
    miscounts_summary="The curve does not run from 0 to 1",
    miscounts_advice="Midpoint and width are those of the curve between its floor and its "
    "ceiling, and their errors allow for the rates. Check the counter's threshold and wiring.",
    unresolved_wander="within a burst",
)
RAMP_WORDING = ShotWording(
    false_counts="the ramps stop early, at any height",
    miscounts_summary="Some ramps do not belong to the curve",
    miscounts_advice="All results, mean and deviation included, leave those ramps out, and their "
    "errors allow for the rates. The cause may be the threshold or the wiring.",
    unresolved_wander="from one ramp to the next",
)

ROUGH_WARNING = Caution("rough", "There are too few data for the errors to be reliable.")
FALLING_WARNING = Caution("falling", "The switching probability falls as the height rises.")
UNREACHABLE_PLATEAU_WARNINGS = (
    Caution(
        "unchecked",
        "The curve's floor was not checked, because it lies below the lowest height. False counts "
        "would go unseen: each 1 % of them widens the curve by about 2 %.",
    ),
    Caution(
        "unchecked",
        "The curve's ceiling was not checked, because it lies above max_height. The errors "
        "allow for up to 5 % of missed counts, as far as the counts do.",
    ),
)
BUDGET_EXHAUSTED_WARNING = Caution(
    "unchecked",
    "The curve's floor and ceiling were not both checked before the budget ran out. Miscounts "
    "would go unseen: each 1 % of them widens the curve by about 2 %.",
)
RATE_CHANGED_WARNING = Caution(
    "miscounts",
    "The rate of missed or false counts changed between the check before this point and the one "
    "after it, so the midpoint and width may be off by more than their errors. Check the "
    "counter's threshold and wiring. A second step, far from this one, looks the same.",
)
REFIT_FAILED_WARNING = Caution(
    "rough",
    "The counts determine no curve, given what later points showed of the miscounts or "
    "the width. The midpoint and width are those from before, and may be far off.",
)


def format_value(height: float, unit: str) -> str:
    return f"{height:.6g} {unit}".strip()


def build_outlier_warning(rows: Rows, outlier_indices: Sequence[int], unit: str) -> Caution:
    rows_text = ", ".join(
        f"{rows.switches[index]:.0f} of {rows.pulses[index]:.0f} at a height of "
        + format_value(rows.heights[index], unit)
        for index in outlier_indices[:3]
    )
    return Caution(
        "outlier",
        f"Left out of the fit: {len(outlier_indices)} of {len(rows.heights)} rows, with missed or "
        "false counts far out in the tails "
        f"({rows_text}{', ...' if len(outlier_indices) > 3 else ''}). Check the counter's "
        "threshold: miscounts of 0.1 % of all pulses widen the curve by about 0.3 %.",
    )


def build_fit_warnings(
    estimate: Estimate,
    wording: ShotWording,
    shape_warning: Caution | None,
    probability_range: tuple[float, float] | None,
) -> tuple[Caution, ...]:
    """Return the warnings that fits of pulses and of ramps have in common.

    `shape_warning` is None if the curve has the link's shape. `probability_range` is the part of
    the curve that the data cover, or None if the width was not fitted to these data.
    """
    warnings = []
    if estimate.false_counts or estimate.missed_counts:
        warnings.append(_build_miscounts_warning(estimate, wording))
    if estimate.wander:
        warnings.append(_build_wander_warning(estimate, wording))
    if shape_warning:
        warnings.append(shape_warning)
    if probability_range:
        lowest, highest = probability_range
        if lowest > _MAX_LOWEST_PROBABILITY or highest < _MIN_HIGHEST_PROBABILITY:
            warnings.append(_build_partial_warning(lowest, highest))
        if estimate.width_error > MAX_RELATIVE_ERROR * estimate.width:
            warnings.append(ROUGH_WARNING)
    if estimate.a < 0:
        warnings.append(FALLING_WARNING)
    return tuple(warnings)


def _build_wander_warning(estimate: Estimate, wording: ShotWording) -> Caution:
    width = estimate.link_fit.width
    time_text = f" ({estimate.resolution_time:.3g} s)" if estimate.resolution_time else ""
    pickup_text = ""
    if estimate.pickup:
        cause = (
            f"mains pickup at {estimate.pickup_frequency:g} Hz"
            if estimate.pickup_frequency
            else "a periodic movement, such as mains pickup"
        )
        pickup_text = (
            f" This includes {cause}, with an amplitude of {estimate.pickup / width:.1%} of the "
            "width."
        )
    return Caution(
        "wander",
        f"The midpoint moved during the measurement, by {estimate.wander / width:.1%} of the width "
        f"(rms).{pickup_text} The midpoint given is the average over the run, and the width is "
        "that of the curve at one moment. Both errors allow for the movement. Movement "
        f"{wording.unresolved_wander}{time_text} is not resolved, and counts as width.",
    )


def _build_miscounts_warning(estimate: Estimate, wording: ShotWording) -> Caution:
    rates = (
        (estimate.missed_counts, estimate.missed_counts_error, "the switches are missing"),
        (estimate.false_counts, estimate.false_counts_error, wording.false_counts),
    )
    rates_text = ", and ".join(
        f"{100 * rate:.3g} ± {100 * error:.2g} % of {text}" for rate, error, text in rates if rate
    )
    return Caution(
        "miscounts",
        f"{wording.miscounts_summary}: {rates_text}. {wording.miscounts_advice} "
        "A state of the junction that switches far from this curve looks the same.",
    )


def build_ramp_outlier_warning(
    outlier_count: float, ramp_count: int, heights: Sequence[float], unit: str
) -> Caution:
    """`heights` are the centres of the bins that were left out."""
    heights_text = ", ".join(format_value(height, unit) for height in heights[:3])
    heights_text += ", ..." * (len(heights) > 3)
    return Caution(
        "outlier",
        f"Left out of the fit, the mean and the deviation: {outlier_count:.0f} of {ramp_count} "
        f"ramps, which lie far from all the others (near {heights_text}).",
    )


def build_unswitched_warning(ramp_count: int) -> Caution:
    return Caution(
        "unswitched",
        f"{ramp_count} ramps share the highest value, far more than the curve allows. They were "
        "taken for ramps that reached their top without switching.",
    )


def build_ramp_shape_warning(link: str) -> Caution:
    return Caution(
        "shape",
        f"The switching heights do not have the {link} distribution. Midpoint and width were read "
        "from the counts themselves, and assume no shape.",
    )


def build_shape_warning(link: str, is_monotonic: bool = False) -> Caution:
    """`is_monotonic` is true for a scan whose heights rose, or fell, monotonically with time."""
    drift_text = " The heights were taken in order, so a midpoint that moved would look the same."
    return Caution(
        "shape",
        f"The curve does not have the {link} shape. Midpoint and width are those of a smooth curve "
        f"of free shape through the counts.{drift_text if is_monotonic else ''}",
    )


def build_reversal_warning(crossings: Sequence[float], unit: str) -> Caution:
    crossings_text = ", ".join(f"{height:.4g}" for height in crossings[:7]) + ", ..." * (
        len(crossings) > 7
    )
    crossing_sentence = (
        f" It crosses 50 % at {f'{crossings_text} {unit}'.strip()}." if crossings else ""
    )
    return Caution(
        "shape",
        f"The switching probability does not only rise: it falls again.{crossing_sentence} "
        "So the curve has no one midpoint or width, and the errors were widened to say so. Look at "
        "the plot, and fit each rise by itself. A histogram of ramps needs --ramp.",
    )


def _build_partial_warning(lowest: float, highest: float) -> Caution:
    return Caution(
        "partial",
        f"The heights cover the curve only from {lowest:.0%} to {highest:.0%}. The rest is "
        "extrapolated, and the errors allow for that.",
    )


def build_moved_warning(description: str, elapsed: float) -> Caution:
    return Caution(
        "moved",
        f"The curve {description}, {elapsed:.0f} s into the measurement, and was sought anew. "
        "Bursts from before and after are all kept, but never fitted together.",
    )
