"""Stores a planner's bursts, fits them, and builds the report of a fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from jjswitch.design.fitting.pulses.analysis import analyse_rows, is_usable_estimate
from jjswitch.design.fitting.pulses.reported_values import Crossings
from jjswitch.design.fitting.pulses.wander import Motion
from jjswitch.design.fitting.result import Analysis
from jjswitch.design.model import warning_messages
from jjswitch.design.model.estimate import Estimate
from jjswitch.design.model.rows import NoEstimate, Rows
from jjswitch.design.planning.plan import Burst, Plan
from jjswitch.design.planning.protocol import Report

from .curve import Curve, InheritedData
from .search import (
    MIN_INFORMATIVE_PULSES,
    compute_log_likelihood,
    compute_rate_penalty,
    compute_step_log_likelihood,
    has_two_mixed_levels,
    pool_by_height,
)

# A midpoint within this many widths of a height limit can get the warning `partial`. This affects
# the result. Check changes with `python -m benchmarks aims`.
_LIMIT_MARGIN_WIDTHS = 0.25


class Fit(NamedTuple):
    """The analysis of the bursts with indices in `bursts`, and the midpoint's wander, if any."""

    analysis: Analysis
    motion: Motion | None
    bursts: range
    crossings: Crossings | None = None
    """Where a free shape crosses 10, 50 and 90 %, or None if the link describes the curve."""

    @property
    def estimate(self) -> Estimate:
        return self.analysis.estimate

    @property
    def curve(self) -> Curve:
        """The fitted curve, shifted to the midpoint's latest position."""
        shift = self.motion.last_shift if self.motion else 0.0
        curve = Curve.from_estimate(self.estimate)
        return curve._replace(midpoint=curve.midpoint + shift)

    def build_report(
        self, bursts: Sequence[Burst], plan: Plan, shared: InheritedData, *, has_ended: bool
    ) -> Report:
        """Return the analysis with outliers indexed into `bursts`, and the plateau warnings."""
        analysis, curve = self.analysis, Curve.from_estimate(self.estimate)
        warnings, margin = analysis.warnings, _LIMIT_MARGIN_WIDTHS * curve.width
        is_clear_of_limits = plan.min_height + margin < curve.midpoint < plan.max_height - margin
        if (plan.aim == "midpoint" or any(curve.rates)) and is_clear_of_limits:
            # These designs avoid the ends of the curve on purpose, so `partial` does not apply.
            warnings = tuple(warning for warning in warnings if warning.code != "partial")
        burst_indices = (
            [index for index in self.bursts if bursts[index].kind != "check"]
            if analysis.strays
            else []
        )
        outlier_indices = tuple(burst_indices[row] for row in analysis.strays)
        report = replace(analysis, warnings=warnings, strays=outlier_indices, fitted=self.bursts)
        # A truncated curve also has an unreachable plateau, so both warnings use one code.
        is_partial = any(warning.code == "partial" for warning in warnings)
        unchecked_sides = [
            side
            for side, plateau in enumerate((analysis.evidence + shared.evidence).plateaus)
            if plan.has_probes and plateau.pulses < MIN_INFORMATIVE_PULSES
        ]
        hidden_sides = [
            side for side in unchecked_sides if curve.find_unreachable_plateaus(plan)[side]
        ]
        plateau_warnings = [
            warning_messages.UNREACHABLE_PLATEAU_WARNINGS[side] for side in hidden_sides
        ]
        if has_ended and hidden_sides != unchecked_sides:
            plateau_warnings.append(warning_messages.BUDGET_EXHAUSTED_WARNING)
        for warning in plateau_warnings:
            report = report.add_warning(replace(warning, code="partial") if is_partial else warning)
        return report


