"""Tracks the position of a slow source, such as a gate, and moves it in limited steps.

The position is the source's present output value. Each value is written to the state file before
it is sent. A source with read-back is ramped from a new reading. A source without read-back is
ramped from the position in the state file, and is not ramped if that position is unknown.
"""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass

from jjswitch.drivers.clock import Clock
from jjswitch.drivers.errors import BenchError

from .state_file import LastStep, SourceStateFile

# A relative tolerance for rounding: as floats, 0.04 - 0.03 exceeds 0.01.
_ROUNDING_TOLERANCE = 1e-9
# A step may shrink to this fraction of the maximum to end on a rounder value.
_MIN_STEP_FRACTION = 0.8
_MIN_PROGRESS_FRACTION = 0.25  # The reading must move by this fraction of an intermediate step.
_MIN_POLL_SECONDS = 0.1  # Temperature controllers update their reading at about this interval.
# The reading must stay at the target for this fraction of the slowest step's duration. A source
# that overshoots has left the tolerance by then.
_DWELL_FRACTION = 0.2


class SourceDriver(ABC):
    """Sets and reads one kind of source. `Source` handles the limits, the steps and the waits."""

    name: str
    """The source's name in error messages."""
    can_read = True
    """If false, `read` returns the value that the last `send` reported, or None if that failed."""

    @abstractmethod
    def open(self, bench_identities: Collection[str]) -> str:
        """Connect and return the identity, changing nothing."""

    @abstractmethod
    def read(self) -> float | None:
        """Return the present value, or None if it is unknown."""

    @abstractmethod
    def send(self, value: float) -> None:
        """Send `value` to the source. This may return before the source reaches it."""

    def is_ready(self) -> bool:
        """Return whether the source has accepted the last value. This may block briefly."""
        return True

    def close(self) -> None:  # noqa: B027 - a driver need not hold anything
        """Close the connection to the instrument."""


@dataclass(frozen=True, kw_only=True)
class SlewLimits:
    """The limits on a source's movement. The fields are the config keys of the same names."""

    tolerance: float
    minimum: float = -math.inf
    maximum: float = math.inf
    max_step: float = math.inf
    step_time: float = 0.0
    arrival_time: float = 0.0
    settling_time: float = 0.0


@dataclass
class _Step:
    """A step in progress from `start` to `value`, in a ramp that ends at `target`."""

    start: float | None
    value: float
    target: float
    accepted_at: float | None = None
    """The clock time at which the source accepted `value`."""
    arrived_at: float | None = None
    """The clock time since which the reading has been at `value`."""


