"""All the instruments of a config, real or simulated. Building them contacts no instrument."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from jjswitch.daemon.config import Config
from jjswitch.design.planning.plan import MAX_BURST_SECONDS
from jjswitch.drivers import Bench, BenchError, Clock, RealClock, Source, check_pulse, open_manager
from jjswitch.records.errors import DaemonError, InputError

from .benches import build_bench
from .output import Output
from .plugin import cache_loaded_files
from .sources import build_sources
from .stop_requests import StopRequests

if TYPE_CHECKING:
    from pyvisa import ResourceManager

    from jjswitch.sim_instruments import SimulatedBench

    from .simulation import Simulation

_POLL_INTERVAL = 0.25  # Interval in real seconds for polling stop requests during a wait.


@dataclass
class Hardware:
    bench: Bench
    """The generator and detector. Read only its limits; all calls go through `output`."""
    output: Output
    clock: Clock
    speed: float = 1.0
    """The seconds that pass on `clock` in one real second."""
    sources: dict[str, Source] = field(default_factory=dict)
    """The instruments that set swept quantities, by the config key of their axis."""
    simulation: "Simulation | None" = None

    def validate_pulses(self, config: Config) -> None:
        """Raise InputError unless the bench can make every pulse of this measurement."""
        try:
            for pulse in config.list_extreme_pulses():
                check_pulse(self.bench, pulse)
        except BenchError as error:
            raise InputError(str(error)) from None

    def connect(
        self, *, with_sources: bool = True, ignore_stop_requests: bool = False
    ) -> dict[str, str]:
        """Return each instrument's identity by its role."""
        identities = self.output.connect(ignore_stop_requests=ignore_stop_requests)
        bench_identities = list(identities.values())
        for key, source in self.sources.items() if with_sources else ():
            identities["source" if key == "sweep" else "outer source"] = source.open(
                bench_identities
            )
        return identities

    def release(self, *, retry: bool = True) -> None:
        """Turn the output off, and close every instrument."""
        self.output.disable(retry=retry)
        self.close_sources()

    def close_sources(self) -> None:
        for source in self.sources.values():
            source.close()

    def close(self) -> None:
        self.output.close()
        self.close_sources()

    def wait(self, seconds: float) -> float:
        """Wait for `seconds`, but at most one poll interval. Return the seconds that remain."""
        sleep_time = min(seconds, _POLL_INTERVAL * self.speed)
        self.clock.sleep(sleep_time)
        return seconds - sleep_time


def build_simulator(config: Config, seed: int | None) -> "SimulatedBench":
    """Build the simulator. It is imported only here, so a real measurement never loads it."""
    from . import simulation

    return simulation.build_simulated_bench(config, seed)


def build_hardware(
    config: Config,
    bench: Bench | None = None,
    stop_requests: StopRequests | None = None,
    generator: object = None,
) -> Hardware:
    """Build the instruments of `config`.

    `bench` and `generator`, if given, are the objects that `bench.python` and `generator.python`
    describe.
    """
    config.validate_addresses()
    simulator = build_simulator(config, config.simulator.seed) if config.is_simulated else None
    clock: Clock = simulator.clock if simulator else RealClock()
    speed = (simulator.clock.speed or math.inf) if simulator else 1.0
    timeout = (
        config.visa.timeout if speed >= 1 else (config.visa.timeout + MAX_BURST_SECONDS) / speed
    )

    def get_resource_manager() -> "ResourceManager":
        return simulator.resource_manager() if simulator else _open_real_manager(config)

    def get_timeout(duration: float) -> float:
        return 30 * timeout + 2 * duration / min(speed, 1)

    junction = simulator.junction if simulator else None
    with cache_loaded_files():
        bench = bench or build_bench(
            config, get_resource_manager, clock, timeout, simulator, generator
        )
        sources = build_sources(
            config, get_resource_manager, clock, timeout, _POLL_INTERVAL * speed, junction
        )
    output = Output(
        bench, config.generator.max_height, get_timeout, stop_requests, is_private=bool(simulator)
    )
    simulation = None
    if simulator:
        from .simulation import Simulation

        visa_sources = {"sweep": simulator.source, "sweep.outer": simulator.outer_source}
        simulation = Simulation(simulator.junction, clock, bool(sources), visa_sources)
    return Hardware(bench, output, clock, speed, sources, simulation)


def _open_real_manager(config: Config) -> "ResourceManager":
    if config.visa.backend == "sim":
        raise InputError('visa.backend: a source beside a Python bench needs "py" or "ivi"')
    try:
        return open_manager(config.visa.backend)
    except BenchError as error:
        raise DaemonError(f"visa.backend: {error}") from None
