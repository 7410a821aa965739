"""A LeCroy X-Stream in sequence mode, with the junction on one channel and the bias on another."""

import math
import re
import struct
import time
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jjswitch.sim_instruments.circuit import Circuit, Shots
from jjswitch.sim_instruments.physics.hazard import Floats
from jjswitch.sim_instruments.physics.readout import BIAS_NOISE, sample_bias, sample_junction
from jjswitch.sim_instruments.settings import RecorderSettings

from . import scpi
from .instrument import Instrument, raise_if_busy
from .scpi import Command, ScpiError

IDENTITY = "LECROY,WR8104,SIM0000002,9.2.0"
NEW_SIGNAL_BIT, READY_BIT = 1, 8192
RECORD_SIZES = [
    50,
    *(round(mantissa * 10**power) for power in range(2, 7) for mantissa in (1, 2.5, 5)),
]
TIME_BASES = [mantissa * 10.0**power for power in range(-9, 3) for mantissa in (1, 2, 5)]
GAINS = [mantissa * 10.0**power for power in range(-3, 2) for mantissa in (1, 2, 5)]
MAX_SEGMENTS, MAX_SAMPLE_RATE, REARM_TIME = 2000, 1e10, 1e-6
CHANNELS = ("C1", "C2", "C3", "C4")
_CHANNEL_PROPERTIES: dict[str, float | str] = {
    "INVERT": 0,
    "AVERAGESWEEPS": 1,
    "DESKEW": 0,
    "INTERPOLATETYPE": "LINEAR",
    "ENHANCERESTYPE": "NONE",
    "BANDWIDTHLIMIT": "FULL",
    "VERSCALEVARIABLE": 0,
}
_DEFAULT_PROPERTIES: dict[str, float | str] = {
    "HORIZONTAL.HOROFFSETORIGIN": 5,
    "HORIZONTAL.SEQUENCETIMEOUTENABLE": -1,
    **{
        f"{channel}.{name}": value
        for channel in CHANNELS
        for name, value in _CHANNEL_PROPERTIES.items()
    },
}
_AUTOMATION_PATTERN = re.compile(r"'(?:RETURN *= *)?APP\.ACQUISITION\.([\w.]+)(?: *= *(.+))?'")


class _Acquisition(NamedTuple):
    shots: Shots
    trigger_times: Floats
    """The trigger time of each segment, in seconds from the start of the first shot."""
    phases: Floats
    """The phase of the free-running sample clock at each trigger, in samples."""