class Source:
    """Ramps one source within its `limits`.

    `key` names the source's table in the config, and `label` is its name in a point's `at`. No
    single wait lasts longer than `max_wait` seconds.
    """

    def __init__(
        self,
        key: str,
        driver: SourceDriver,
        limits: SlewLimits,
        clock: Clock,
        max_wait: float,
        state_file: SourceStateFile | None = None,
        label: str = "source",
    ) -> None:
        self.limits, self.label, self.is_open = limits, label, False
        self.reading: float | None = None
        """The last result of `read`."""
        self._key, self._driver, self._state_file = key, driver, state_file or SourceStateFile()
        self._clock, self._max_wait = clock, max_wait
        self._last_step: LastStep | None = None  # A copy of the state file's entry.
        self._is_sending = False
        self._accepted_at = -math.inf  # The clock time at which the last value was accepted.
        self._step: _Step | None = None
        self._max_arrival_duration = (
            0.0  # The longest arrival time of a step in this ramp, in seconds.
        )
        self._is_exact = True  # Whether every reading has equalled the value sent.

    @property
    def is_settling(self) -> bool:
        """Whether the source has reached its target, and is waiting for the settling time."""
        return bool(self._step and self._step.arrived_at is not None)

    def open(self, bench_identities: Collection[str] = ()) -> str:
        """Connect and return the identity, changing nothing."""
        self.close()
        identity, self.is_open = self._driver.open(bench_identities), True
        if not (self._driver.can_read or self._is_sending):
            self.read_within_limits()  # An unknown position rejects the run before it starts.
        return identity

    def close(self) -> None:
        self._step = None  # The source may be changed before it is reopened.
        self.is_open = False
        self._driver.close()

    def read(self) -> float | None:
        """Return the source's position, or None if it is unknown."""
        self.reading = None
        if not self._is_ready():
            return None
        last_step = self._last_step
        if self._driver.can_read:
            self.reading = self._driver.read()
            if last_step and not _is_within_distance(
                self.reading, last_step.reading, self.limits.tolerance
            ):
                self._save_step(last_step._replace(reading=self.reading))
        elif last_step and (last_step.taken_at is not None or last_step.reading == last_step.sent):
            self.reading = last_step.reading
        return self.reading

    def read_within_limits(self) -> float | None:
        """Like `read`, but raise BenchError if no step from the position would be safe."""
        position, last_step, limits = self.read(), self._last_step, self.limits
        if self._driver.can_read:
            margin = min(limits.tolerance, limits.max_step)  # One step must reach the valid range.
            if position is None or limits.minimum - margin <= position <= limits.maximum + margin:
                return position
            raise BenchError(
                f"{self._driver.name} reads {position:g}, outside {self._limits_text}. "
                "Move it back within them manually"
            )
        if limits.max_step == math.inf:  # Without a step limit, any position is safe.
            return position
        # A slow source may not have moved yet, so its reading can lag by a step plus its noise.
        max_lag = limits.max_step + (limits.tolerance if limits.arrival_time else 0.0)
        if not (last_step and _is_within_distance(last_step.sent, last_step.reading, max_lag)):
            problem = "has no read-back, and its position is unknown. Measure it"
        elif not limits.minimum <= last_step.sent <= limits.maximum:
            problem = f"was last set to {last_step.sent:g}, outside its limits. Move it manually"
        else:
            return position
        raise BenchError(
            f"{self._driver.name} {problem}, and then declare its position with `jjswitch source "
            f'CONFIG --at "{self.label}=VALUE"`. Or set {self._key}.read_python'
        )

    def has_moved_from(self, value: float) -> bool:
        """Return whether the position differs from `value` by more than the tolerance."""
        if (position := self.read()) is None:
            return not self._last_step or self._last_step.sent != value
        return abs(position - value) > self.limits.tolerance

    def step_towards(self, target: float) -> bool:
        """Take one step or wait briefly. Return whether the source has settled at `target`."""
        self._validate_value(target)
        if self._step is None and self._has_step_time_passed():
            self._step = self._take_step(target)
        step = self._step
        if not (step and self._has_step_time_passed() and self._has_arrived(step)):
            return False
        if step.value == target and not self._has_settled(step):
            return False
        self._step = None
        self._is_exact &= math.isclose(self.reading or 0.0, step.value, rel_tol=_ROUNDING_TOLERANCE)
        if step.value == target:
            self._max_arrival_duration = 0.0
        return step.value == target

    def _is_ready(self) -> bool:
        """Return whether no `send` is in progress. If none is, synchronise with the state file."""
        if not self._driver.is_ready():
            return False
        stored_step, last_step, now = self._state_file.load(), self._last_step, self._clock.now()
        if self._is_sending and last_step:
            reading = last_step.sent if self._driver.can_read else self._driver.read()
            if stored_step != last_step:  # The user set a position too, and the order is unknown.
                self._save_step(LastStep(last_step.sent, None, time.time()))
            elif reading is not None:
                self._save_step(LastStep(last_step.sent, reading, time.time()))
            self._is_sending, self._accepted_at = False, now
        elif stored_step != last_step:  # An earlier process or the user has written the state file.
            self._last_step, self._step = stored_step, None
            age = (
                time.time() - stored_step.taken_at if stored_step and stored_step.taken_at else 0.0
            )
            self._accepted_at = max(self._accepted_at, now - max(age, 0.0))
        return True

    def _has_step_time_passed(self) -> bool:
        """Wait briefly, and return whether `step_time` has passed since the last value."""
        return self._is_ready() and self._wait_until(self._accepted_at + self.limits.step_time)

    def _save_step(self, step: LastStep) -> None:
        self._state_file.save(step)
        self._last_step = step

    def _send_value(self, value: float) -> None:
        self._validate_value(value)
        previous_reading = (
            self._last_step.reading if self._last_step and self.reading is None else self.reading
        )
        self._save_step(
            LastStep(value, previous_reading)
        )  # Save first: the process may die during `send`.
        self._is_sending = True
        self._driver.send(value)

    def _take_step(self, target: float) -> _Step:
        position, last_step, limits = self.read_within_limits(), self._last_step, self.limits
        start, value = position, target
        # A lagging source may only be passing through the target towards an earlier value.
        if position == target and self._driver.can_read and not limits.arrival_time:
            return _Step(position, target, target, self._clock.now(), self._clock.now())
        if last_step and limits.max_step < math.inf and self._must_resend(last_step):
            start, value = None, last_step.sent
        elif position is not None:
            start = self._choose_step_start(position, target)
            value = self._compute_next_value(start, target)
        self._send_value(value)
        return _Step(start, value, target)

    def _must_resend(self, last_step: LastStep) -> bool:
        """Return whether the position is unknown until the last value is sent again."""
        is_confirmed = last_step.taken_at and _is_within_distance(
            last_step.sent, last_step.reading, self.limits.tolerance
        )
        return not (self._driver.can_read or is_confirmed)

    def _choose_step_start(self, position: float, target: float) -> float:
        """Return the start from which a step obeys `max_step` both as sent and as read back."""
        last_step, limits = self._last_step, self.limits
        # A source that is further than this from the last value sent was set manually.
        max_lag = limits.max_step if limits.arrival_time else limits.max_step / 4
        if last_step and _is_within_distance(last_step.sent, position, max_lag):
            return max(position, last_step.sent, key=lambda value: abs(target - value))
        return position

    def _compute_next_value(self, start: float, target: float) -> float:
        limits = self.limits
        if _is_within_distance(start, target, limits.max_step):
            return target
        # Shorten the step by the tolerance, so that the source's rounding cannot exceed `max_step`.
        needs_margin = not self._is_exact and limits.tolerance < limits.max_step / 2
        step_size = limits.max_step - limits.tolerance * needs_margin
        value = _round_step_end(start, math.copysign(step_size, target - start))
        return min(max(value, limits.minimum), limits.maximum)

    def _has_arrived(self, step: _Step) -> bool:
        """Return whether the reading has reached `step`. Raise BenchError after `arrival_time`."""
        limits = self.limits
        if step.arrived_at is not None and not limits.arrival_time:
            return True
        if step.accepted_at is None:
            step.accepted_at = self._accepted_at
        reading, now = self.read(), self._clock.now()
        if reading is None or step is not self._step:  # The state file was changed meanwhile.
            self._step = None
            return False
        if self._is_step_reached(step, reading):
            step.arrived_at = now if step.arrived_at is None else step.arrived_at
            self._max_arrival_duration = max(
                self._max_arrival_duration, step.arrived_at - step.accepted_at
            )
            return True
        step.arrived_at = None
        if (
            not limits.arrival_time
            or now - step.accepted_at > limits.step_time + limits.arrival_time
        ):
            raise BenchError(self._format_arrival_error(step))
        self._wait_until(self._compute_next_poll_time(step))
        if not self._driver.can_read:  # Only another `send` gives a new reading.
            self.read_within_limits()
            self._send_value(step.value)
        return False

    def _is_step_reached(self, step: _Step, reading: float) -> bool:
        limits, is_final_step = self.limits, step.value == step.target
        # A slow source need not finish an intermediate step once the target is within `max_step`.
        is_in_transit = limits.arrival_time and self._driver.can_read and not is_final_step
        if is_in_transit and _is_within_distance(reading, step.target, limits.max_step):
            return True
        if abs(reading - step.value) > limits.tolerance:
            return False
        if is_final_step or step.start is None:
            return True
        # Require progress, or a wide tolerance would let the ramp of a stuck source never end.
        signed_step = step.value - step.start
        return (reading - step.start) * signed_step >= _MIN_PROGRESS_FRACTION * signed_step**2

    def _has_settled(self, step: _Step) -> bool:
        """Wait briefly, and return whether the source has been at its target for long enough."""
        assert step.arrived_at is not None
        limits = self.limits
        if not limits.arrival_time:
            return self._wait_until(step.arrived_at + limits.settling_time)
        settled_at = step.arrived_at + max(
            limits.settling_time, _DWELL_FRACTION * self._max_arrival_duration
        )
        if _has_passed(settled_at, self._clock):
            return True
        self._wait_until(min(settled_at, self._compute_next_poll_time(step)))
        return False

    def _compute_next_poll_time(self, step: _Step) -> float:
        """Return the clock time of the next reading. A slow source is polled less often."""
        now, start_time = self._clock.now(), step.arrived_at or step.accepted_at or 0.0
        return now + max(_MIN_POLL_SECONDS, (now - start_time) / 20)

    def _wait_until(self, deadline: float) -> bool:
        """Sleep until `deadline`, but at most the maximum wait. Return whether it has passed."""
        if not _has_passed(deadline, self._clock):
            self._clock.sleep(min(deadline - self._clock.now(), self._max_wait))
        return _has_passed(deadline, self._clock)

    @property
    def _limits_text(self) -> str:
        return f"the limits, {self.limits.minimum:g} to {self.limits.maximum:g}"

    def _validate_value(self, value: float) -> None:
        if not self.limits.minimum <= value <= self.limits.maximum:
            raise BenchError(
                f"refused to move {self._driver.name} to {value:g}, outside {self._limits_text}"
            )

    def _format_arrival_error(self, step: _Step) -> str:
        key, limits = self._key, self.limits
        start_text = "" if step.start is None else f" from {step.start:.9g}"
        advice = f"If it moves slowly, set {key}.arrival_time"
        if limits.arrival_time:
            advice = f"{key}.arrival_time ({limits.arrival_time:g} s) has passed"
        return (
            f"{self._driver.name} does not follow: set{start_text} to {step.value:.9g}, it reads "
            f"{self.reading:.9g}. {advice}. Check its commands, range and output, and "
            f"{key}.tolerance ({limits.tolerance:.4g})"
        )


def _is_within_distance(first: float | None, second: float | None, distance: float) -> bool:
    if first is None or second is None:
        return False
    return abs(first - second) <= distance * (1 + _ROUNDING_TOLERANCE)


def _has_passed(deadline: float, clock: Clock) -> bool:
    return clock.now() >= deadline - 1e-6


def _round_step_end(start: float, signed_step: float) -> float:
    """Return the value with the fewest digits near `start + signed_step`, and not beyond it.

    A source is most likely to output a round value exactly. A tie goes to the longest step.
    """
    sign, length = math.copysign(1, signed_step), abs(signed_step)
    min_digits = -math.ceil(math.log10(length))
    for digits in range(min_digits, min_digits + 3):
        scaled_value = math.floor(
            (sign * start + length * (1 + _ROUNDING_TOLERANCE)) * 10.0**digits
        )
        value = round(scaled_value / 10.0**digits, digits)
        if value - sign * start >= _MIN_STEP_FRACTION * length * (1 - _ROUNDING_TOLERANCE):
            break
    return sign * value + 0.0  # Adding 0.0 turns -0.0 into 0.0.
