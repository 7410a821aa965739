"""Heating as a two-state Markov chain: a switch raises the next shot's switching probability.

A shot is "warm" if the previous shot switched, and "cold" otherwise.
"""

import numpy as np
from numpy.typing import NDArray


def resolve_chain(
    cold_outcomes: NDArray[np.bool_], warm_outcomes: NDArray[np.bool_], first_outcome: bool
) -> NDArray[np.bool_]:
    """Return whether each shot switches, given its outcomes when cold and when warm."""
    outcomes = np.append(first_outcome, cold_outcomes[1:])
    # A shot that switches only when warm repeats the previous shot's outcome.
    is_independent = np.append(True, cold_outcomes[1:] >= warm_outcomes[1:])
    return outcomes[np.maximum.accumulate(np.arange(len(outcomes)) * is_independent)]


def draw_chain(
    random: np.random.Generator,
    pulses: int,
    cold_probability: float,
    warm_probability: float,
    last_switched: bool,
) -> tuple[int, bool]:
    """Draw the number of switches, and whether the last pulse switched.

    `last_switched` is the outcome of the pulse before the first. The draw is exact, and its cost
    does not depend on `pulses`.
    """
    # An equivalent chain: each pulse repeats the previous outcome, or is drawn independently.
    repeat_probability = max(warm_probability - cold_probability, 0.0)
    independent_count = int(random.binomial(pulses, 1 - repeat_probability))
    if independent_count == 0:
        return pulses * last_switched, last_switched
    probability = min(cold_probability / (1 - repeat_probability), 1.0)
    ends_switched = bool(random.random() < probability)
    switch_count = int(random.binomial(independent_count - 1, probability)) + ends_switched
    # The repeats form one run after each independent draw and one at the start, and every
    # partition is equally likely. So the number of repeated switches is beta-binomial.
    warm_run_count = switch_count + last_switched
    cold_run_count = independent_count + 1 - warm_run_count
    warm_fraction = (
        random.beta(warm_run_count, cold_run_count)
        if warm_run_count and cold_run_count
        else float(warm_run_count > 0)
    )
    return switch_count + int(
        random.binomial(pulses - independent_count, warm_fraction)
    ), ends_switched
