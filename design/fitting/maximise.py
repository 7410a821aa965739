"""The likelihood maximiser of all fits. Each model supplies the step, such as a Newton step."""

from collections.abc import Callable
from typing import Protocol, TypeVar

from jjswitch.design.model.links import Floats
from jjswitch.design.model.rows import NoEstimate

_MAX_STEPS = 200
_MAX_HALVINGS = 60
_RELATIVE_ROUNDING_ERROR = 1e-13  # The relative rounding error of a sum of many logarithms.


class _HasLogLikelihood(Protocol):
    @property
    def log_likelihood(self) -> float: ...


EvaluationT = TypeVar("EvaluationT", bound=_HasLogLikelihood)


def maximise_likelihood(
    evaluate: Callable[[Floats], EvaluationT | None],
    compute_step: Callable[[Floats, EvaluationT], Floats],
    start: Floats,
    *,
    tolerance: float = 1e-7,
    start_evaluation: EvaluationT | None = None,
    must_converge: bool = True,
) -> tuple[Floats, EvaluationT]:
    """Return the parameters that maximise the likelihood, and their evaluation. Raises NoEstimate.

    `evaluate(parameters)` returns an object with a `log_likelihood`, or None if the parameters are
    invalid. `compute_step(parameters, evaluation)` returns the full change of the parameters, which
    is halved until the likelihood does not decrease. The iteration ends with the first step that
    gains less than `tolerance`. `start_evaluation` is `evaluate(start)`, if the caller already has
    it. If `must_converge` is false, an iteration that does not converge returns its best point.
    """
    parameters, current = start, start_evaluation or evaluate(start)
    if current is None:
        raise NoEstimate(f"the fit's initial parameters are invalid: {start}")
    for _ in range(_MAX_STEPS):
        change = compute_step(parameters, current)
        rounding_error = _RELATIVE_ROUNDING_ERROR * abs(current.log_likelihood)
        for _ in range(_MAX_HALVINGS):
            candidate = evaluate(parameters + change)
            # Near the maximum, rounding errors exceed the gain. The comparison is false for NaN.
            if candidate is not None and candidate.log_likelihood >= current.log_likelihood - max(
                tolerance / 100, rounding_error
            ):
                break
            change = change / 2
        else:
            break
        parameters, current, gain = (
            parameters + change,
            candidate,
            candidate.log_likelihood - current.log_likelihood,
        )
        if gain < max(tolerance, rounding_error):
            return parameters, current
    if must_converge:
        raise NoEstimate("the fit does not converge")
    return parameters, current
