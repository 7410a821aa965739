"""The model of a curve whose midpoint wanders: P(switch) = F(z), with z = X beta + u(t).

X is the design matrix and beta holds its coefficients. The *path* u is an Ornstein-Uhlenbeck
process. It is Markov, so its precision matrix Q is tridiagonal, and every operation here is linear
in the number of rows. W is the diagonal matrix of the rows' information about z. The path is
integrated out by Laplace's approximation (restricted likelihood).
"""

import math
from copy import copy
from typing import NamedTuple

import numpy as np
import scipy

from jjswitch.design.fitting.maximise import maximise_likelihood
from jjswitch.design.model.estimate import Estimate
from jjswitch.design.model.links import Floats, Link
from jjswitch.design.model.rows import NoEstimate, Rows

from .mle import Likelihood
from .wander_score import MAX_ROW_COUNT, NoiseScores


class Noise(NamedTuple):
    """The parameters of an Ornstein-Uhlenbeck process."""

    rms: float
    """In units of z."""
    correlation_time: float
    """The correlation time."""

    def compute_spectrum(self, angular_frequency: Floats) -> Floats:
        return (
            2
            * self.rms**2
            * self.correlation_time
            / (1 + (angular_frequency * self.correlation_time) ** 2)
        )

    def compute_variance_within(self, durations: Floats) -> Floats:
        """Return the variance of the path about its mean within intervals of `durations`."""
        scaled_durations = np.maximum(durations / self.correlation_time, 1e-4)
        variance: Floats = self.rms**2 * (
            1 - 2 * (scaled_durations + np.expm1(-scaled_durations)) / scaled_durations**2
        )
        return variance

    def compute_rms_change(self, duration: float) -> float:
        """Return the rms change of the path over `duration`."""
        return self.rms * math.sqrt(-2 * math.expm1(-duration / self.correlation_time))


STEADY = Noise(1e-9, 1e-9)
# The search range of log(rms), with the rms in units of z. It affects results.
_LOG_RMS_RANGE = (math.log(1e-3), math.log(30))
# The search is skipped if the score statistics gain less log-likelihood than this at all of these
# variances. A search is not refined below that gain either, so this only saves computing time.
_MIN_SEARCH_GAIN = 1.0
_SCORE_VARIANCES = np.exp(2 * np.linspace(*_LOG_RMS_RANGE, 60))


class _Precision(NamedTuple):
    """The tridiagonal precision matrix Q of a process with an rms of 1."""

    diagonal: Floats
    off_diagonal: Floats
    log_determinant: float

    def compute_quadratic_form(self, path: Floats) -> float:
        return float(self.diagonal @ path**2 + 2 * self.off_diagonal @ (path[1:] * path[:-1]))


class _Solution(NamedTuple):
    """The optimum of the likelihood's quadratic expansion."""

    beta: Floats
    path: Floats
    information: Floats
    max_log_posterior: float
    log_volume: float
    """The term that Laplace's approximation adds to `max_log_posterior` for the marginal."""


class _WanderEvaluation(NamedTuple):
    z: Floats
    likelihood: Likelihood
    log_likelihood: float
    """The log-likelihood less the priors' penalties."""


class Mode(NamedTuple):
    """The most likely curve and path for a given noise."""

    beta: Floats
    path: Floats
    z: Floats
    max_log_posterior: float
    """The log-likelihood at the mode, less the priors' penalties."""
    log_marginal: float
    """The log-likelihood of the noise itself, with beta and the path integrated out."""
    covariance: Floats