class Scope(Instrument):
    def __init__(
        self, recorder: RecorderSettings, circuit: Circuit, random: np.random.Generator
    ) -> None:
        super().__init__(IDENTITY)
        self.readout = recorder.readout
        self.ready_lead = 1e-3
        """Seconds by which the ready bit precedes readiness for a trigger."""
        self.max_code = 127
        """The 8-bit code at the grid's upper edge. A WavePro HD has 89."""
        self.memory_size = 10_000_000
        """Samples for each channel, shared among the segments."""
        self.properties = dict(_DEFAULT_PROPERTIES)
        """The automation properties below `app.Acquisition`, in upper case. True is -1."""
        self.fault: str | None = None
        """The fault injected into the current acquisition."""
        self._circuit, self._random = circuit, random
        self._recorder = recorder
        self._command_error = self._state = 0
        self._is_armed = self._has_reported_ready = False
        self._ready_time = self._real_ready_time = self._transfer_end_time = 0.0
        self._pending: _Acquisition | None = None
        self._completed: _Acquisition | None = None
        self._block: str | None = None
        circuit.listeners.append(self._record_shots)
        circuit.draws_each_pulse = True
        self._add_commands()

    def execute(self, command: Command) -> str | None:
        path, _, name = command.header.rpartition(":")
        # A channel prefix persists through a message, but applies only to channel commands.
        is_channel_command = name.rstrip("?") in ("TRA", "CPL", "ATTN", "VDIV", "OFST", "WF")
        if is_channel_command or name.rstrip("?") in ("TRLV", "TRSL", "TRCP"):
            name = f"{path[-2:]}:{name}"
        response = super().execute(Command(name, command.parameters))
        if response is None or self.settings["header"] == "OFF":
            return response
        return f"{name.rstrip('?')} {response}"

    def queue_error(self, code: int, detail: str = "") -> None:
        """Set the command error register. There is no queue, and clipping is not an error."""
        if code != -222:
            self._command_error = 1 if code == -113 else 5

    def reset(self) -> None:
        super().reset()
        self._is_armed, self._pending, self._completed, self._state = False, None, None, 0
        self.properties = dict(_DEFAULT_PROPERTIES)

    def _add_commands(self) -> None:
        self.add_choice("CHDR", "header", "SHORT", "LONG", "OFF")
        self.add_choice("CORD", "order", "HI", "LO")
        self.add_choice("ACAL", "calibration", "ON", "OFF")
        self.add_number("TDIV", "time_base", 5e-8, (1e-9, 500), self._set_time_base)
        self.add_number("TRDL", "delay", 0.0, (-1e4, 0))
        self.add_number(
            "MSIZ", "points", 100_000, (RECORD_SIZES[0], RECORD_SIZES[-1]), self._set_points
        )
        list_defaults = {
            "CFMT": "DEF9,WORD,BIN",
            "TRSE": "EDGE,SR,C1,HT,OFF",
            "WFSU": "SP,0,NP,0,FP,0,SN,0",
        }
        for header, default in list_defaults.items():
            self.add_setting(header, header, default, str)
            self.add_command(
                header, partial(self._set_list, header), required_count=default.count(",") + 1
            )
        self.add_setting("SEQ", "segments", 1, int)
        self.add_command("SEQ", self._set_sequence, required_count=1, optional_count=2)
        self.add_command("SEQ?", self._get_sequence)
        for channel in CHANNELS:
            self.add_choice(f"{channel}:TRA", f"{channel} trace", "OFF", "ON")
            self.add_choice(f"{channel}:CPL", f"{channel} coupling", "A1M", "D1M", "D50", "GND")
            self.add_choice(f"{channel}:TRCP", f"{channel} trigger coupling", "DC", "AC")
            self.add_choice(f"{channel}:TRSL", f"{channel} slope", "POS", "NEG")
            self.add_number(f"{channel}:ATTN", f"{channel} probe", 1, (1, 10_000))
            set_gain = partial(self._set_gain, channel)
            self.add_number(f"{channel}:VDIV", f"{channel} scale", 0.05, (2e-3, 10), set_gain)
            self.add_number(f"{channel}:OFST", f"{channel} offset", 0.0, (-40, 40))
            self.add_number(f"{channel}:TRLV", f"{channel} level", 0.0, (-40, 40))
            self.add_command(
                f"{channel}:WF?", partial(self._get_waveform, channel), optional_count=1
            )
        self.add_command("VBS", self._set_property, required_count=1)
        self.add_command("VBS?", self._get_property, required_count=1)
        self.add_command("STOP", self._stop_acquisition)
        self.add_command("TRMD", self._set_mode, required_count=1)
        self.add_command("INR?", self._pop_state)
        self.add_command("CMR?", self._pop_command_error)
        self.add_command("EXR?", lambda: "0")

    def _set_list(self, name: str, *values: str) -> None:
        self.settings[name] = ",".join(values)

    def _set_property(self, statement: str) -> None:
        match = _AUTOMATION_PATTERN.fullmatch(statement)
        if not (match and match[2] and match[1] in self.properties):
            raise ScpiError(-224)
        text = {"TRUE": "-1", "FALSE": "0"}.get(match[2], match[2])
        self.properties[match[1]] = text.strip('"') if '"' in text else scpi.parse_number(text)

    def _get_property(self, statement: str) -> str:
        match = _AUTOMATION_PATTERN.fullmatch(statement)
        value = self.properties.get(match[1]) if match else None
        if value is None:
            return "Object doesn't support this property or method"
        return value.capitalize() if isinstance(value, str) else f"{value:g}"

    def _set_gain(self, channel: str, gain: float) -> None:
        """The gain is locked to steps of 1, 2 and 5 unless `VerScaleVariable` is on."""
        if not self.properties[f"{channel}.VERSCALEVARIABLE"]:
            gain = min(GAINS, key=lambda step: abs(math.log(step / gain)))
        self.settings[f"{channel} scale"] = gain

    def _set_time_base(self, seconds: float) -> None:
        self.settings["time_base"] = min(
            TIME_BASES, key=lambda time_base: abs(math.log(time_base / seconds))
        )

    def _set_points(self, points: float) -> None:
        sizes = [
            size for size in RECORD_SIZES if size * self.settings["segments"] <= self.memory_size
        ]
        self.settings["points"] = min(sizes, key=lambda size: abs(size - points))

    def _set_sequence(self, mode: str, segments: str = "2", points: str = "") -> None:
        count = min(max(round(scpi.parse_number(segments)), 2), MAX_SEGMENTS)
        self.settings["segments"] = count if scpi.parse_boolean(mode) else 1
        if points:
            self._set_points(scpi.parse_number(points))

    def _get_sequence(self) -> str:
        segments, points = self.settings["segments"], self.settings["points"]
        return f"{'ON' if segments > 1 else 'OFF'},{max(segments, 2)},{points:.1E}"

    def _pop_command_error(self) -> str:
        error, self._command_error = self._command_error, 0
        return str(error)

    # Acquiring

    def _stop_acquisition(self) -> None:
        self._is_armed = False

    def _set_mode(self, mode: str) -> None:
        if scpi.parse_choice(mode, "SINGLE", "STOP", "AUTO", "NORM") != "SINGLE":
            return self._stop_acquisition()
        self.fault = None
        self.moment_hook(self, "arm")
        clock = self._circuit.clock
        self._real_ready_time = max(
            clock.advance_by(self._recorder.arming_time), time.perf_counter()
        )
        self._ready_time = clock.now()
        self._is_armed, self._has_reported_ready, self._pending, self._block = (
            True,
            False,
            None,
            None,
        )

    def _pop_state(self) -> str:
        if self._is_armed and not self._has_reported_ready:
            raise_if_busy(self._real_ready_time)
            self._state, self._has_reported_ready = self._state | READY_BIT, True
        if self._is_armed and self._pending and self._is_complete(self._pending):
            self._state, self._is_armed = self._state | NEW_SIGNAL_BIT, False
            self._completed = self._pending
        state, self._state = self._state, 0
        return str(state)

    def _is_complete(self, acquisition: _Acquisition) -> bool:
        if len(acquisition.trigger_times) < self.settings["segments"]:
            return False
        shots, clock = acquisition.shots, self._circuit.clock
        end_time = (
            shots.starts[0]
            + acquisition.trigger_times[-1]
            + self._first_sample_time
            + self._window_duration
        )
        if clock.shortens_bursts:
            return bool(end_time <= max(clock.now(), self._circuit.get_fired_time()))
        return bool(min(end_time, shots.starts[-1]) <= self._circuit.get_fired_time())

    def _record_shots(self, shots: Shots) -> None:
        """Compute which shots trigger a segment, and when."""
        settings, random = self.settings, self._random
        bias_channel = f"C{self._recorder.bias_channel}"
        sign = 1 if settings[f"{bias_channel} slope"] == "POS" else -1
        level, bias = (
            sign * settings[f"{bias_channel} level"],
            sign * self._get_sign(bias_channel) * shots.volts,
        )
        is_wired = settings["TRSE"].startswith(f"EDGE,SR,{bias_channel}")
        if not (self._is_armed and is_wired and bias[0] < level < bias.max()) or self._pending:
            return
        ready_delay = self.ready_lead + (self.fault == "early_ready") * random.uniform(0, 0.03)
        if not self._circuit.clock.shortens_bursts:  # The clock omits a TCP client's waits.
            ready_delay -= time.perf_counter() - self._real_ready_time
        shot_indices = np.flatnonzero(shots.starts >= self._ready_time + ready_delay)
        dead_time = (
            max(self._first_sample_time + self._window_duration, self._window_duration) + REARM_TIME
        )
        shot_indices = shot_indices[:: math.ceil(dead_time / shots.burst.period)]
        if self.fault == "lost_trigger" and len(shot_indices):
            shot_indices = np.delete(shot_indices, random.integers(len(shot_indices)))
        # The noise on the bias moves each trigger.
        rising = slice(0, int(bias.argmax()) + 1)
        levels = np.clip(level + random.normal(0, BIAS_NOISE, len(shot_indices)), 0, bias.max())
        triggers = np.interp(levels, np.maximum.accumulate(bias[rising]), shots.times[rising])
        if self.fault == "lost_trigger" and len(shot_indices) and random.random() < 0.5:
            # A glitch triggers the last segment, which only its timestamp reveals.
            shot_indices = np.append(shot_indices, shot_indices[-1])
            triggers = np.append(triggers, triggers[-1] + shots.burst.period * random.uniform(2, 3))
        trigger_times = (shot_indices * shots.burst.period + triggers)[: settings["segments"]]
        self._pending = _Acquisition(shots, trigger_times, random.random(len(trigger_times)))

    def _get_sign(self, channel: str) -> int:
        return -1 if self.properties[f"{channel}.INVERT"] else 1

    @property
    def _window_duration(self) -> float:
        return float(10 * self.settings["time_base"])

    @property
    def _first_sample_time(self) -> float:
        """A delay of 0 puts the trigger `HorOffsetOrigin` divisions from the left edge."""
        origin = float(self.properties["HORIZONTAL.HOROFFSETORIGIN"])
        return float(-self.settings["delay"] - self._window_duration * origin / 10)

    # Waveform transfer

    def _get_waveform(self, channel: str, part: str = "ALL") -> str:
        """Return the last completed acquisition, which may be that of an earlier burst."""
        if self._block is None:
            if part != "ALL" or not self._completed:
                raise ScpiError(-224)
            self.moment_hook(self, "fetch")
            block = self._encode_waveform(channel, self._completed)
            length = len(block)
            if self.fault == "short_block":  # The header has the full or the truncated length.
                block = block[: self._random.integers(length)]
                length = len(block) if self._random.random() < 0.5 else length
            self._block = f"ALL,#9{length:09d}{block.decode('latin-1')}"
            self._transfer_end_time = self._circuit.clock.advance_by(
                len(block) / self._recorder.transfer_rate
            )
        raise_if_busy(self._transfer_end_time)
        reply, self._block = self._block, None
        return reply

    def _sample_input(self, channel: str, shots: Shots, times: Floats, code_size: float) -> Floats:
        """Return the channel's volts after its deskew, filters, coupling and inversion."""
        properties, volts = self.properties, np.zeros(times.shape)
        times -= float(properties[f"{channel}.DESKEW"])
        if channel == f"C{self._recorder.junction_channel}":
            delay, readout = self._circuit.junction.settings.detection_delay, self.readout
            if properties[f"{channel}.BANDWIDTHLIMIT"] == "20MHZ":
                readout = replace(readout, rise_time=math.hypot(readout.rise_time, 0.35 / 20e6))
            volts = sample_junction(readout, shots, times, delay, self._random)
        elif channel == f"C{self._recorder.bias_channel}":
            volts = sample_bias(shots, times, self._random, max(BIAS_NOISE, 0.4 * code_size))
        if (bits := str(properties.get(f"{channel}.ENHANCERESTYPE", "NONE"))) != "NONE":
            from scipy.ndimage import uniform_filter1d

            volts = uniform_filter1d(volts, round(4 ** float(bits.removesuffix("BITS"))))
        if (sweep_count := float(properties[f"{channel}.AVERAGESWEEPS"])) > 1:
            for index in range(1, len(volts)):  # A continuous average, over the segments.
                volts[index] += (volts[index - 1] - volts[index]) * (1 - 1 / sweep_count)
        if (coupling := self.settings[f"{channel} coupling"]) in ("A1M", "GND"):
            volts = (volts - volts.mean()) * (coupling == "A1M")
        return volts * self._get_sign(channel)

    def _encode_waveform(self, channel: str, acquisition: _Acquisition) -> bytes:
        settings, (shots, triggers, phases) = self.settings, acquisition
        points = min(settings["points"], round(self._window_duration * MAX_SAMPLE_RATE))
        if self.properties[f"{channel}.INTERPOLATETYPE"] == "SINXX":
            points *= 10
        interval = self._window_duration / points
        # A record has a sample beyond each end of the screen.
        first_times = self._first_sample_time - phases * interval
        times = (triggers + first_times)[:, None] + interval * np.arange(points + 2)
        gain = 4 * settings[f"{channel} scale"] / self.max_code
        offset, code_limits = settings[f"{channel} offset"], (self.max_code, -self.max_code - 1)
        volts = self._sample_input(channel, shots, times, gain)

        order, is_word = "<" if settings["order"] == "LO" else ">", "WORD" in settings["CFMT"]
        codes = np.clip(np.rint((volts + offset) / gain), code_limits[1], code_limits[0])
        data = (codes * 256).astype(f"{order}i2") if is_word else codes.astype(np.int8)
        timestamp_columns = np.column_stack([triggers - triggers[0], first_times])
        timestamps = timestamp_columns.astype(f"{order}f8").tobytes()
        timestamps = timestamps if settings["segments"] > 1 else b""
        descriptor = bytearray(b"WAVEDESC".ljust(16, b"\0") + b"LECROY_2_3".ljust(330, b"\0"))
        for byte_offset, layout, values in (
            (32, "hhi", (is_word, order == "<", len(descriptor))),
            (48, "i", (len(timestamps),)),
            (60, "i", (data.nbytes,)),
            (116, "i", (data.size,)),
            (144, "i", (len(triggers),)),
            (156, "ff", (gain / 256**is_word, offset)),
            (164, "ff", [code * 256**is_word for code in code_limits]),
            (174, "h", (settings["segments"],)),
            (176, "fd", (interval, first_times[0])),
        ):
            struct.pack_into(order + layout, descriptor, byte_offset, *values)
        return b"".join([descriptor, timestamps, data.tobytes()])
