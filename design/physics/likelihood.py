"""The joint likelihood of the trials of all curves under one escape law, and its maximum.

The critical current and the temperature are almost fully correlated. The parameters are therefore
ln(rate) and ln(steepness) at one reference current, in which every z is nearly linear. Currents in
the other parameters are in units of `decay_length`, over which the rate rises by the factor e.

A detection delay t raises a ramp's apparent switching current by t times the ramp rate. The escape
law shifts that current with the logarithm of the ramp rate, so ramps at several rates determine t.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from jjswitch.design.fitting.maximise import maximise_likelihood
from jjswitch.design.model.links import Floats
from jjswitch.design.model.rows import NoEstimate

from .initial_values import build_too_few_heights_error, estimate_initial_parameters
from .law import EscapeLaw
from .observations import Expansion, build_observations
from .survival import LogSurvival, build_blur, build_mixture
from .trials import Trials

# The indices of the parameters.
LOG_RATE, LOG_STEEPNESS = 0, 1
BLUR = 2  # The variance of the Gaussian blur of the current. It is not negative.
DELAY = 3  # The shift of the fastest ramps by the detection delay.
STATE_OFFSET = 4  # The second state's critical current minus the first's. With 0, there is none.
STATE_LOGIT = 5  # The logit of the fraction of shots in the second state.
FIRST_SHIFT = 6  # From here on, each curve's shift by wander.

DIFFERENCE_STEP = 1e-6
"""The step of the finite differences, in parameters of order 1."""
# The delay is fitted only if the ramp rates span at least this factor. Closer rates determine it
# poorly.
_MIN_RAMP_RATE_RATIO = 1.5
# The standard deviations of wide Gaussian priors, which keep undetermined parameters finite.
_PRIOR_DEVIATIONS = {BLUR: 2.0, STATE_OFFSET: 30.0, STATE_LOGIT: 10.0}


class Solution(NamedTuple):
    """The likelihood at one vector of parameters."""

    parameters: Floats
    free_indices: list[int]
    """The parameters that are fitted. The list starts with LOG_RATE and LOG_STEEPNESS."""
    log_likelihood: float
    z: list[Floats]
    """For each curve, the model's z of its rows."""


