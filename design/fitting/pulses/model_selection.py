"""Selects the model that explains a misfit: outliers, miscounts, wander or a wrong shape.

Each cause has its own test, in `outliers`, `miscounts` and `wander`. The curve is first fitted
without miscounts. Rates of miscounts are fitted only if that fit leaves outliers, excess counts on
a plateau or a wrong shape. Under wander, the higher penalised likelihood decides.
About 1 % of curves with none of these faults get a warning.

An *outlier* is a row that is excluded from the fit. A *glitch* is an outlier on a plateau with far
more miscounts than the other rows, as when the counter lost a burst. It is not used to estimate the
rate of miscounts. *Dropouts*, many rows without any count, are glitches too. z is the argument of
the link, P(switch) = F(z).
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jjswitch.design.fitting.goodness_of_fit import compute_fit_p_value
from jjswitch.design.model.estimate import Estimate
from jjswitch.design.model.links import Flags, Floats, Link, get_link
from jjswitch.design.model.rows import NoEstimate, Rows

from .evidence import Evidence, Plateau, ShapeScore, compute_outcome_probabilities
from .miscounts import MIN_RATE_LOG_RATIO, MiscountModel, RateFit
from .mle import Likelihood, fit_rows
from .outliers import find_dropouts, find_outliers, mark_contiguous_rows, mark_improbable_rows
from .wander import WanderFit, fit_wander

# These thresholds affect results. Check changes with the benchmarks `curves`, `miscounts` and
# `scans`.
# If shape terms gain more log-likelihood than this, miscounts are tried as the cause.
_MAX_PLAIN_SHAPE_LOG_RATIO = 3.0
# The log-likelihood that a model is charged for each outlier.
_OUTLIER_PENALTY = 7.0
# If another link gains more log-likelihood than this, outliers and rates are attributed to shape.
_OTHER_LINK_LOG_RATIO = 2.0
_MAX_GLITCH_COUNT = 3
# The p-values below which the fit with rates, and the flatness of a plateau, are rejected.
_MISFIT_P_VALUE = 3e-3
_FLATNESS_P_VALUE = 0.1
# Under wander, an outlier must be one for every z within this many standard errors of the path.
_PATH_SIGMAS = 3


class CandidateFit(NamedTuple):
    """A fitted curve, and the rows that were excluded from it."""

    fit: WanderFit
    z: Floats
    """The z of each row, including the wander at the row's time."""
    is_outlier: Flags
    """Marks the rows that were excluded, including the glitches."""
    is_glitch: Flags

    @property
    def rate_count(self) -> int:
        """The number of rates of miscounts that were fitted: 0, 1 or 2."""
        return bool(self.fit.estimate.false_counts) + bool(self.fit.estimate.missed_counts)

    def mark_misshapen(self) -> "CandidateFit":
        return self._replace(fit=self.fit._replace(is_misshapen=True))


def select_model(
    rows: Rows, times: Floats, link: Link, shared_evidence: Evidence | None
) -> CandidateFit:
    """Return the model that best explains `rows`, which are in time order.

    `shared_evidence` holds the plateaus of other curves. If it is None, no rates are fitted.
    """
    is_dropout = find_dropouts(rows)
    candidate = _select_among_causes(rows.exclude_rows(is_dropout), times, link, shared_evidence)
    return candidate._replace(
        is_outlier=candidate.is_outlier | is_dropout, is_glitch=candidate.is_glitch | is_dropout
    )


