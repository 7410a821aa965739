"""Builds the planner's plan from a config. The [simulator] table is never read here."""

from jjswitch.daemon.config import Config
from jjswitch.design import Plan, Stop
from jjswitch.drivers import Bench
from jjswitch.records.pulse import Pulse


def build_plan(config: Config, bench: Bench, pulse: Pulse, *, live_estimate: bool = True) -> Plan:
    """Return the plan for measuring one curve with `pulse`. Of `bench`, only limits are read."""
    limits = bench.get_shot_limits(pulse)
    return Plan(
        low=config.search.low,
        high=config.search.high,
        max_height=config.generator.max_height,
        period=pulse.period,
        stop=Stop(**dict(config.stop)),
        min_height=limits.min_height,
        resolution=bench.resolution,
        max_burst=limits.max_burst,
        live_estimate=live_estimate,
        unit="V",
        ramp_rate=pulse.ramp_rate,
        ramp_start=pulse.ramp_start,
        **dict(config.design),
    )
