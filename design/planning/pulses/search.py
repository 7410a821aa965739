"""Finds the curve by bisection, or raises an error that says why it cannot be measured.

No shape is assumed. A level is the total count at one height. A penalised change-point fit splits
the levels into a flat floor, a few levels on the curve, and a flat ceiling. The next height halves
a gap beside the curve, or widens the range. The search ends as soon as the curve can be fitted, so
it does not determine any reported error.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, combinations
from typing import NamedTuple

from jjswitch.design.model.estimate import Estimate
from jjswitch.design.model.links import get_link
from jjswitch.design.model.warning_messages import format_value
from jjswitch.design.planning.plan import Burst, Plan

from .curve import Curve, MiscountRates
from .designs import HeightPair, find_best_pair

# These affect only the run time. Check changes with the benchmark `search`.
SEARCH_PULSES = 40  # This many pulses take little time compared with a change of height.
# With fewer pulses, all or none may switch anywhere on the curve.
MIN_INFORMATIVE_PULSES = 15
# Within this distance of probability 0 or 1, rare outcomes may be miscounts.
SATURATION_MARGIN = 0.06
_TAIL_FRACTION = 0.25  # Below this switching fraction, most of the curve lies at greater heights.
# A step outward is the range divided by the first value, or the second times the span tried so far.
_RANGE_DIVISOR, _SPAN_GROWTH_FACTOR = 12, 1.5
_MAX_LEVELS_ON_CURVE = 8
_MIN_RISE = 0.3  # The smallest rise between the plateaus that is assumed in sizing a step.
# These decide whether a wide curve is distinguished from a narrow one with miscounts. Check changes
# with the benchmarks `search` and `miscounts`. The log-likelihood penalties are for a miscount rate
# and for a level on the curve. The factor multiplies the second if that level is saturated.
_RATE_PENALTY, _LEVEL_PENALTY, _SATURATED_FACTOR = 3.0, 1.5, 3
_NEGLIGIBLE_RATE, _MAX_MISCOUNT_RATE = 0.002, 0.5  # A rate below the first value has no penalty.
_MIN_PROBABILITY = 1e-3  # This keeps one miscount in a thousand pulses from deciding the split.
# These decide which curves are rejected. Check changes with the benchmark `search`.
# With this much information, an unexpected count means that the curve changed.
ESTABLISHED_INFORMATION = 100.0
_MIN_FALL, _FALL_SIGMAS = 0.3, 4.5
_MAX_RISE_PER_STEP = 0.7  # A larger rise within one step of the generator makes a curve too narrow.
# The standard errors by which the midpoint must exceed a limit, or the width fall below the step.
_MIDPOINT_SIGMAS, _WIDTH_SIGMAS = 4, 3


class UnmeasurableError(Exception):
    """There is no curve to measure. The message says what to check."""


class NeverSwitchesError(UnmeasurableError):
    """No switches, or too few, were counted up to `max_height`."""


class Level(NamedTuple):
    """The total counts at one height."""

    height: float
    pulses: int
    switches: int

    @property
    def fraction(self) -> float:
        return self.switches / self.pulses


class Split(NamedTuple):
    """A division of the levels into floor, curve and ceiling."""

    on_curve: range
    """The indices of the levels on the curve. The floor precedes them, and the ceiling follows."""
    rates: MiscountRates
    log_likelihood: float
    """The log-likelihood minus the penalties."""


def choose_search_step(
    bursts: Sequence[Burst],
    plan: Plan,
    known_rates: MiscountRates,
    pulses: int,
    on_curve_pulses: float,
) -> tuple[float, int]:
    """Return the search's next height and pulse count. Raises UnmeasurableError.

    A step has `pulses`. A height that proves to lie on the curve gets `on_curve_pulses` in total.
    `known_rates` are the miscount rates measured on other curves.
    """
    levels = pool_by_height(bursts)
    if not levels:
        # Start in the middle: the ends of a good range give no information, and carry most risk.
        return plan.round_height((plan.low + plan.high) / 2), pulses
    _raise_if_falling(levels, plan)
    splits = _generate_splits(
        levels, known_rates, _MAX_LEVELS_ON_CURVE, _LEVEL_PENALTY, SATURATION_MARGIN
    )
    all_on_curve = Split(range(len(levels)), known_rates, -math.inf)
    best_split = max(splits, key=lambda split: split.log_likelihood, default=all_on_curve)
    for level in (levels[index] for index in best_split.on_curve):
        # The same height needs no change, adds to the result, and often saves a search step.
        extra_pulses = SEARCH_PULSES * round((on_curve_pulses - level.pulses) / SEARCH_PULSES)
        if level.height == bursts[-1].height and extra_pulses > 0:
            return level.height, extra_pulses
    if max(best_split.rates) > SATURATION_MARGIN:
        # Miscounts add scatter on the plateaus and reduce the rise, so more pulses are needed.
        rise = max(1 - sum(best_split.rates), _MIN_RISE)
        pulses = max(pulses, round(2 * SEARCH_PULSES / rise**2))
    return _choose_next_height(levels, best_split, plan), pulses


def _choose_next_height(levels: Sequence[Level], split: Split, plan: Plan) -> float:
    first, stop = split.on_curve.start, split.on_curve.stop
    fractions = [
        split.rates.compute_true_fraction(level.switches, level.pulses)
        for level in levels[first:stop]
    ]
    if stop == len(levels) and all(fraction < _TAIL_FRACTION for fraction in fractions):
        return _widen_range(levels, split, plan, upward=True)
    if first == 0 and all(fraction > 1 - _TAIL_FRACTION for fraction in fractions):
        return _widen_range(levels, split, plan, upward=False)

    lowest, highest = levels[0], levels[-1]
    if not fractions:
        candidates = [(levels[first - 1].height + levels[first].height) / 2]
    else:
        min_distance = max(
            (plan.high - plan.low) / _RANGE_DIVISOR, plan.get_resolution(highest.height)
        )
        distance = max(min_distance, _SPAN_GROWTH_FACTOR * (highest.height - lowest.height))
        lower_candidate = (levels[first - 1].height + levels[first].height) / 2
        upper_candidate = (levels[stop - 1].height + levels[min(stop, len(levels) - 1)].height) / 2
        candidates = [
            lower_candidate if first else lowest.height - distance,
            upper_candidate if stop < len(levels) else highest.height + distance,
        ]
        if _is_more_unexplored_above(fractions[0], fractions[-1], plan):
            candidates.reverse()
        # Two heights on the curve may still have nearly all of its rise between them.
        rise, index = max(
            ((fractions[i] - fractions[i - 1], first + i) for i in range(1, len(fractions))),
            default=(0.0, 0),
        )
        between = (levels[index - 1].height + levels[index].height) / 2
        if rise > 0.5:
            candidates.insert(0, between)
    for height in map(plan.round_height, candidates):
        if all(abs(height - level.height) > plan.get_resolution(height) / 2 for level in levels):
            return height
    if (first and stop < len(levels)) or highest.fraction - lowest.fraction > _MAX_RISE_PER_STEP:
        raise build_too_narrow_error(plan, candidates[0])
    raise build_too_flat_error()


def _is_more_unexplored_above(lowest: float, highest: float, plan: Plan) -> bool:
    """Return whether more of the curve lies above the fraction `highest` than below `lowest`."""
    if not plan.interleave:
        return lowest < 1 - highest
    # In height, cloglog has a longer lower tail. Using that helps only with `interleave`, where a
    # step can be extended to measure a low probability.
    compute_z = get_link(plan.link).quantile
    z_span_below = compute_z(min(max(lowest, 0.01), 0.99)) - compute_z(SATURATION_MARGIN)
    return z_span_below < compute_z(1 - SATURATION_MARGIN) - compute_z(
        min(max(highest, 0.01), 0.99)
    )


def _raise_if_falling(levels: Sequence[Level], plan: Plan) -> None:
    for lower, upper in combinations(levels, 2):
        # Use the upper bound on the binomial error, so that only a clear decrease counts.
        error = 0.5 * math.sqrt(1 / lower.pulses + 1 / upper.pulses)
        if lower.fraction - upper.fraction > max(_MIN_FALL, _FALL_SIGMAS * error):
            observations = " but ".join(
                f"{level.fraction:.0%} switch at {format_value(level.height, plan.unit)}"
                for level in (lower, upper)
            )
            raise UnmeasurableError(
                f"the curve is falling: {observations}. Check the counter's slope and threshold, "
                "and the amplifier's polarity. A curve that moves by its width in seconds can look "
                "like this too"
            )


def _widen_range(levels: Sequence[Level], split: Split, plan: Plan, *, upward: bool) -> float:
    """Return the next height outward: the range's end, then growing steps up to the limit."""
    sign, edge, end = (1, levels[-1], plan.high) if upward else (-1, levels[0], plan.low)
    span, overshoot = plan.high - plan.low, sign * (edge.height - end)
    step = plan.get_resolution(edge.height)
    if split.on_curve:
        # A level lies on the curve's tail, so the remainder of the curve is probably close.
        distance = max(span / _RANGE_DIVISOR, (levels[-1].height - levels[0].height) / 2)
    elif overshoot < -step:
        distance = -overshoot
    else:
        distance = max(span / 2, overshoot)
    height = plan.round_height(edge.height + sign * max(distance, step))
    if sign * (height - edge.height) > step / 2:
        return height
    # A falling curve looks the same from this end, so try the other end before failing.
    opposite_end = plan.round_height(plan.low if upward else plan.high)
    if sign * (opposite_end - (levels[0] if upward else levels[-1]).height) < -step:
        return opposite_end
    raise (
        build_too_flat_error()
        if max(split.rates) > _TAIL_FRACTION
        else build_out_of_range_error(plan, above=upward)
    )