def _select_among_causes(
    rows: Rows, times: Floats, link: Link, shared_evidence: Evidence | None
) -> CandidateFit:
    steady_estimate = fit_rows(rows, link)
    is_protected = np.zeros(len(times), dtype=bool)
    candidate = _ModelSelector(rows, times, steady_estimate, is_protected).select_best(
        shared_evidence
    )
    if candidate.fit.motion or not (candidate.is_outlier.any() or candidate.rate_count):
        return candidate
    # If the curve has another shape, the link cannot identify outliers or miscounts in its tails.
    has_shared_miscounts = shared_evidence is not None and shared_evidence.has_miscounts
    if not has_shared_miscounts and _compare_other_links(rows, candidate) > _OTHER_LINK_LOG_RATIO:
        shared_evidence = None
    elif not (candidate.fit.is_misshapen and candidate.is_outlier.any()):
        return candidate
    is_protected = mark_contiguous_rows(rows, candidate.z)
    selector = _ModelSelector(rows, times, steady_estimate, is_protected)
    return selector.select_best(shared_evidence).mark_misshapen()


class _ModelSelector:
    """Fits the candidate models of one curve, and compares them.

    `steady_estimate` is the plain fit of all rows. Rows marked `is_protected` are never outliers.
    """

    def __init__(
        self, rows: Rows, times: Floats, steady_estimate: Estimate, is_protected: Flags
    ) -> None:
        self._rows, self._times = rows, times
        self._steady_estimate, self._is_protected = steady_estimate, is_protected
        self._link = get_link(steady_estimate.link)
        self._empty_mask = np.zeros(len(times), dtype=bool)

    def select_best(self, shared_evidence: Evidence | None) -> CandidateFit:
        if shared_evidence is None:
            return self._fit_without_rates(self._empty_mask)
        try:
            without_rates = self._fit_without_rates(self._empty_mask)
        except NoEstimate:
            # Miscounts can make the fit without rates fail, so try the fit with rates.
            if with_rates := self._fit_with_rates(self._steady_estimate, shared_evidence):
                return with_rates
            raise
        curve_evidence = Evidence.from_rows(self._rows, self._link, without_rates.z)
        has_shape_misfit = (
            without_rates.fit.is_misshapen
            or without_rates.fit.shape_score.log_likelihood_ratio > _MAX_PLAIN_SHAPE_LOG_RATIO
        )
        if not (
            has_shape_misfit
            or without_rates.is_outlier.any()
            or (curve_evidence + shared_evidence).has_miscounts
        ):
            return without_rates

        estimate, motion = without_rates.fit.estimate, without_rates.fit.motion
        with_rates = self._fit_with_rates(estimate, shared_evidence)
        if not motion:
            return with_rates or without_rates
        if not self._is_better(with_rates, without_rates):
            # Relative to the time-averaged curve, large wander can resemble miscounts or hide them.
            with_rates = self._fit_with_rates(estimate, shared_evidence, motion.path)
        if with_rates and self._is_better(with_rates, without_rates):
            return with_rates
        return without_rates

    def _fit_without_rates(self, is_glitch: Flags) -> CandidateFit:
        """Fit the curve without rates of miscounts, excluding glitches and any other outliers."""
        rows, link = self._rows, self._link
        rows_without_glitches = rows.exclude_rows(is_glitch)
        steady_estimate = (
            fit_rows(rows_without_glitches, link, self._steady_estimate)
            if is_glitch.any()
            else self._steady_estimate
        )
        is_outlier = (
            find_outliers(rows_without_glitches, link, steady_estimate) & ~self._is_protected
        )
        while True:
            # Outliers remain as rows with zero pulses, so that the fit gives z at their times too.
            included_rows = rows_without_glitches.exclude_rows(is_outlier)
            line_estimate = (
                fit_rows(included_rows, link, steady_estimate)
                if is_outlier.any()
                else steady_estimate
            )
            fit = fit_wander(included_rows, self._times, link, line_estimate)
            z = self._compute_z(fit)
            # An outlier of the time-averaged curve may fit the curve at the row's own time.
            z_tolerance = _PATH_SIGMAS * fit.motion.z_error if fit.motion else 0.0
            is_confirmed = is_outlier
            if is_outlier.any():
                is_confirmed = mark_improbable_rows(rows_without_glitches, link, z, z_tolerance)
            if is_confirmed[is_outlier].all():
                return CandidateFit(fit, z, is_outlier | is_glitch, is_glitch)
            is_outlier &= is_confirmed

    def _fit_with_rates(
        self, start: Estimate, shared_evidence: Evidence, path: Floats | float = 0.0
    ) -> CandidateFit | None:
        """Fit the curve with rates of miscounts.

        Return None if the plateaus show neither a significant rate nor a glitch.
        """
        try:
            model, rate_fit, is_outlier, is_glitch = self._find_rates(start, shared_evidence, path)
            if not rate_fit:
                return self._fit_without_rates(is_glitch) if is_glitch.any() else None
            candidate = self._fit_wander_with_rates(model, rate_fit, is_outlier, is_glitch)
            if not (motion := candidate.fit.motion):
                return self._remove_tail_rates(candidate, model, rate_fit)
            # The rates must also be significant once the wander is included.
            model = MiscountModel(
                model.rows, candidate.fit.estimate, model.shared_evidence, motion.path
            )
            rate_fit = model.select_significant_rates(model.fit_both_rates())
            if not rate_fit:
                return None
            return self._fit_wander_with_rates(model, rate_fit, is_outlier, is_glitch)
        except NoEstimate:
            return None

    def _find_rates(
        self, start: Estimate, shared_evidence: Evidence, path: Floats | float
    ) -> tuple[MiscountModel, RateFit | None, Flags, Flags]:
        """Return the model, its fit with the significant rates, and outlier and glitch masks."""
        model, free_fit, is_glitch = self._exclude_glitches(start, path)
        if not Evidence.from_rows(model.rows, self._link, free_fit.curve_z).is_consistent_with(
            shared_evidence
        ):
            # Data at two heights fit any rates, so only significant rates can be inconsistent.
            significant_fit = model.select_significant_rates(free_fit)
            z = (
                significant_fit.curve_z
                if significant_fit
                else start.compute_z(model.rows.heights) + path
            )
            curve_evidence = Evidence.from_rows(model.rows, self._link, z)
            floor, ceiling = map(
                _filter_shared_plateau, shared_evidence.plateaus, curve_evidence.plateaus
            )
            shared_evidence = Evidence(floor, ceiling)
        if shared_evidence.floor.pulses or shared_evidence.ceiling.pulses:
            model = MiscountModel(model.rows, start, shared_evidence, path)
            free_fit = model.fit_both_rates()
        if not (rate_fit := model.select_significant_rates(free_fit)):
            return model, None, is_glitch, is_glitch
        # One or two miscounts on the plateau that has no fitted rate would bias the fit strongly.
        is_outlier = (
            mark_improbable_rows(model.rows, rate_fit.link, free_fit.curve_z) & ~self._is_protected
        )
        if is_outlier.any():
            model = MiscountModel(model.rows.exclude_rows(is_outlier), start, shared_evidence, path)
            rate_fit = model.select_significant_rates(model.fit_both_rates())
        return model, rate_fit, is_outlier | is_glitch, is_glitch

    def _exclude_glitches(
        self, start: Estimate, path: Floats | float
    ) -> tuple[MiscountModel, RateFit, Flags]:
        """Return the model without glitches, its fit with both rates free, and the glitch mask."""
        is_glitch = self._empty_mask.copy()
        while True:
            model = MiscountModel(self._rows.exclude_rows(is_glitch), start, Evidence(), path)
            glitch_index = model.find_glitch(free_fit := model.fit_both_rates())
            if (
                glitch_index is None
                or self._is_protected[glitch_index]
                or is_glitch.sum() == _MAX_GLITCH_COUNT
            ):
                return model, free_fit, is_glitch
            is_glitch[glitch_index] = True

    def _fit_wander_with_rates(
        self, model: MiscountModel, rate_fit: RateFit, is_outlier: Flags, is_glitch: Flags
    ) -> CandidateFit:
        """Test the curve of `rate_fit` for wander and shape, and propagate the rates' errors."""
        fixed_rate_estimate = model.build_estimate(rate_fit)
        fit = WanderFit(fixed_rate_estimate, None, False, ShapeScore(), -math.inf)
        # With too few heights between the plateaus, wander and shape cannot be tested.
        with suppress(NoEstimate):
            fit = fit_wander(model.rows, self._times, rate_fit.link, fixed_rate_estimate)
        z = self._compute_z(fit)
        fit = fit._replace(estimate=model.add_rate_errors(fit.estimate, rate_fit.link, z))
        return CandidateFit(fit, z, is_outlier, is_glitch)

    def _remove_tail_rates(
        self, candidate: CandidateFit, model: MiscountModel, rate_fit: RateFit
    ) -> CandidateFit:
        """Remove any rate that only describes the long tail of a curve with another shape."""
        if not (
            candidate.fit.is_misshapen or _compute_p_value(model.rows, candidate) < _MISFIT_P_VALUE
        ):
            return candidate
        tail_sides = [
            side
            for side in rate_fit.sides
            if model.compute_flatness_p_value(rate_fit, side) < _FLATNESS_P_VALUE
        ]
        if len(tail_sides) == len(rate_fit.sides):
            return self._fit_without_rates(candidate.is_glitch).mark_misshapen()
        if tail_sides:
            rate_fit = model.fit_without_rate(rate_fit, tail_sides[0])
            candidate = self._fit_wander_with_rates(
                model, rate_fit, candidate.is_outlier, candidate.is_glitch
            )
        return candidate.mark_misshapen()

    def _compute_z(self, fit: WanderFit) -> Floats:
        return fit.motion.z if fit.motion else fit.estimate.compute_z(self._rows.heights)

    def _is_better(self, candidate: CandidateFit | None, other: CandidateFit) -> bool:
        compute_score = self._compute_penalised_log_likelihood
        return candidate is not None and compute_score(candidate) > compute_score(other)

    def _compute_penalised_log_likelihood(self, candidate: CandidateFit) -> float:
        """Return the log-likelihood of all rows, less a penalty for each rate and each outlier."""
        penalty = float(
            _OUTLIER_PENALTY * candidate.is_outlier.sum()
            + MIN_RATE_LOG_RATIO * candidate.rate_count
        )
        return (
            candidate.fit.log_marginal
            + self._rows.exclude_rows(~candidate.is_outlier).saturated_log_likelihood
            - penalty
        )