def fit_bursts(
    bursts: Sequence[Burst], indices: range, plan: Plan, shared: InheritedData
) -> Fit | None:
    """Fit the bursts at `indices`. Return None unless they show a significant, rising curve."""
    fitted_bursts = [
        burst for burst in bursts[indices.start : indices.stop] if burst.kind != "check"
    ]
    if not (fitted_bursts if shared.width else has_two_mixed_levels(fitted_bursts)):
        return None
    heights, pulses, switches, _, times, *_ = zip(*fitted_bursts, strict=True)
    rows, burst_times = (
        Rows.from_columns(heights, pulses, switches),
        None if None in times else times,
    )
    try:
        analysis, motion, crossings = analyse_rows(
            rows,
            plan.link,
            burst_times,
            plan.unit,
            fit_miscounts=plan.has_probes,
            shared_evidence=shared.evidence,
            width=shared.width,
            # A run without a scan can cover the curve by chance, but too sparsely for this.
            include_model_free=bool(plan.scan),
            height_limits=(plan.min_height, plan.max_height),
            has_wrong_shape=shared.has_wrong_shape,
            peak_count=plan.peak_count,
        )
    except NoEstimate:
        return None
    fit = Fit(analysis, motion, indices, crossings)
    if not (analysis.estimate.a > 0 if shared.width else is_usable_estimate(analysis.estimate)):
        return None
    return (
        None
        if plan.has_probes and not shared.width and _is_step_more_likely(fit, fitted_bursts, shared)
        else fit
    )


def _is_step_more_likely(fit: Fit, fitted_bursts: Sequence[Burst], shared: InheritedData) -> bool:
    """Return whether a sharp step between two plateaus explains the counts better than `fit`.

    Counts of 10 % and 90 % at two heights look like a wide curve, but may be a step with miscounts.
    """
    levels, analysis = pool_by_height(fitted_bursts), fit.analysis
    if fit.motion or fit.crossings:
        # Wander or a free shape can explain any counts, so use a penalised saturated model.
        log_likelihood = compute_log_likelihood(levels, [level.fraction for level in levels]) - len(
            levels
        )
    else:
        probabilities = analysis.estimate.probability([level.height for level in levels]).tolist()
        log_likelihood = compute_log_likelihood(levels, probabilities) - compute_rate_penalty(
            fit.curve.rates, shared.rates
        )
    has_both_plateaus = all(
        plateau.pulses for plateau in (analysis.evidence + shared.evidence).plateaus
    )
    is_suspect = not has_both_plateaus and any(
        warning.code in ("shape", "bimodal", "wander") for warning in analysis.warnings
    )
    return (
        compute_step_log_likelihood(levels, shared.rates, max_step_levels=2 if is_suspect else 1)
        > log_likelihood
    )


class History:
    """The bursts and their fits.

    Planning uses only `planning_fit`, so that a refit for display never changes a run.
    """

    def __init__(self, plan: Plan, shared: InheritedData) -> None:
        self.bursts: list[Burst] = []
        self.shared = shared
        self.planning_fit: Fit | None = None
        """The fit from which the current stage was planned."""
        self._plan = plan
        self._first_index = 0  # Earlier bursts belong to a curve that has since moved.
        self._latest_fit: Fit | None = None
        self._fit_before_move: Fit | None = None

    @property
    def reported_fit(self) -> Fit | None:
        return self._latest_fit or self._fit_before_move

    def get_current_bursts(self) -> list[Burst]:
        return [burst for burst in self.bursts[self._first_index :] if burst.kind != "check"]

    def update_fit(self, stop: int | None = None) -> Fit | None:
        """Fit the current curve up to index `stop`. Return None unless it rises significantly."""
        indices = range(self._first_index, len(self.bursts) if stop is None else stop)
        if not (self._latest_fit and self._latest_fit.bursts == indices):
            self._latest_fit = fit_bursts(self.bursts, indices, self._plan, self.shared)
        return self._latest_fit

    def update_planning_fit(self) -> Fit | None:
        """Fit the current curve, and store the result as `planning_fit`."""
        self.planning_fit = self.update_fit()
        return self.planning_fit

    def discard_fits(self) -> None:
        self.planning_fit = self._latest_fit = None

    def drop_shared_width(self) -> None:
        """Stop reusing earlier points' width: a mispredicted midpoint makes it unreliable too."""
        if self.shared.width:
            self.shared = self.shared._replace(width=None)
            self.discard_fits()

    def start_new_curve(self, first: int, old_stop: int) -> None:
        """Start a new curve at index `first`. The old fit is reported until the new one exists."""
        self._fit_before_move = self.update_fit(old_stop) or self._fit_before_move
        self._first_index = first
        self.drop_shared_width()
        self.discard_fits()