class JointLikelihood:
    """The log-likelihood of all curves, as a function of the parameters. Raises NoEstimate."""

    def __init__(self, curves: Sequence[Trials], capacitance: float) -> None:
        self.curves, self.capacitance = curves, capacitance
        self.observations = list(map(build_observations, curves))
        ramps = sorted(
            (curve for curve in curves if curve.is_ramp), key=lambda curve: curve.ramp_rate
        )
        rate_ratio = ramps[-1].ramp_rate / ramps[0].ramp_rate if ramps else 1.0
        has_delay = rate_ratio >= _MIN_RAMP_RATE_RATIO
        self.initial_parameters = np.zeros(FIRST_SHIFT + len(curves))
        self.reference_current, self.initial_parameters[:2] = estimate_initial_parameters(
            ramps[:1] if has_delay else curves
        )
        self.decay_length = self.reference_current / math.exp(self.initial_parameters[1])
        self.base_indices = [LOG_RATE, LOG_STEEPNESS] + [DELAY] * has_delay
        self.shift_indices = list(range(FIRST_SHIFT, FIRST_SHIFT + len(curves)))
        self.seconds_per_delay_unit = self.decay_length / ramps[-1].ramp_rate if has_delay else 0.0
        if has_delay:
            # Without a delay, a ramp k times as fast switches higher by ln(k) decay lengths.
            difference = estimate_initial_parameters(ramps[-1:])[0] - self.reference_current
            self.initial_parameters[DELAY] = difference / self.decay_length - math.log(rate_ratio)
        self.prior_precisions = np.zeros(len(self.initial_parameters))
        """For each parameter, the inverse variance of its Gaussian prior around 0."""
        for index, deviation in _PRIOR_DEVIATIONS.items():
            self.prior_precisions[index] = deviation**-2

    def build_law(self, parameters: Floats) -> EscapeLaw:
        log_rate, log_steepness = parameters[:2].tolist()
        return EscapeLaw.from_rate_and_steepness(
            self.reference_current, log_rate, math.exp(min(log_steepness, 50.0)), self.capacitance
        )

    def build_second_law(self, law: EscapeLaw, parameters: Floats) -> EscapeLaw:
        """Return the law of the second state, which has the temperature of the first."""
        log_ratio = parameters[STATE_OFFSET] * self.decay_length / self.reference_current
        return law._replace(critical_current=law.critical_current * math.exp(log_ratio))

    def build_survival(self, curve: Trials, law: EscapeLaw, parameters: Floats) -> LogSurvival:
        """Return the log survival of a curve's shots, with the second state and the blur."""
        survival = curve.build_survival(law.compute_log_rate)
        if parameters[STATE_OFFSET]:
            second = curve.build_survival(self.build_second_law(law, parameters).compute_log_rate)
            survival = build_mixture(scipy.special.expit(parameters[STATE_LOGIT]), survival, second)
        if parameters[BLUR] > 0:
            deviation = math.sqrt(parameters[BLUR]) * self.decay_length
            decay_length = self.reference_current / math.exp(parameters[LOG_STEEPNESS])
            survival = build_blur(survival, deviation, decay_length)
        return survival

    def compute_z(self, parameters: Floats) -> list[Floats]:
        """Return the model's z for the rows of each curve."""
        law, delay = self.build_law(parameters), parameters[DELAY] * self.seconds_per_delay_unit
        return [
            curve.compute_z(
                self.build_survival(curve, law, parameters),
                shift * self.decay_length + delay * curve.ramp_rate,
            )
            for curve, shift in zip(self.curves, parameters[FIRST_SHIFT:], strict=True)
        ]

    def evaluate_parameters(self, parameters: Floats, free_indices: list[int]) -> Solution:
        parameters = parameters.copy()
        parameters[BLUR] = max(parameters[BLUR], 0.0)
        z = self.compute_z(parameters)
        log_likelihood = sum(
            observations.compute_log_likelihood(curve_z)
            for observations, curve_z in zip(self.observations, z, strict=True)
        )
        penalty = float(self.prior_precisions @ parameters**2) / 2
        return Solution(parameters, free_indices, log_likelihood - penalty, z)

    def expand_likelihood(self, solution: Solution, indices: list[int]) -> Expansion:
        """Return the score and the information at `solution`, in the parameters `indices`."""
        # A curve depends on only its own shift, so one derivative serves all the shifts.
        shared_indices = [index for index in indices if index < FIRST_SHIFT]
        has_shifts = len(shared_indices) < len(indices)
        directions = np.zeros((len(shared_indices) + has_shifts, len(solution.parameters)))
        directions[range(len(shared_indices)), shared_indices] = 1.0
        directions[len(shared_indices) :, FIRST_SHIFT:] = 1.0

        def compute_all_z(steps: Floats) -> Floats:
            parameters = solution.parameters + steps @ directions
            return np.concatenate(self.compute_z(parameters) if steps.any() else solution.z)

        jacobian = scipy.optimize.approx_fprime(
            np.zeros(len(directions)), compute_all_z, DIFFERENCE_STEP
        ).reshape(-1, len(directions))
        score = -self.prior_precisions * solution.parameters
        information, first_row = np.diag(self.prior_precisions), 0
        for observations, z, shift_index in zip(
            self.observations, solution.z, self.shift_indices, strict=True
        ):
            expansion = observations.expand_likelihood(z, jacobian[first_row : first_row + len(z)])
            curve_indices = np.array(shared_indices + [shift_index] * has_shifts)
            score[curve_indices] += expansion.score
            information[curve_indices[:, None], curve_indices] += expansion.information
            first_row += len(z)
        return Expansion(score[indices], information[indices][:, indices])

    def find_maximum(self, start: Floats, free_indices: list[int]) -> Solution:
        """Return the maximum over the parameters `free_indices`, by Fisher scoring."""

        def try_evaluate(parameters: Floats) -> Solution | None:
            try:
                return self.evaluate_parameters(parameters, free_indices)
            except NoEstimate:
                return None

        def compute_step(parameters: Floats, solution: Solution) -> Floats:
            score, information = self.expand_likelihood(solution, free_indices)
            step = np.zeros(len(start))
            step[free_indices] = invert_information(information) @ score
            if solution.parameters[BLUR] == 0 and step[BLUR] < 0:
                is_kept = np.not_equal(free_indices, BLUR)
                step[BLUR] = 0.0
                step[np.compress(is_kept, free_indices)] = np.linalg.solve(
                    information[is_kept][:, is_kept], score[is_kept]
                )
            step /= max(1.0, *abs(step[[LOG_STEEPNESS, BLUR, STATE_OFFSET, STATE_LOGIT]]))
            # `solution.parameters` differs from `parameters` if the blur was clipped at 0.
            return step + solution.parameters - parameters

        start_evaluation = self.evaluate_parameters(start, free_indices)
        # After a step that gains 0.01 in log-likelihood, the parameters are within 0.02 errors.
        return maximise_likelihood(
            try_evaluate, compute_step, start, tolerance=0.01, start_evaluation=start_evaluation
        )[1]

    def compute_deviance(self, solution: Solution) -> tuple[float, int]:
        """Return the deviance of the counts and of the shifts, and its degrees of freedom."""
        deviances, term_counts = zip(
            *(
                observations.compute_deviance(z)
                for observations, z in zip(self.observations, solution.z, strict=True)
            ),
            strict=True,
        )
        shift_penalty = (self.prior_precisions * solution.parameters**2)[FIRST_SHIFT:].sum()
        parameter_count = sum(index < FIRST_SHIFT for index in solution.free_indices)
        return sum(deviances) + float(shift_penalty), sum(term_counts) - parameter_count


def invert_information(information: Floats) -> Floats:
    """Return the covariance of the parameters. Raises NoEstimate if they are undetermined."""
    block = information[:2, :2]
    if not block[0, 1] ** 2 < (1 - 1e-9) * block[0, 0] * block[1, 1]:
        raise build_too_few_heights_error()
    try:
        covariance = np.linalg.inv(information)
    except np.linalg.LinAlgError:
        raise build_too_few_heights_error() from None
    if not (covariance.diagonal() > 0).all():
        raise build_too_few_heights_error()
    return np.asarray(covariance, dtype=float)