class WanderModel:
    """The likelihood of rows at `times`, with a wandering midpoint."""

    def __init__(
        self,
        link: Link,
        rows: Rows,
        times: Floats,
        columns: Floats,
        offset: Floats | float = 0.0,
        slope_error: float = math.inf,
    ) -> None:
        """`columns` is X. Its first two columns set the level and the slope.

        The slope's coefficient has a normal prior with mean 1 and standard deviation `slope_error`.
        The coefficients of any further columns have standard normal priors. `offset` is added to z.
        """
        self.link, self.rows, self.times, self._slope_error = link, rows, times, slope_error
        self._columns, self._offset, self._time_steps = columns, offset, np.diff(times)
        extra_column_count = columns.shape[1] - 2
        self._prior_precision = np.diag([0.0, slope_error**-2] + [1.0] * extra_column_count)
        self._prior_mean = np.array([0.0, 1.0] + [0.0] * extra_column_count)

    def shift_z(self, z_shift: Floats) -> "WanderModel":
        """Return a copy of the model with `z_shift` added to each row's z."""
        model = copy(self)
        model._offset = self._offset + z_shift
        return model

    def fit_noise(
        self, z: Floats, initial_noise: Noise | None = None, min_correlation_time: float = 0.0
    ) -> tuple[Noise, float]:
        """Return the most likely noise, and its log-likelihood ratio to a steady curve.

        The likelihood is expanded about `z`. If `initial_noise` is provided, only its neighbourhood
        is searched. The result's correlation time is at least `min_correlation_time`.
        """
        likelihood = Likelihood.from_rows(self.link, self.rows, z)
        linear_term = likelihood.score + likelihood.observed_information * (z - self._offset)

        def compute_loss(log_rms: float, precision: _Precision) -> float:
            solution = self._solve_quadratic(
                likelihood.observed_information, linear_term, precision, math.exp(log_rms)
            )
            return -solution.max_log_posterior - solution.log_volume

        def fit_rms(correlation_time: float, rms: float | None = None) -> tuple[float, Noise]:
            optimum = scipy.optimize.minimize_scalar(
                compute_loss,
                bounds=(math.log(rms) - 0.7, math.log(rms) + 0.7) if rms else _LOG_RMS_RANGE,
                args=(self._build_precision(correlation_time),),
                method="bounded",
                options={"xatol": 0.1 if rms else 0.3},
            )
            return float(optimum.fun), Noise(math.exp(optimum.x), correlation_time)

        # Correlation times longer than the run are indistinguishable from each other.
        min_correlation_time = max(min_correlation_time, self._time_steps.mean() / 3)
        max_correlation_time = self._time_steps.sum()
        time_grid = np.geomspace(
            min_correlation_time, max_correlation_time, max(3, min(6, len(z) // 8))
        ).tolist()
        if not initial_noise and self._is_clearly_steady(likelihood, time_grid):
            return STEADY, 0.0
        steady_loss = compute_loss(
            math.log(STEADY.rms), self._build_precision(STEADY.correlation_time)
        )
        min_loss, best_noise = (
            fit_rms(initial_noise.correlation_time, initial_noise.rms)
            if initial_noise
            else min(map(fit_rms, time_grid))
        )
        time_ratio = 3.0 if initial_noise else time_grid[1] / time_grid[0]
        while steady_loss - min_loss > _MIN_SEARCH_GAIN and time_ratio > 2:
            time_ratio = math.sqrt(time_ratio)
            trial_times = [
                trial_time
                for trial_time in (
                    best_noise.correlation_time / time_ratio,
                    best_noise.correlation_time * time_ratio,
                )
                if min_correlation_time < trial_time < max_correlation_time
            ]
            min_loss, best_noise = min(
                [
                    (min_loss, best_noise),
                    *(
                        fit_rms(correlation_time, best_noise.rms)
                        for correlation_time in trial_times
                    ),
                ]
            )
        return best_noise, steady_loss - min_loss

    def find_mode(self, noise: Noise, beta: Floats) -> Mode:
        """Return the mode for `noise` by Newton's method, starting from `beta` and a path of 0."""
        precision, coefficient_count, log_volume = (
            self._build_precision(noise.correlation_time),
            len(beta),
            0.0,
        )

        def evaluate_parameters(parameters: Floats) -> _WanderEvaluation:
            beta, path = parameters[:coefficient_count], parameters[coefficient_count:]
            z = self._columns @ beta + path + self._offset
            likelihood = Likelihood.from_rows(self.link, self.rows, z)
            prior_residual = beta - self._prior_mean
            penalty = precision.compute_quadratic_form(path) / noise.rms**2 + float(
                prior_residual @ self._prior_precision @ prior_residual
            )
            return _WanderEvaluation(z, likelihood, likelihood.log_likelihood - penalty / 2)

        def compute_newton_step(parameters: Floats, evaluation: _WanderEvaluation) -> Floats:
            nonlocal log_volume
            z, likelihood, _ = evaluation
            linear_term = likelihood.score + likelihood.observed_information * (z - self._offset)
            solution = self._solve_quadratic(
                likelihood.observed_information, linear_term, precision, noise.rms
            )
            log_volume = solution.log_volume
            return np.concatenate([solution.beta, solution.path]) - parameters

        start = np.concatenate([beta, np.zeros(len(self._columns))])
        optimum, (z, likelihood, max_log_posterior) = maximise_likelihood(
            evaluate_parameters, compute_newton_step, start, tolerance=1e-4
        )
        final_solution = self._solve_quadratic(
            self.rows.pulses * likelihood.information_per_pulse, z, precision, noise.rms
        )
        covariance = scipy.linalg.lapack.dposv(
            final_solution.information, np.eye(coefficient_count)
        )[1]
        return Mode(
            optimum[:coefficient_count],
            optimum[coefficient_count:],
            z,
            max_log_posterior,
            max_log_posterior + log_volume,
            covariance,
        )

    def build_estimate(
        self, mode: Mode, centre: float, slope: float, wander: float = 0.0
    ) -> Estimate:
        """Return the curve of `mode`, for columns 1 and slope * (x - centre). `wander` is in z."""
        level, factor = mode.beta.tolist()
        (level_variance, level_factor_covariance), (_, factor_variance) = mode.covariance.tolist()
        line = (level, factor * slope)
        covariance = (level_variance, level_factor_covariance * slope, factor_variance * slope**2)
        weights = self.rows.pulses * self.link.compute_weight(mode.z)
        sum_of_squares = weights @ (mode.z - np.average(mode.z, weights=weights)) ** 2
        information = math.sqrt(weights.sum() * (sum_of_squares + self._slope_error**-2))
        return Estimate.from_line(self.link, centre, line, covariance, information, wander)

    def compute_score(self, noise: Noise, z: Floats, path: Floats) -> tuple[Floats, Floats]:
        """Return beta's score and information at `z`, with the path eliminated and no prior."""
        likelihood = Likelihood.from_rows(self.link, self.rows, z)
        weights = self.rows.pulses * likelihood.information_per_pulse
        linear_term = likelihood.score + weights * path
        solution = self._solve_quadratic(
            weights, linear_term, self._build_precision(noise.correlation_time), noise.rms
        )
        return solution.information @ solution.beta, solution.information - self._prior_precision

    def compute_path_variance(self, noise: Noise, z: Floats) -> Floats:
        """Return the posterior variance of the path at each row: the diagonal of (W + Q)^-1."""
        precision = self._build_precision(noise.correlation_time)
        diagonal = (
            self.rows.pulses * self.link.compute_weight(z) + precision.diagonal / noise.rms**2
        )
        off_diagonal = precision.off_diagonal / noise.rms**2
        forward_pivots = scipy.linalg.lapack.dpttrf(diagonal, off_diagonal)[0]
        backward_pivots = scipy.linalg.lapack.dpttrf(diagonal[::-1], off_diagonal[::-1])[0][::-1]
        variance: Floats = 1 / (forward_pivots + backward_pivots - diagonal)
        return variance

    def _is_clearly_steady(self, likelihood: Likelihood, correlation_times: list[float]) -> bool:
        """Return whether a score test at the steady fit's `likelihood` rules out any noise."""
        if len(self.times) > MAX_ROW_COUNT:
            return False
        lags = abs(np.subtract.outer(self.times, self.times))
        kernels = np.exp(-lags / np.array(correlation_times)[:, None, None])
        scores = NoiseScores.from_likelihood(
            likelihood, self._columns, self._prior_precision, kernels
        )
        return bool(scores.compute_gains(_SCORE_VARIANCES).max() < _MIN_SEARCH_GAIN)

    def _build_precision(self, correlation_time: float) -> _Precision:
        correlations = np.exp(-np.maximum(self._time_steps / correlation_time, 1e-7))
        innovation_precisions = 1 / (1 - correlations**2)
        diagonal = np.ones(len(correlations) + 1)
        diagonal[:-1] += innovation_precisions - 1
        diagonal[1:] += innovation_precisions - 1
        return _Precision(
            diagonal,
            -correlations * innovation_precisions,
            float(np.log(innovation_precisions).sum()),
        )

    def _solve_quadratic(
        self, weights: Floats, linear_term: Floats, precision: _Precision, rms: float
    ) -> _Solution:
        """Maximise linear_term.z - z.W.z / 2 under the priors, eliminating the path first."""
        weighted_columns = self._columns * weights[:, None]
        # The system is scaled by rms^2, so that a steady curve (rms near 0) needs no special case.
        pivots, _, solutions, _ = scipy.linalg.lapack.dptsv(
            weights * rms**2 + precision.diagonal,
            precision.off_diagonal if len(weights) > 1 else [0.0],  # LAPACK rejects an empty array.
            np.column_stack([weighted_columns, linear_term]) * rms**2,
        )
        column_paths, data_path = solutions[:, :-1], solutions[:, -1]
        residual_columns = self._columns - column_paths
        information = weighted_columns.T @ residual_columns + self._prior_precision
        right_hand_side = linear_term @ residual_columns + self._prior_precision @ self._prior_mean
        cholesky_factor, beta, error_code = scipy.linalg.lapack.dposv(information, right_hand_side)
        if error_code:
            raise NoEstimate("the heights do not separate the curve's slope from its wander")
        log_volume = precision.log_determinant - np.log(pivots).sum()
        return _Solution(
            beta,
            data_path - column_paths @ beta,
            information,
            float(linear_term @ data_path + right_hand_side @ beta) / 2,
            float(log_volume / 2 - np.log(cholesky_factor.diagonal()).sum()),
        )
