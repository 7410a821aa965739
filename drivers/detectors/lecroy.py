"""The driver for a Teledyne LeCroy oscilloscope.

In sequence mode it records one segment for each shot. A segment's length is locked to steps of 1, 2
and 5, so with a short period none may fit. The whole burst is then one continuous record.
"""

import math
import struct
import threading
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jjswitch.drivers.clock import Clock
from jjswitch.drivers.errors import BenchError, BenchFault, BurstLostError
from jjswitch.drivers.visa.connection import VisaConnection
from jjswitch.drivers.visa.identity import confirm_identity, query_identity
from jjswitch.drivers.visa.profile import Connection
from jjswitch.drivers.visa.scpi import parse_model_field, parse_number
from jjswitch.records.pulse import Pulse

from .detector import Detector, LinkFactory
from .lecroy_waveform import STAMP_SIZE, decode_waveform
from .trace_detector import MAX_SAMPLES, TraceDetector, TraceSettings, may_need_bias
from .trace_timing import MARGIN_FRACTION, Channel, Frame

MAX_SEGMENTS = 1000
"""The limit on segments in one burst. Even a model with 500 kS of memory supports 2,000."""
READY_DELAY_SECONDS = 0.005
"""Seconds to wait after the ready bit, which is set about 1 ms early."""
CALIBRATION_SECONDS = 10.0
"""Extra timeout in seconds, since arming or a change of scale may start a calibration."""
_NEW_SIGNAL_BIT, _READY_BIT = 1, 8192  # bits of INR?, which clears them
_SCALE_STEPS = [first * 10.0**power for power in range(-8, 6) for first in (1, 2, 5)]
_RECORD_SIZES = [round(first * 10.0**power) for power in range(2, 7) for first in (1, 2.5, 5)]
_MAX_WINDOW_FRACTION = 0.98  # of the period; the remainder is for re-arming
# The signal uses this many of the 4 divisions from the grid's centre to its edge.
_USED_DIVISIONS = 3.5
_BIAS_ZERO_DIVISIONS = 3.0  # from the bias channel's 0 V to the grid's centre
_MIN_GAIN = 2e-3  # volts per division
_MIN_TRANSFER_RATE = 1e5  # bytes per second
# Automation properties that affect a trace, and that keep the values set by the previous user.
_CHANNEL_PROPERTIES: dict[str, str | float] = {
    "Invert": 0,
    "AverageSweeps": 1,
    "Deskew": 0,
    "InterpolateType": "Linear",
    "EnhanceResType": "None",
    "BandwidthLimit": "Full",
}
_HORIZONTAL_PROPERTIES: dict[str, str | float] = {
    "HorOffsetOrigin": 5,  # divisions from the left edge to the trigger, at a delay of 0
    "SequenceTimeoutEnable": 0,  # A timeout would end a sequence with too few segments.
    "SmartMemory": "SetMaximumMemory",  # A fixed sample rate would override the record's size.
}


