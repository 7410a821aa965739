"""Predicts the duration of a run on a real bench, by simulating junctions in the search range."""

from statistics import fmean
from time import perf_counter

from jjswitch.daemon.config import Config, SweepSetpoint
from jjswitch.daemon.engine.journal import NullJournal
from jjswitch.daemon.engine.loop import Listener, MeasuringLoop
from jjswitch.daemon.engine.positioner import Positioner
from jjswitch.daemon.engine.run_record import RunRecord
from jjswitch.daemon.hardware.costs import Costs
from jjswitch.daemon.hardware.virtual import build_virtual_hardware
from jjswitch.sim_instruments import Junction, JunctionSettings

_JUNCTION_COUNT = 8  # The first point is simulated on this many junctions.
_SWEEP_COUNT = 2  # This many of those junctions also simulate a sample of the later points.
_LATER_POINT_COUNT = 16  # The approximate size of that sample.
# After this many bursts, the planner's own forecast gives the remaining time of a point.
_MAX_BURSTS_PER_POINT = 300


def predict_time(config: Config, change_time: float, burst_gap: float) -> float | None:
    """Return the predicted seconds of a run, or None if `stop.midpoint_precision` is set.

    `burst_gap` is the dead time of every burst, and `change_time` is the time that a change of
    height adds. Both are in seconds.
    """
    return predict_time_from_costs(config, Costs(change_time, change_time, burst_gap))


def predict_time_from_costs(config: Config, costs: Costs) -> float | None:
    """Return the seconds that a run takes on a stable junction in the search range.

    Return None if `stop.midpoint_precision` is set: the time then depends on the unknown width.
    """
    if config.stop.midpoint_precision:
        return None
    setpoints = config.list_setpoints()
    later_setpoints = setpoints[1:]
    # Sample groups of four consecutive points, so that the pulse changes as often as in the run.
    group_starts = range(
        0, len(later_setpoints), max(4 * len(later_setpoints) // _LATER_POINT_COUNT, 4)
    )
    sampled_setpoints = [
        setpoint for start in group_starts for setpoint in later_setpoints[start : start + 4]
    ]
    # The queue keeps its length, which decides whether the run compares a longer period.
    setpoints[1 : 1 + len(sampled_setpoints)] = sampled_setpoints
    runs = [
        _simulate_point_times(
            config, costs, setpoints, 1 + len(sampled_setpoints) * (seed < _SWEEP_COUNT), seed
        )[0]
        for seed in range(_JUNCTION_COUNT)
    ]
    total_time = fmean(times[0] for times in runs)
    if later_setpoints:
        total_time += len(later_setpoints) * fmean(
            point_time for times in runs for point_time in times[1:]
        )
    return total_time + compute_approach_time(config)


def measure_planning_time(config: Config, costs: Costs) -> float:
    """Return the seconds that this PC takes to plan one burst."""
    if config.stop.midpoint_precision:
        return 0.0
    times = []
    for seed in range(2):  # The first iteration includes the time of lazy imports.
        start_time = perf_counter()
        _, burst_count = _simulate_point_times(config, costs, config.list_setpoints()[:1], 1, seed)
        times.append((perf_counter() - start_time) / max(burst_count, 1))
    return min(times)


def compute_approach_time(config: Config) -> float:
    """Return the seconds that a sweep spends on moving its sources and on settling."""
    hardware = build_virtual_hardware(config, Junction(JunctionSettings()), Costs(0, 0, 0))
    positioner = Positioner(config, hardware)
    for setpoint in config.list_setpoints():
        positioner.set_target(setpoint)
        while positioner.activity:
            positioner.step()
    return hardware.clock.now()


def _simulate_point_times(
    config: Config, costs: Costs, setpoints: list[SweepSetpoint], point_count: int, seed: int
) -> tuple[list[float], int]:
    """Return the simulated seconds of the first `point_count` setpoints, and the burst count."""
    low, span = config.search.low, config.search.high - config.search.low
    midpoint, width = low + span * (0.3 + 0.4 * seed / _JUNCTION_COUNT), span / 8
    junction = Junction(JunctionSettings(midpoint, width, config.design.link), seed)
    # The time to move the sources is computed separately, so the loop is built without them.
    config_without_sweep = config.model_copy(update={"sweep": None})
    hardware = build_virtual_hardware(config_without_sweep, junction, costs)
    record = RunRecord(0, config_without_sweep, hardware.bench, NullJournal())
    record.pending_setpoints.extend(setpoints)
    loop = MeasuringLoop(hardware, record, Listener())
    record.config = config  # The planners need the sweep: a swept period is never changed.
    times: list[float] = []
    while loop.has_work and len(times) < point_count:
        loop.step()
        attempt = record.attempt
        if attempt and record.burst_count - attempt.first_burst >= _MAX_BURSTS_PER_POINT:
            progress = attempt.planner.progress
            times.append(progress.elapsed + (progress.time_left or 0.0))
            record.end_point()
        elif len(record.rows) > len(times):
            times.append(record.rows[-1].point.instrument_time)
    if loop.exit and loop.exit.error:
        raise loop.exit.error
    return times, record.burst_count