def has_two_mixed_levels(bursts: Iterable[Burst]) -> bool:
    """Return whether two heights have both outcomes twice or more, so no miscount fakes a slope."""
    return sum(1 < level.switches < level.pulses - 1 for level in pool_by_height(bursts)) >= 2


def pool_by_height(bursts: Iterable[Burst]) -> list[Level]:
    """Sum the counts by height. Return the levels with enough pulses, in ascending height."""
    totals: dict[float, tuple[int, int]] = {}
    for burst in bursts:
        pulses, switches = totals.get(burst.height, (0, 0))
        totals[burst.height] = pulses + burst.pulses, switches + burst.switches
    levels = (Level(height, *counts) for height, counts in sorted(totals.items()))
    return [level for level in levels if level.pulses >= MIN_INFORMATIVE_PULSES]


def compute_step_log_likelihood(
    levels: Sequence[Level], known_rates: MiscountRates, max_step_levels: int
) -> float:
    """Return the best penalised log-likelihood with at most `max_step_levels` on the curve."""
    splits = _generate_splits(levels, known_rates, max_step_levels, 0.0, _NEGLIGIBLE_RATE)
    return max((split.log_likelihood for split in splits), default=-math.inf)


def compute_log_likelihood(levels: Sequence[Level], probabilities: Sequence[float]) -> float:
    """Return the log-likelihood of `levels`, given the switching probability of each."""
    return sum(
        _compute_binomial_log_likelihood(level.switches, level.pulses, probability)
        for level, probability in zip(levels, probabilities, strict=True)
    )