@dataclass(frozen=True, kw_only=True)
class LeCroySettings(TraceSettings):
    uses_visa = transfers_traces = True

    channel: int = 1
    bias_channel: int = 2

    @property
    def max_burst(self) -> float:
        return min(MAX_SEGMENTS, MAX_SAMPLES // (_round_up_size(self.samples or 1000) + 2))

    def get_bytes_per_shot(self, pulse: Pulse) -> int:
        size = _round_up_size(self.get_sample_count(pulse))
        return (size + 2 + STAMP_SIZE) * (1 + may_need_bias(pulse))

    def check_shape(self, pulse: Pulse) -> None:
        super().check_shape(pulse)
        if not {self.channel, self.bias_channel} <= {1, 2, 3, 4}:
            raise ValueError("counter.channel and counter.bias_channel: a LeCroy has 1 to 4")
        if self.impedance not in (50, 1e6):
            raise ValueError("counter.impedance: a LeCroy has 1 MOhm or 50 Ohm")

    def create_detector(self, create_link: LinkFactory, clock: Clock) -> Detector:
        return LeCroy(create_link("counter", self.resource, Connection()), self, clock)


class _Setting(NamedTuple):
    """A command's value, or an automation property's if the name starts with `app.`."""

    name: str
    value: str | float
    ratio_limits: tuple[float, float] | None = (1.0, 1.0)
    """Limits on read-back / `value`. None accepts any number, which the descriptor then gives."""

    @property
    def command(self) -> str:
        if not self.name.startswith("app."):
            return f"{self.name} {self.value if isinstance(self.value, str) else self._number}"
        literal = f'"{self.value}"' if isinstance(self.value, str) else self._number
        return f"VBS '{self.name} = {literal}'"

    @property
    def query(self) -> str:
        return f"VBS? 'return={self.name}'" if self.name.startswith("app.") else f"{self.name}?"

    @property
    def _number(self) -> str:
        return format(self.value, ".6G")

    def matches_reply(self, reply: str) -> bool:
        if isinstance(self.value, str):
            return reply.upper().startswith(self.value.upper())
        actual = parse_number({"FALSE": "0", "TRUE": "-1"}.get(reply.upper(), reply))
        if self.ratio_limits is None:
            return math.isfinite(actual)
        low, high = sorted(self.value * ratio for ratio in self.ratio_limits)
        return low <= actual <= high


class _Layout(NamedTuple):
    """How a burst is divided into segments."""

    segment_count: int
    window: float
    """Seconds in each segment."""

    @classmethod
    def from_burst(cls, shot_count: int, frame: Frame) -> "_Layout":
        # The trigger lies at or before the window's centre.
        window = _round_up_step(frame.before + max(frame.before, frame.after))
        if shot_count == 1 or window <= _MAX_WINDOW_FRACTION * frame.period:
            return cls(shot_count, window)
        duration = (shot_count - 1) * frame.period + frame.before + frame.after
        return cls(1, _round_up_step(1.001 * duration + 2 * MARGIN_FRACTION * frame.length))

    @property
    def max_size(self) -> int:
        return max(size for size in _RECORD_SIZES if (size + 2) * self.segment_count <= MAX_SAMPLES)


class LeCroy(TraceDetector):
    def __init__(self, link: VisaConnection, settings: TraceSettings, clock: Clock) -> None:
        super().__init__(settings)
        self.link, self.name = link, link.name
        self._clock = clock
        self._properties: list[_Setting] | None = None
        self._applied_settings: list[_Setting] = []
        self._sequence_command = ""
        self._state_bits = 0
        self._has_disabled_calibration = False
        self._link_lock = threading.Lock()

    def open(self, *, clear: bool) -> None:
        self.link.connect(clear=clear)
        # Until CHDR OFF, each reply starts with the query's name.
        reply = query_identity(
            self.link, lambda text: parse_model_field(text.removeprefix("*IDN "))
        )
        if "LECROY" not in reply.upper():
            confirm_identity(self.link, reply)
            raise BenchError(
                f"{self.link.name} is {reply!r}, not a LeCroy. Check counter.resource and "
                "counter.model"
            )
        self.identity = reply.removeprefix("*IDN ")

    def configure(self, pulse: Pulse, max_height: float) -> None:
        super().configure(pulse, max_height)
        self._applied_settings, self._sequence_command = [], ""
        with self._link_lock:
            self.link.write("CHDR OFF;*CLS")
        self._has_disabled_calibration = True
        self._send_commands("STOP", "ACAL OFF")
        if self._properties is None:
            self._properties = list(filter(self._has_property, self._build_properties()))

    def get_min_interval(self, shot_count: int, frame: Frame) -> float:
        layout = _Layout.from_burst(int(self.settings.max_burst), frame)
        return layout.window / layout.max_size

    def arm(self, shot_count: int, height: float, frame: Frame, max_interval: float) -> None:
        layout = self._layout = _Layout.from_burst(shot_count, frame)
        sample_count = float(self.settings.get_sample_count(self.pulse))
        pretrigger_time = frame.before
        if layout.segment_count < shot_count:
            sample_count *= layout.window / (frame.before + frame.after)
            pretrigger_time += MARGIN_FRACTION * frame.length
        sample_count = min(max(sample_count, layout.window / max_interval), layout.max_size)
        self._record_size = _round_up_size(sample_count)
        self._apply_settings(self._build_settings(height, frame, layout.window, pretrigger_time))
        self._set_sequence(layout.segment_count, self._record_size)
        self._send_commands("STOP", "INR?")
        self._state_bits = 0
        # Never sent twice: on older models, that would force a trigger.
        self._send_commands("TRMD SINGLE")
        if not self._wait_for_bit(_READY_BIT, CALIBRATION_SECONDS):
            raise BenchFault(f"{self.name} did not get ready for a trigger")
        self._clock.sleep(READY_DELAY_SECONDS + pretrigger_time)

    def fetch(self, shot_count: int, frame: Frame) -> tuple[Channel, Channel | None]:
        # Until this bit is set, a download returns the previous burst.
        if not self._wait_for_bit(_NEW_SIGNAL_BIT, self.link.timeout + self._layout.window):
            self.disarm()
            raise self.build_lost_trigger_error(
                f"{self.name} has recorded fewer than {shot_count} shots"
            )
        is_continuous = self._layout.segment_count < shot_count
        junction, bias = self._download_channel(self.settings.channel), None
        if frame.needs_bias or is_continuous or self.reads_bias_always or not self.bias_gain:
            bias = self._download_channel(self.settings.bias_channel)
            if not np.array_equal(bias.triggers, junction.triggers):
                raise BenchFault(f"{self.name} sent channels of different acquisitions")
        if mismatch := self._find_mismatch():
            raise BenchFault(
                f"{mismatch}, after the burst. Was it overloaded, or changed at its front panel?"
            )
        return self.split_records(junction, bias) if bias and is_continuous else (junction, bias)

    def disarm(self) -> None:
        self._send_commands("STOP")

    def close(self) -> None:
        # A call under way in another thread must fail at once, so this does not wait for the link.
        if self._has_disabled_calibration and self._link_lock.acquire(blocking=False):
            self._has_disabled_calibration = False
            try:
                with suppress(BenchError):
                    self.link.write("ACAL ON")
            finally:
                self._link_lock.release()
        self.link.close()

    def _build_properties(self) -> list[_Setting]:
        groups = {
            "Horizontal": _HORIZONTAL_PROPERTIES,
            f"C{self.settings.channel}": _CHANNEL_PROPERTIES,
            f"C{self.settings.bias_channel}": _CHANNEL_PROPERTIES,
        }
        return [
            _Setting(f"app.Acquisition.{group}.{name}", value)
            for group, properties in groups.items()
            for name, value in properties.items()
        ]

    def _has_property(self, setting: _Setting) -> bool:
        """Return whether the model has the property. If not, the query causes an error."""
        *replies, command_error, execution_error = self._query_fields(setting.query, range(2))
        has_error = int(command_error) or int(execution_error)
        return bool(replies) and not has_error and "support" not in replies[0]

    def _build_settings(
        self, height: float, frame: Frame, window: float, pretrigger_time: float
    ) -> list[_Setting]:
        settings, sign = self.settings, self.pulse.sign
        junction, bias = f"C{settings.channel}", f"C{settings.bias_channel}"
        # The gain is locked to steps, and a smaller one than requested would clip the signal.
        junction_gain = _round_up_step(max(settings.input_range / _USED_DIVISIONS, _MIN_GAIN))
        bias_gain = _round_up_step(
            max(height / (_BIAS_ZERO_DIVISIONS + _USED_DIVISIONS), _MIN_GAIN)
        )
        gain_ratios = 0.99, 2.51
        return [
            *(self._properties or ()),
            _Setting("CFMT", "DEF9,BYTE,BIN"),
            _Setting("CORD", "LO"),
            _Setting("WFSU", "SP,0,NP,0,FP,0,SN,0"),
            _Setting(f"{junction}:TRA", "ON"),
            _Setting(f"{junction}:CPL", "D50" if settings.impedance == 50 else "D1M"),
            _Setting(f"{junction}:ATTN", 1),
            _Setting(f"{junction}:VDIV", junction_gain, gain_ratios),
            _Setting(f"{junction}:OFST", 0, None),
            _Setting(f"{bias}:TRA", "ON"),
            _Setting(f"{bias}:CPL", "D1M"),  # 50 Ohm would halve the sample's bias.
            _Setting(f"{bias}:ATTN", 1),
            _Setting(f"{bias}:VDIV", bias_gain, gain_ratios),
            _Setting(f"{bias}:OFST", -sign * _BIAS_ZERO_DIVISIONS * bias_gain, (0.9, 1.1)),
            _Setting("TDIV", window / 10, (0.99, 1.01)),
            # A delay of 0 puts the trigger at the centre. Models disagree on a positive one.
            _Setting("TRDL", min(pretrigger_time - window / 2, 0.0), None),
            _Setting("TRSE", f"EDGE,SR,{bias},HT,OFF"),
            _Setting(f"{bias}:TRCP", "DC"),
            _Setting(f"{bias}:TRSL", "POS" if sign > 0 else "NEG"),
            _Setting(f"{bias}:TRLV", frame.level, (0.8, 1.2)),
        ]

    def _apply_settings(self, settings: list[_Setting]) -> None:
        """Send the changed settings. Raise BenchError if one reads back wrong on two attempts."""
        changed = [setting for setting in settings if setting not in self._applied_settings]
        self._applied_settings = settings
        if not changed:
            return
        self._send_commands(*(setting.command for setting in changed))
        if self._find_mismatch():
            self._send_commands(*(setting.command for setting in settings))
            if mismatch := self._find_mismatch():
                raise BenchError(
                    f"{mismatch}, after its set-up. Check that this model supports the value, and "
                    "that its input is not overloaded"
                )

    def _find_mismatch(self) -> str:
        """Return a description of the first setting that reads back wrong, or an empty string."""
        replies = self._send_commands(*(setting.query for setting in self._applied_settings))
        for setting, reply in zip(self._applied_settings, replies, strict=True):
            if not setting.matches_reply(reply):
                return f"{self.name} reads {setting.name} as {reply[:80]!r}, not {setting.value}"
        return ""

    def _set_sequence(self, segment_count: int, size: int) -> None:
        """Set the segments. The scope may lower `size`; its descriptor gives the true interval."""
        command = f"SEQ ON,{segment_count},{size}" if segment_count > 1 else f"SEQ OFF;MSIZ {size}"
        if command != self._sequence_command:
            (reply,) = self._send_commands(command, "SEQ?")
            mode, segments, *_ = *reply.split(","), ""
            if (1 if mode == "OFF" else parse_number(segments)) != segment_count:
                raise BenchError(
                    f"{self.name} was set to {segment_count} segments of {size} samples, but SEQ? "
                    f"gives {reply[:80]!r}. Lower counter.samples, if its memory is short"
                )
            self._sequence_command = command

    def _send_commands(self, *commands: str) -> list[str]:
        """Send the commands, and return one reply for each query. Raise BenchFault on an error."""
        message = ";".join(commands)
        *replies, command_error, execution_error = self._query_fields(message, [message.count("?")])
        if int(command_error) or int(execution_error):
            raise BenchFault(
                f"{self.name} reports CMR {command_error} and EXR {execution_error} after "
                f"{message!r}"
            )
        return replies

    def _query_fields(self, message: str, reply_counts: range | list[int]) -> list[str]:
        """Return the replies and then the two error registers, which mark the reply's end."""
        with self._link_lock:
            reply = self.link.query(f"{message};CMR?;EXR?", CALIBRATION_SECONDS)
        fields = [field.strip() for field in reply.split(";")]
        if len(fields) - 2 not in reply_counts or not all(map(str.isdigit, fields[-2:])):
            self.link.close()  # Later replies may belong to earlier queries.
            raise BenchFault(
                f"{self.name} gave a garbled or misplaced reply: {reply[:200]!r}. If this "
                'repeats, set its remote control to "LXI (VXI11)"'
            )
        return fields

    def _wait_for_bit(self, bit: int, timeout: float) -> bool:
        """Poll `INR?` until `bit` is set or `timeout` seconds pass. Return whether it is set."""
        elapsed, poll_interval = 0.0, 0.001
        while True:
            (reply,) = self._send_commands("INR?")
            self._state_bits |= int(reply) if reply.isdigit() else 0
            if self._state_bits & bit or elapsed > timeout:
                return bool(self._state_bits & bit)
            self._clock.sleep(poll_interval)
            elapsed, poll_interval = elapsed + poll_interval, min(1.5 * poll_interval, 0.05)

    def _download_channel(self, channel: int) -> Channel:
        transfer_time = (
            self._layout.segment_count * (self._record_size + STAMP_SIZE) / _MIN_TRANSFER_RATE
        )
        with self._link_lock:
            block = self.link.query_block(f"C{channel}:WF? ALL", 2 * MAX_SAMPLES, transfer_time)
        try:
            return decode_waveform(block)
        except (ValueError, struct.error) as error:
            raise BurstLostError(f"{self.name} sent a short or garbled block: {error}") from None


def _round_up_size(sample_count: float) -> int:
    """Round up to a record size of the scope, which itself would round to the nearest one."""
    return next(size for size in _RECORD_SIZES if size >= sample_count)


def _round_up_step(value: float) -> float:
    """Round up to 1, 2 or 5 times a power of ten."""
    return next(step for step in _SCALE_STEPS if step >= value * (1 - 1e-9))
