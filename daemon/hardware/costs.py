"""The time that a bench spends between pulses, and how to measure it with the output off.

A burst is a series of shots at one height. The top of a ramp is the height at which it ends.
"""

from collections.abc import Callable
from statistics import median
from typing import NamedTuple

from jjswitch.daemon.config import Config
from jjswitch.drivers import Bench, Clock
from jjswitch.drivers.waveform import MAX_SCALING
from jjswitch.records.pulse import Pulse

from .benches import build_bench
from .output import Output
from .simulated_generator import SimulatedGenerator
from .simulation import build_simulated_bench

_TIMING_REPETITIONS = 5
_SIMULATED_ADDRESSES = {"generator": "GPIB0::1::INSTR", "counter": "GPIB0::2::INSTR"}
_costs_cache: dict[object, "Costs"] = {}


class Costs(NamedTuple):
    """The durations, in seconds, of the operations during which no pulse is fired."""

    set_up_time: float
    """The time for each change of the pulse's shape or timing."""
    height_change_time: float
    """The time for each change of height, in addition to `burst_gap`."""
    burst_gap: float
    """The time for each burst."""
    startup_time: float = 0.0
    """The time for connecting and resetting, once, in addition to the first set-up."""
    time_per_byte: float = 0.0
    """The time for each byte of the traces that a scope sends."""
    upload_time: float = 0.0
    """The time for each new waveform of a ramp, in addition to `height_change_time`."""

    @classmethod
    def from_simulator(cls, config: Config) -> "Costs":
        """Return the costs that the bench of `config` has on the simulator."""
        generator, detector = config.generator_settings, config.detector_settings
        uses_visa = generator.uses_visa or detector.uses_visa
        if (uses_visa and config.simulator.command_time) or detector.transfers_traces:
            cache_key = config.config_directory, config.model_dump_json()
            if cache_key not in _costs_cache:  # A study asks again for each of its runs.
                _costs_cache[cache_key] = _measure_on_simulator(config)
            return _costs_cache[cache_key]
        setting_time = config.simulator.setting_time
        set_up_time = setting_time + generator.relay_time
        return cls(set_up_time, setting_time + generator.settling_time, config.burst_gap)


def measure_costs(
    config: Config,
    output: Output,
    bench: Bench,
    clock: Clock,
    heights: tuple[float, float],
    startup_time: float,
) -> Costs:
    """Time a bench whose set-up took `startup_time` seconds, at two `heights`. Nothing is fired."""

    def time_call(call: Callable[..., object], *arguments: object) -> float:
        start_time = clock.now()
        call(*arguments)
        return clock.now() - start_time

    large_change_time = 0.0
    if output.pulse and output.pulse.is_ramp:  # Only a large change of top needs a new waveform.
        low, high = heights
        output.prepare(low, 1)
        large_change_time = time_call(output.prepare, high, 2)
        heights = max(low, high * (1 - MAX_SCALING / 2)), high
    height_indices = [index % 2 for index in range(_TIMING_REPETITIONS)]
    change_times = [
        time_call(output.prepare, heights[index], 1 + index) + time_call(bench.rehearse_burst)
        for index in height_indices
    ]
    gap_time = median(time_call(bench.rehearse_burst) for _ in height_indices)
    set_up_time, pulses = startup_time, _list_first_pulses(config)
    if len(pulses) > 1:
        set_up_time = min(startup_time, time_call(output.set_up, pulses[1]))
    change_time = max(median(change_times) - gap_time, 0.0)
    byte_time = 1 / config.simulator.transfer_rate  # This is assumed: measuring it needs a burst.
    relay_time = config.generator_settings.relay_time
    upload_time = (
        max(large_change_time - change_time, 0.0) + relay_time if large_change_time else 0.0
    )
    return Costs(
        set_up_time + relay_time,
        change_time,
        gap_time,
        startup_time - set_up_time,
        byte_time,
        upload_time,
    )


def _list_first_pulses(config: Config) -> list[Pulse]:
    """Return the first two distinct pulses of the measurement, or its only one."""
    return list(dict.fromkeys(setpoint.pulse for setpoint in config.list_setpoints()))[:2]


def _measure_on_simulator(config: Config) -> Costs:
    config = _build_timing_config(config)
    simulator = build_simulated_bench(config.model_copy(update={"sweep": None}), seed=0)
    bench = build_bench(
        config,
        simulator.resource_manager,
        simulator.clock,
        config.visa.timeout,
        simulator,
        SimulatedGenerator(simulator),
    )
    output = Output(bench, config.generator.max_height)
    try:
        output.connect()
        output.set_up(pulse := config.list_setpoints()[0].pulse)
        max_height = config.generator.max_height
        heights = (
            max(max_height / 2, bench.get_shot_limits(pulse).min_height),
            max_height,
        )
        return measure_costs(config, output, bench, simulator.clock, heights, simulator.clock.now())
    finally:
        output.close()


def _build_timing_config(config: Config) -> Config:
    """Return `config` without faults and real waits, and with addresses, which a study may lack."""
    changes: dict[str, dict[str, object]] = {
        role: {"resource": address} for role, address in _SIMULATED_ADDRESSES.items()
    }
    changes["simulator"] = {"speed": "max", "fault_rate": 0.0}
    detector = config.detector_settings
    # A user's class is never loaded, and a DAQ card takes no longer than a counter.
    if not detector.uses_visa:
        changes["counter"] |= {"python": None, "model": "53220A", "threshold": 0.5}
    tables = {
        key: getattr(config, key).model_copy(update=table_changes)
        for key, table_changes in changes.items()
    }
    return config.model_copy(update=tables)
