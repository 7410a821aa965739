"""Fault injection: the effect of each kind of fault, and the moments at which it can occur."""

import collections
import math
from collections.abc import Callable

import numpy as np

from .circuit import Circuit
from .devices.card import Card
from .devices.counter import Counter
from .devices.instrument import Instrument
from .devices.scope import Scope
from .devices.scpi import INFINITY
from .transport.connection import ConnectionDroppedError

_REPLY_MOMENTS = ("fetch", "setting", "arm", "after_trigger")
_PRE_TRIGGER_MOMENTS = ("before_trigger", "setting", "arm")
_POST_TRIGGER_MOMENTS = ("after_trigger", "fetch")

# The moments of a burst, in order: "setting" (a level or the pulse count is sent), "arm" (INIT),
# "before_trigger", "after_trigger" and "fetch". A kind's first moment is its default.
MOMENTS = {
    "no_reply": _REPLY_MOMENTS,
    "late_reply": _REPLY_MOMENTS,
    "garbled_reply": _REPLY_MOMENTS,
    "truncated_reply": _REPLY_MOMENTS,
    "link_closed_before_trigger": _PRE_TRIGGER_MOMENTS,
    "link_closed_after_trigger": _POST_TRIGGER_MOMENTS,
    "link_reset_before_trigger": _PRE_TRIGGER_MOMENTS,
    "link_reset_after_trigger": _POST_TRIGGER_MOMENTS,
    "generator_power_cycle": _PRE_TRIGGER_MOMENTS + _POST_TRIGGER_MOMENTS,
    "counter_power_cycle": _PRE_TRIGGER_MOMENTS + _POST_TRIGGER_MOMENTS,
    "count_overflow": ("fetch",),
    "count_negative_overflow": ("fetch",),
    "count_nan": ("fetch",),
    "count_negative": ("fetch",),
    "count_too_high": ("fetch",),
}
FAULT_KINDS = tuple(MOMENTS)
"""The kinds of fault that apply to any burst."""
# "lost_start" requires ramps, and the following kinds require a scope or a card.
_RECORDER_FAULT_KINDS = ("lost_trigger", "early_ready", "short_block")
_ALL_MOMENTS = {
    **MOMENTS,
    "lost_start": ("before_trigger",),
    **dict.fromkeys(_RECORDER_FAULT_KINDS, ("arm",)),
}


class FaultInjector:
    """Selects at most one fault for each attempt at a burst, and applies it at its moment."""

    def __init__(
        self,
        rate: float,
        kinds: tuple[str, ...],
        random: np.random.Generator,
        circuit: Circuit,
        generator: Instrument,
        counter: Counter | Scope | Card,
    ) -> None:
        for kind in kinds:
            _validate_kind(kind)
        self.rate = rate
        self.applied_counts: collections.Counter[str] = collections.Counter()
        self._kinds = kinds
        self._random = random
        self._circuit, self._generator, self._counter = circuit, generator, counter
        self._queued_faults: collections.deque[tuple[str, str]] = collections.deque()
        self._pending_by_moment: dict[str, str] = {}
        self._is_armed = False
        generator.moment_hook = counter.moment_hook = self._handle_moment

    def queue_fault(self, kind: str, moment: str | None) -> None:
        _validate_kind(kind)
        if moment is not None and moment not in _ALL_MOMENTS[kind]:
            raise ValueError(
                f"fault {kind} occurs at {', '.join(_ALL_MOMENTS[kind])}, not at {moment!r}"
            )
        if moment == "setting":
            self._pending_by_moment[moment] = kind
        else:
            self._queued_faults.append((kind, moment or _ALL_MOMENTS[kind][0]))

    def _handle_moment(self, instrument: Instrument, moment: str) -> None:
        if moment == "arm" or (moment == "before_trigger" and not self._is_armed):
            self._begin_attempt()
        if moment in ("arm", "before_trigger"):
            self._is_armed = moment == "arm"
        if kind := self._pending_by_moment.pop(moment, None):
            self.applied_counts[kind] += 1
            if moment in _POST_TRIGGER_MOMENTS:
                self._circuit.latest_burst.fault = kind
            elif moment != "setting":
                self._circuit.fault = kind
            self._apply_fault(kind, instrument, moment)

    def _begin_attempt(self) -> None:
        """Select the attempt's fault. One for "setting" stays pending until the next setting."""
        self._circuit.fault = None
        if self._queued_faults:
            kind, moment = self._queued_faults.popleft()
        elif self.rate and self._random.random() < self.rate:
            kind = self._choose_option(self._kinds or self._get_default_kinds())
            moment = self._choose_option(_ALL_MOMENTS[kind])
        else:
            return
        self._pending_by_moment[moment] = kind

    def _get_default_kinds(self) -> tuple[str, ...]:
        if isinstance(self._counter, Scope | Card):
            return (
                *(kind for kind in FAULT_KINDS if not kind.startswith("count_")),
                *_RECORDER_FAULT_KINDS,
            )
        return (*FAULT_KINDS, "lost_start") if self._counter.is_timing else FAULT_KINDS

    def _apply_fault(self, kind: str, instrument: Instrument, moment: str) -> None:
        reply_faults: dict[str, Callable[[bytes], tuple[bytes, bytes]]] = {
            "no_reply": lambda reply: (b"", b""),
            "late_reply": lambda reply: (b"", reply),
            "garbled_reply": lambda reply: (self._truncate_reply(reply) + b"\xff\xa7\n", b""),
            "truncated_reply": lambda reply: (self._truncate_reply(reply) + b"\n", b""),
        }
        invalid_counts = {
            "count_overflow": INFINITY,
            "count_negative_overflow": -INFINITY,
            "count_nan": math.nan,
            "count_negative": -1,
            "count_too_high": self._circuit.latest_burst.pulses + 1,
        }
        if kind in reply_faults:
            instrument.reply_fault = reply_faults[kind]
        elif kind == "counter_power_cycle":
            self._counter.power_cycle()
        elif kind == "generator_power_cycle":
            if moment == "after_trigger":
                self._circuit.truncate_burst(fraction=self._random.random())
            self._generator.power_cycle()
        elif kind.startswith("link_"):
            raise ConnectionDroppedError(is_reset=kind.startswith("link_reset"))
        elif isinstance(self._counter, Scope | Card):
            self._counter.fault = kind
        elif kind == "lost_start":
            self._counter.loses_start = True
        elif kind in invalid_counts and (intervals := self._counter.intervals):
            if readings := intervals.readings:
                readings[self._random.integers(len(readings))] = invalid_counts[kind]
        elif kind in invalid_counts:
            self._counter.reading = invalid_counts[kind]

    def _truncate_reply(self, reply: bytes) -> bytes:
        """Return a random prefix of `reply`, without its last character and terminator."""
        return reply[: self._random.integers(len(reply) - 1)]

    def _choose_option(self, options: tuple[str, ...]) -> str:
        return options[self._random.integers(len(options))]


def _validate_kind(kind: str) -> None:
    if kind not in _ALL_MOMENTS:
        raise ValueError(f"unknown fault {kind!r}: choose from {', '.join(_ALL_MOMENTS)}")
