"""Tests which heights and burst lengths the generator accepts, with the output off."""

import math

from jjswitch.daemon.config import Config
from jjswitch.daemon.engine.plans import build_plan
from jjswitch.daemon.hardware.hardware import Hardware
from jjswitch.design import Plan
from jjswitch.drivers import BenchError, BenchFault

# The bisection stops when the accepted height is within this factor of the rejected height.
_BISECTION_RATIO = 1.01


def find_lowest_height(hardware: Hardware, plan: Plan) -> float:
    """Return the lowest height in volts that the configured generator accepts, by bisection.

    With the generator's range fixed, this can be far above its specified minimum.
    """
    bench, pulse = hardware.bench, hardware.output.pulse
    if pulse is None:
        return plan.min_height

    def is_accepted(height: float) -> bool:
        try:
            return bench.takes_height(height)
        except BenchFault:  # Some generators change the other level instead of rejecting it.
            hardware.output.set_up(pulse)
            return False

    rejected_height, accepted_height = plan.round_height(0.0), plan.round_height(plan.max_height)
    if is_accepted(rejected_height):
        return plan.min_height
    while accepted_height / rejected_height > _BISECTION_RATIO:
        trial_height = plan.round_height(math.sqrt(rejected_height * accepted_height))
        if trial_height in (rejected_height, accepted_height):
            break
        rejected_height, accepted_height = (
            (rejected_height, trial_height)
            if is_accepted(trial_height)
            else (trial_height, accepted_height)
        )
    return accepted_height


def validate_longest_bursts(hardware: Hardware, config: Config) -> None:
    """Prepare the longest burst at search.high for each of `config.list_extreme_pulses()`."""
    output = hardware.output
    for pulse in sorted(config.list_extreme_pulses(), key=lambda pulse: pulse != output.pulse):
        if pulse != output.pulse:
            output.set_up(pulse)
        plan = build_plan(config, hardware.bench, pulse)
        try:
            output.prepare(plan.round_height(plan.high), plan.max_request_pulses)
        except BenchError as error:
            raise BenchError(
                f"the longest burst, {plan.max_request_pulses} pulses at search.high, "
                f"cannot be set "
                f"up: {error}"
            ) from error
