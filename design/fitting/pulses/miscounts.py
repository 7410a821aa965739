"""Fits a curve whose floor is above 0 or whose ceiling is below 1: P = f + (1 - f - m) F(z).

f is the rate of false counts, m the rate of missed counts, and F(z) the link. A *side* is FLOOR or
CEILING. Its *rare* outcome is a switch on the floor, and no switch on the ceiling. A *glitch* is a
row with far more rare outcomes than the other rows of its plateau.

A rate is retained only if its plateau shows miscounts (see `evidence`), and if it passes a
likelihood-ratio test with the outermost rare outcome removed. A rate that is really 0 passes in
under 0.5 % of runs.
"""

import math
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jjswitch.design.fitting.maximise import maximise_likelihood
from jjswitch.design.model.estimate import Estimate
from jjswitch.design.model.links import Flags, Floats, MiscountLink, get_link
from jjswitch.design.model.rows import NoEstimate, Rows

from .evidence import (
    CEILING,
    FLOOR,
    SIDES,
    Evidence,
    Plateau,
    compute_binomial_tail,
    compute_outcome_probabilities,
)
from .mle import Likelihood, build_line_estimate

# These thresholds affect results. Check changes with `python -m benchmarks miscounts`.
# The gain in log-likelihood that a rate must exceed to be retained.
MIN_RATE_LOG_RATIO = 3.3
# In a tail, as opposed to a plateau, rare outcomes are at least this many times as frequent in the
# inner half as in the outer half.
_MIN_TAIL_DECAY_RATIO = 1.2
# The upper bound on f + m, so that the curve still rises between its plateaus.
_MAX_TOTAL_RATE = 0.9
# The p-value of the test for a glitch, corrected for the number of rows on the plateau.
_GLITCH_P_VALUE = 2e-3
# A row can be a glitch only where the curve's rare outcomes are under this fraction of miscounts.
_MAX_GLITCH_CURVE_FRACTION = 0.05

# Selects the curve's rows, without the last two, which represent the plateaus of other curves.
_CURVE_ROWS = slice(-2)


class RateFit(NamedTuple):
    """A curve with rates of miscounts. `z` includes the two rows for other curves' plateaus."""

    link: MiscountLink
    line: Floats
    """The level and the slope, relative to the z of the initial estimate."""
    z: Floats
    log_likelihood: float

    @property
    def curve_z(self) -> Floats:
        return self.z[_CURVE_ROWS]

    @property
    def rates(self) -> tuple[float, float]:
        return self.link.false_rate, self.link.missed_rate

    @property
    def sides(self) -> list[int]:
        return [side for side in SIDES if self.rates[side]]


