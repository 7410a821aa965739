"""Moves the sources of a sweep to each setpoint, and waits for them to settle.

A source is an instrument that sets a swept quantity, such as a gate voltage. Sources that the run
does not sweep are only read.
"""

from jjswitch.daemon.config import Config, SweepSetpoint
from jjswitch.daemon.hardware.hardware import Hardware
from jjswitch.daemon.hardware.sources import build_slew_limits
from jjswitch.drivers import BenchError

_SETTLING_MESSAGE = "waiting for the settling time"


class Positioner:
    """Call `set_target`, and then `step` until `activity` is empty."""

    def __init__(self, config: Config, hardware: Hardware) -> None:
        self._hardware, self._axes = hardware, config.axes
        self._sources = {key: hardware.sources[key] for key in self._axes if key in config.sources}
        for key, source in self._sources.items():
            source.limits = build_slew_limits(
                self._axes[key]
            )  # A job's values may set the tolerance.
        self._unswept_sources = [
            source for key, source in hardware.sources.items() if key not in self._sources
        ]
        self._missed_targets: dict[str, float] = {}
        self._setpoint: SweepSetpoint | None = None
        # The config keys of the axes whose sources have yet to move, the outer axis first.
        self._keys_to_move: list[str] = []
        # The seconds left to wait for the axes without a source. A source times its own settling.
        self._remaining_settling_time = 0.0

    @property
    def has_sources(self) -> bool:
        return bool(self._sources)

    @property
    def activity(self) -> str:
        """A description of the current step, for the user. Empty once the point may be measured."""
        if not self._keys_to_move:
            return _SETTLING_MESSAGE if self._remaining_settling_time else ""
        key = self._keys_to_move[0]
        axis, source = self._axes[key], self._sources[key]
        if source.is_settling:
            return _SETTLING_MESSAGE
        name = axis.name or f"the {axis.label}"
        should_show_reading = axis.arrival_time and source.reading is not None
        reading_text = f"; it reads {source.reading:g}" if should_show_reading else ""
        return f"ramping {name} to {self._get_target(key):g}{reading_text}"

    @property
    def readings(self) -> dict[str, float]:
        """The latest reading of every source that has one, swept or not, by axis name."""
        sources_by_name = {self._axes[key].label: source for key, source in self._sources.items()}
        sources_by_name |= {
            f"{source.label} (unswept)" if source.label in sources_by_name else source.label: source
            for source in self._unswept_sources
        }
        return {
            name: source.reading
            for name, source in sources_by_name.items()
            if source.reading is not None
        }

    def set_target(self, setpoint: SweepSetpoint) -> None:
        """Schedule the moves and waits for the axes whose values differ from the last setpoint."""
        previous_setpoint, self._setpoint = self._setpoint, setpoint
        if self._hardware.simulation:
            self._hardware.simulation.set_temperature(self._axes.values(), setpoint)
        for axis_index, (key, axis) in enumerate(self._axes.items()):
            if (
                previous_setpoint
                and previous_setpoint.indices[axis_index] == setpoint.indices[axis_index]
            ):
                continue
            if key in self._sources:
                self._keys_to_move.append(key)
            elif previous_setpoint:
                self._remaining_settling_time = max(
                    self._remaining_settling_time, axis.settling_time
                )

    def step(self) -> None:
        """Move one source by one step, or wait for part of the settling time."""
        if not self._keys_to_move:
            self._remaining_settling_time = self._hardware.wait(self._remaining_settling_time)
        elif self._sources[key := self._keys_to_move[0]].step_towards(self._get_target(key)):
            self._keys_to_move.pop(0)

    def find_missed_targets(self) -> str:
        """Schedule a move for each source that has left its target. Return those targets as text.

        The text is empty if all sources are on target.
        """
        for key, source in self._sources.items():
            if source.has_moved_from(self._get_target(key)):
                # An attribute survives if reading the next source raises an error.
                self._missed_targets[key] = self._get_target(key)
        missed_targets, self._missed_targets = self._missed_targets, {}
        self._keys_to_move = [
            key for key in self._sources if key in (*missed_targets, *self._keys_to_move)
        ]
        return " and ".join(f"{value:g}" for value in missed_targets.values())

    def read_unswept_sources(self) -> list[str]:
        """Read the unswept sources. Return an error message for each that cannot be read.

        The run does not depend on them, so a source that fails is not read again.
        """
        error_messages = []
        for source in list(self._unswept_sources):
            try:
                if not source.is_open:
                    source.open()
                if source.read() is None:
                    raise BenchError(f"{source.label} has no read-back and no stored position")
            except BenchError as error:
                error_messages.append(str(error))
                self._unswept_sources.remove(source)
        return error_messages

    def _get_target(self, key: str) -> float:
        assert self._setpoint
        return self._setpoint.at[self._axes[key].label]