def compute_rate_penalty(
    rates: MiscountRates, known_rates: MiscountRates, free_rate: float = _NEGLIGIBLE_RATE
) -> float:
    """Return the penalty for `rates` that exceed twice `known_rates` by more than `free_rate`."""
    new_rate_count = sum(
        rate > 2 * known_rate + free_rate
        for rate, known_rate in zip(rates, known_rates, strict=True)
    )
    return _RATE_PENALTY * new_rate_count


def _generate_splits(
    levels: Sequence[Level],
    known_rates: MiscountRates,
    max_levels: int,
    penalty: float,
    free_rate: float,
) -> Iterator[Split]:
    """Yield each split with up to `max_levels` on the curve, which cost `penalty` each.

    Miscount rates up to `free_rate` have no penalty.
    """
    pulses = [0, *accumulate(level.pulses for level in levels)]
    switches = [0, *accumulate(level.switches for level in levels)]
    for first in range(len(levels) + 1):
        false = switches[first] / pulses[first] if first else known_rates.false
        for stop in range(first, min(first + max_levels, len(levels)) + 1):
            ceiling_pulses, ceiling_switches = (
                pulses[-1] - pulses[stop],
                switches[-1] - switches[stop],
            )
            missed = 1 - ceiling_switches / ceiling_pulses if ceiling_pulses else known_rates.missed
            if max(false, missed) > _MAX_MISCOUNT_RATE:
                continue
            log_likelihood = _compute_binomial_log_likelihood(
                switches[first], pulses[first], false
            ) + _compute_binomial_log_likelihood(ceiling_switches, ceiling_pulses, 1 - missed)
            for level in levels[first:stop]:
                fraction = min(max(level.fraction, false), 1 - missed)
                is_unsaturated = min(fraction, 1 - fraction) > SATURATION_MARGIN
                log_likelihood += _compute_binomial_log_likelihood(
                    level.switches, level.pulses, fraction
                )
                log_likelihood -= penalty if is_unsaturated else _SATURATED_FACTOR * penalty
            rates = MiscountRates(false, missed)
            yield Split(
                range(first, stop),
                rates,
                log_likelihood - compute_rate_penalty(rates, known_rates, free_rate),
            )