def _compute_p_value(rows: Rows, candidate: CandidateFit) -> float:
    """Return the goodness-of-fit p-value of `rows`, in groups of adjacent heights."""
    merged, estimate = rows.merge_by_height(), candidate.fit.estimate
    probabilities = compute_outcome_probabilities(
        estimate.counted_link, estimate.compute_z(merged.heights)
    )
    return compute_fit_p_value(
        np.array(merged[1:]), merged.pulses * np.array(probabilities), 2 + candidate.rate_count
    )


def _compare_other_links(rows: Rows, candidate: CandidateFit) -> float:
    """Return the log-likelihood gained by the best other link, with no outliers and no rates."""
    link = candidate.fit.estimate.counted_link
    log_likelihood = Likelihood.from_rows(
        link, rows.exclude_rows(candidate.is_outlier), candidate.z
    ).log_likelihood
    other_links = (get_link(name) for name in ("logit", "probit") if name != link.name)
    best_log_likelihood = max(
        Likelihood.from_rows(
            other_link, rows, fit_rows(rows, other_link).compute_z(rows.heights)
        ).log_likelihood
        for other_link in other_links
    )
    return (
        best_log_likelihood
        - log_likelihood
        - rows.exclude_rows(~candidate.is_outlier).saturated_log_likelihood
    )


def _filter_shared_plateau(shared_plateau: Plateau, curve_plateau: Plateau) -> Plateau:
    """Return `shared_plateau` if it is consistent with `curve_plateau`, or else an empty one."""
    return shared_plateau if curve_plateau.is_consistent_with(shared_plateau) else Plateau()