class MiscountModel:
    """The likelihood of one curve's rows, and of two more that represent other curves' plateaus.

    `start` is an initial estimate, and `path` is the offset that wander adds to each row's z.
    """

    def __init__(
        self, rows: Rows, start: Estimate, shared_evidence: Evidence, path: Floats | float = 0.0
    ) -> None:
        self.rows, self.shared_evidence = rows, shared_evidence
        self._base, self._start = get_link(start.link), start
        floor, ceiling = shared_evidence.plateaus
        self._all_rows = Rows(
            np.append(rows.heights, [math.nan, math.nan]),
            np.append(rows.switches, [floor.rare_count, ceiling.pulses - ceiling.rare_count]),
            np.append(rows.no_switch_counts, [floor.pulses - floor.rare_count, ceiling.rare_count]),
        )
        self._pulses = self._all_rows.pulses
        z_offsets = start.compute_z(rows.heights) - self._base.median
        self._columns = np.vstack(
            [np.column_stack([np.ones(len(z_offsets)), z_offsets]), np.zeros((2, 2))]
        )
        floor_probability, ceiling_probability = (
            max(plateau.expected_rare_count / max(plateau.pulses, 1), 1e-12)
            for plateau in (floor, ceiling)
        )
        plateau_z = (
            self._base.quantile(floor_probability),
            self._base.quantile(1 - ceiling_probability),
        )
        self._offset = np.append(np.zeros(len(z_offsets)) + path, plateau_z)

    def fit_both_rates(self) -> RateFit:
        """Return the maximum-likelihood fit with both rates free, significant or not."""
        return self._fit_parameters(
            np.array([self._base.median, 1.0]), self._estimate_initial_rates()
        )

    def select_significant_rates(self, rate_fit: RateFit) -> RateFit | None:
        """Return the fit with only the significant rates, or None if there are none."""
        for side in sorted(SIDES, key=lambda side: rate_fit.rates[side]):
            if not rate_fit.rates[side]:
                continue
            if not (
                self._build_plateau(rate_fit, side).has_miscounts
                and self._is_rate_significant(rate_fit, side)
            ):
                if len(rate_fit.sides) == 1:
                    return None
                rate_fit = self.fit_without_rate(rate_fit, side)
        return rate_fit

    def fit_without_rate(self, rate_fit: RateFit, side: int) -> RateFit:
        """Return the maximum-likelihood fit with the rate of `side` fixed at 0."""
        rates = np.where(np.equal(SIDES, side), 0.0, rate_fit.rates)
        # Rare outcomes far out in a tail can make convergence from `rate_fit.line` very slow, so
        # start from the most likely of three lines.
        lines = (
            rate_fit.line,
            np.array([self._base.median, 1.0]),
            np.array([self._base.median, 0.0]),
        )
        return self._fit_parameters(
            max(lines, key=lambda line: self._evaluate_likelihood(line, rates).log_likelihood),
            rates,
        )

    def find_glitch(self, rate_fit: RateFit) -> int | None:
        """Return the index of the most significant glitch, or None if there is none."""
        min_p_value, glitch_index = _GLITCH_P_VALUE, None
        for side in rate_fit.sides:
            # Closer to the midpoint, wander alone can make the rows differ.
            row_indices = np.flatnonzero(
                self._mark_plateau_rows(rate_fit, side, _MAX_GLITCH_CURVE_FRACTION)
            )
            rare_counts = self._get_rare_counts(side)[row_indices]
            expected_counts = self._compute_expected_rare_counts(rate_fit, side)[row_indices]
            # The last two rows belong to other curves, and a single count is not a glitch.
            candidates = np.flatnonzero((rare_counts >= 2) & (row_indices < len(rate_fit.curve_z)))
            expected_fractions = expected_counts[candidates] / expected_counts.sum()
            p_values = compute_binomial_tail(
                rare_counts[candidates],
                rare_counts.sum() - rare_counts[candidates],
                expected_fractions,
            )
            if len(candidates) and p_values.min() * len(row_indices) < min_p_value:
                min_p_value = p_values.min() * len(row_indices)
                glitch_index = int(row_indices[candidates[p_values.argmin()]])
        return glitch_index

    def compute_flatness_p_value(self, rate_fit: RateFit, side: int) -> float:
        """Return the probability that a flat plateau's outer half has so few rare outcomes."""
        row_indices = np.flatnonzero(self._mark_plateau_rows(rate_fit, side))
        row_indices = row_indices[
            np.argsort(rate_fit.z[row_indices] * (1 if side == FLOOR else -1), kind="stable")
        ]
        pulses, rare_counts = self._pulses[row_indices], self._get_rare_counts(side)[row_indices]
        is_outer = np.cumsum(pulses) - pulses < pulses.sum() / 2
        expected_counts = self._compute_expected_rare_counts(rate_fit, side)[row_indices]
        if rare_counts @ is_outer < 2:
            return 0.0
        # A tail decays steeply. With many counts even a slight slope is significant, so the null
        # hypothesis allows for a slight slope.
        expected_inner_count = _MIN_TAIL_DECAY_RATIO * (expected_counts @ ~is_outer)
        return float(
            compute_binomial_tail(
                rare_counts @ ~is_outer,
                rare_counts @ is_outer,
                expected_inner_count / (expected_inner_count + expected_counts @ is_outer),
            )
        )

    def build_estimate(self, rate_fit: RateFit) -> Estimate:
        """Return the fitted curve, with the errors that it would have if the rates were known."""
        level, slope_factor = rate_fit.line.tolist()
        weights = (self._pulses * rate_fit.link.compute_weight(rate_fit.z))[_CURVE_ROWS]
        height_offsets = self.rows.heights - self._start.midpoint
        line = level, slope_factor * self._start.a
        return build_line_estimate(
            rate_fit.link, self._start.midpoint, line, height_offsets, weights
        )

    def add_rate_errors(
        self, fixed_rate_estimate: Estimate, link: MiscountLink, z: Floats
    ) -> Estimate:
        """Return `fixed_rate_estimate` with the rates of `link`, and their errors propagated."""
        height_offsets = self.rows.heights - fixed_rate_estimate.midpoint
        is_free = np.array([link.false_rate, link.missed_rate]) > 0
        columns = np.column_stack([np.ones(len(height_offsets)), height_offsets])
        padded_columns = np.vstack([columns, np.zeros((2, 2))])
        information = self._compute_information(
            link, np.append(z, self._offset[-2:]), padded_columns, is_free
        )
        rate_covariance, rate_errors = _invert_information(information)[2:, 2:], np.zeros(2)
        rate_errors[is_free] = np.sqrt(rate_covariance.diagonal())
        # Level and slope are correlated with the rates, so the rates' errors add to theirs.
        response = _invert_information(information[:2, :2]) @ information[:2, 2:]
        added_covariance = response @ rate_covariance @ response.T
        level_error = abs(fixed_rate_estimate.a) * fixed_rate_estimate.midpoint_error
        covariance = (
            level_error**2,
            fixed_rate_estimate.correlation * level_error * fixed_rate_estimate.a_error,
            fixed_rate_estimate.a_error**2,
        )
        weighted_columns = columns.T * (self._pulses[_CURVE_ROWS] * link.compute_weight(z))
        determinant_ratio = float(
            np.linalg.det(np.eye(2) + weighted_columns @ columns @ added_covariance)
        )
        level_variance, level_slope_covariance, slope_variance = np.add(
            covariance, added_covariance[np.triu_indices(2)]
        ).tolist()
        widened = Estimate.from_line(
            link,
            fixed_rate_estimate.midpoint,
            (link.median, fixed_rate_estimate.a),
            (level_variance, level_slope_covariance, slope_variance),
            information=fixed_rate_estimate.information / math.sqrt(max(determinant_ratio, 1.0)),
            wander=fixed_rate_estimate.wander * abs(fixed_rate_estimate.a),
        )
        return replace(
            widened,
            false_counts=link.false_rate,
            false_counts_error=float(rate_errors[FLOOR]),
            missed_counts=link.missed_rate,
            missed_counts_error=float(rate_errors[CEILING]),
        )

    def _is_rate_significant(self, rate_fit: RateFit, side: int) -> bool:
        """Return whether the rate of `side` is significant without its outermost rare outcome."""
        outward_z = np.where(
            self._get_rare_counts(side) > 0, rate_fit.z if side == CEILING else -rate_fit.z, -np.inf
        )
        trimmed_model = copy(self)
        trimmed_model._all_rows = Rows(*np.array(self._all_rows))
        trimmed_model._get_rare_counts(side)[outward_z.argmax()] -= min(
            1.0, self._get_rare_counts(side)[outward_z.argmax()]
        )
        trimmed_model._pulses = trimmed_model._all_rows.pulses
        trimmed_fit = trimmed_model._fit_parameters(rate_fit.line, np.array(rate_fit.rates))
        return (
            trimmed_fit.log_likelihood
            - trimmed_model.fit_without_rate(trimmed_fit, side).log_likelihood
            > MIN_RATE_LOG_RATIO
        )

    def _get_rare_counts(self, side: int) -> Floats:
        return self._all_rows.switches if side == FLOOR else self._all_rows.no_switch_counts

    def _compute_expected_rare_counts(self, rate_fit: RateFit, side: int) -> Floats:
        return self._pulses * compute_outcome_probabilities(rate_fit.link, rate_fit.z)[side]

    def _mark_plateau_rows(self, rate_fit: RateFit, side: int, fraction: float = 1.0) -> Flags:
        """Mark the rows where the curve's rare outcomes are under `fraction` of the miscounts."""
        probabilities = compute_outcome_probabilities(self._base, rate_fit.z)[side]
        return (probabilities < fraction * rate_fit.rates[side]) & (self._pulses > 0)

    def _build_plateau(self, rate_fit: RateFit, side: int) -> Plateau:
        probabilities = compute_outcome_probabilities(self._base, rate_fit.z)[side]
        return Plateau.from_counts(
            self._pulses, self._get_rare_counts(side), probabilities, rate_fit.rates[side]
        )

    def _estimate_initial_rates(self) -> Floats:
        """Return, for each side, the lowest fraction of rare outcomes in its outermost n rows."""
        order = np.argsort(self._columns[:, 1] + self._offset, kind="stable")
        rates = []
        for side, inward_order in ((FLOOR, order), (CEILING, order[::-1])):
            rare_counts = np.cumsum(self._get_rare_counts(side)[inward_order])
            pulses = np.cumsum(self._pulses[inward_order])
            rates.append(min(float(((rare_counts + 1) / (pulses + 2)).min()), 0.4))
        return np.array(rates)

    def _evaluate_likelihood(self, line: Floats, rates: Floats) -> RateFit:
        link, z = MiscountLink(self._base, *rates.tolist()), self._columns @ line + self._offset
        return RateFit(link, line, z, Likelihood.from_rows(link, self._all_rows, z).log_likelihood)

    def _fit_parameters(self, line: Floats, rates: Floats) -> RateFit:
        """Maximise the likelihood by Fisher scoring. A rate that starts at 0 stays fixed at 0."""
        is_free = rates > 0

        def evaluate_parameters(parameters: Floats) -> RateFit | None:
            trial_rates = np.zeros(2)
            trial_rates[is_free] = parameters[2:]
            return (
                self._evaluate_likelihood(parameters[:2], trial_rates)
                if trial_rates.sum() < _MAX_TOTAL_RATE
                else None
            )

        def compute_step(_: Floats, current: RateFit) -> Floats:
            return self._compute_scoring_step(current, is_free)

        start = np.append(line, rates[is_free])
        # A fit that lacks a needed rate may not converge. Its low likelihood is still usable.
        return maximise_likelihood(
            evaluate_parameters, compute_step, start, tolerance=1e-4, must_converge=False
        )[1]

    def _compute_scoring_step(self, current: RateFit, is_free: Flags) -> Floats:
        """Return the Fisher scoring step for the level, the slope and the free rates."""
        link, rows = current.link, self._all_rows
        true_switch, true_no_switch = compute_outcome_probabilities(self._base, current.z)
        switch, no_switch = np.maximum(compute_outcome_probabilities(link, current.z), 1e-100)
        residuals = rows.switches / switch - rows.no_switch_counts / no_switch
        rate_scores = np.array([residuals @ true_no_switch, -residuals @ true_switch])
        score = np.append(
            Likelihood.from_rows(link, rows, current.z).score @ self._columns, rate_scores[is_free]
        )
        information = self._compute_information(link, current.z, self._columns, is_free)
        step: Floats = _invert_information(information) @ score
        # A step reduces a rate by at most 90 %. The other parameters are refitted with that limit.
        min_step = np.append([-np.inf, -np.inf], -0.9 * np.array(current.rates)[is_free])
        is_clamped = np.zeros(len(step), dtype=bool)
        while (step < min_step).any():
            is_clamped |= step < min_step
            step[is_clamped] = min_step[is_clamped]
            remaining_score = (
                score[~is_clamped] - information[~is_clamped][:, is_clamped] @ step[is_clamped]
            )
            step[~is_clamped] = (
                _invert_information(information[~is_clamped][:, ~is_clamped]) @ remaining_score
            )
        return step

    def _compute_information(
        self, link: MiscountLink, z: Floats, columns: Floats, is_free: Flags
    ) -> Floats:
        sensitivities = link.compute_sensitivities(z)
        slopes = np.column_stack([columns * sensitivities[:, :1], sensitivities[:, 1:][:, is_free]])
        information: Floats = (slopes.T * self._pulses) @ slopes
        return information


def _invert_information(information: Floats) -> Floats:
    """Invert after scaling, as the entries differ by orders of magnitude. Raises NoEstimate."""
    scale = np.sqrt(information.diagonal())
    if not (scale > 1e-100).all():
        raise NoEstimate("no height lies between the curve's floor and its ceiling")
    scales = np.outer(scale, scale)
    inverse: Floats = np.linalg.inv(information / scales + 1e-12 * np.eye(len(scale))) / scales
    return inverse