def _compute_binomial_log_likelihood(switches: float, pulses: float, probability: float) -> float:
    probability = min(max(probability, _MIN_PROBABILITY), 1 - _MIN_PROBABILITY)
    return switches * math.log(probability) + (pulses - switches) * math.log1p(-probability)


def raise_if_unmeasurable(plan: Plan, curve: Curve, pair: HeightPair, estimate: Estimate) -> None:
    """Raise UnmeasurableError if `curve` is outside the height limits, too narrow or too flat."""
    margin = _MIDPOINT_SIGMAS * estimate.fitted_midpoint_error
    if curve.midpoint - margin > plan.max_height or curve.midpoint + margin < plan.min_height:
        raise build_out_of_range_error(plan, above=curve.midpoint > plan.max_height)
    step = plan.get_resolution(plan.round_height(curve.midpoint))
    if estimate.fitted_width + _WIDTH_SIGMAS * estimate.fitted_width_error < step:
        raise build_too_narrow_error(plan, curve.midpoint)
    if not pair.is_useful and estimate.information > ESTABLISHED_INFORMATION:
        if curve.width < 2 * step:
            raise build_too_narrow_error(plan, curve.midpoint)
        if plan.min_height < curve.midpoint < plan.max_height:
            raise build_too_flat_error()
        raise build_out_of_range_error(plan, above=curve.midpoint >= plan.max_height)


def is_measurable(plan: Plan, estimate: Estimate) -> bool:
    """Return whether the height limits and the generator's step allow measuring `estimate`."""
    curve = Curve.from_estimate(estimate)
    is_inside = plan.min_height < curve.midpoint < plan.max_height
    is_resolved = is_inside and curve.width > plan.get_resolution(curve.midpoint)
    return is_resolved and find_best_pair(curve, plan).is_useful


def build_too_narrow_error(plan: Plan, height: float) -> UnmeasurableError:
    return UnmeasurableError(
        f"the curve near {format_value(height, plan.unit)} is narrower than the generator's step "
        f"of {format_value(plan.get_resolution(height), plan.unit)}, or nearly so. Use a "
        f"larger bias "
        "resistor or an attenuator, and check that the counter sees the junction and not the "
        "pulse itself"
    )


def build_out_of_range_error(plan: Plan, *, above: bool) -> UnmeasurableError:
    if above:
        return NeverSwitchesError(
            "the junction never or seldom switches, up to max_height "
            f"({format_value(plan.max_height, plan.unit)}). Check the wiring, the counter's "
            "threshold and the bias resistor, and whether the curve lies above max_height. "
            "Behind filtered lines, a switch may need pulse.hold_time to be seen"
        )
    return UnmeasurableError(
        "the junction always or mostly switches, down to the lowest height "
        f"({format_value(plan.round_height(plan.min_height), plan.unit)}). Check that the "
        f"counter's "
        "threshold is above the noise and the pulse's own crosstalk, and that the junction is "
        "superconducting"
    )


def build_too_flat_error() -> UnmeasurableError:
    return UnmeasurableError(
        "the switching probability shows no clear rise within the allowed heights. Check the "
        "counter's threshold for noise, and that the pulses reach the junction at the set heights"
    )
