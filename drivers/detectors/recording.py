"""The detector for a generator that records the junction itself, with one sample for each output.

A sample is assumed to lie in the middle of the time for which its output level lasts.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jjswitch.drivers.errors import BenchError, BurstLostError
from jjswitch.drivers.waveform import Waveform

from .trace_detector import TraceDetector, TraceSettings
from .trace_timing import Channel, Frame, split_record

_OVERLOAD_VALUE = 1e30  # Instruments report an out-of-range sample as 9.9E37.


@dataclass(frozen=True, kw_only=True)
class RecordingSettings(TraceSettings):
    """The [counter] table of a config that names no detector. The generator creates it."""

    is_built_in = False

    channel: int = 0
    bias_channel: int = 1

    @property
    def input_range(self) -> float:
        return self.range or _OVERLOAD_VALUE


class RecordingDetector(TraceDetector):
    def __init__(self, settings: RecordingSettings, generator_name: str) -> None:
        super().__init__(settings)
        self.name = self.identity = generator_name
        self.min_interval = math.inf
        """The shortest sample interval in seconds that the generator can use for these shots."""
        self._recording: Any = None
        self._waveform: Waveform | None = None

    def set_recording(self, recording: Any, waveform: Waveform) -> None:
        """Receive the result of `run_burst`, which has played `waveform`."""
        self._recording, self._waveform = recording, waveform

    def get_min_interval(self, shot_count: int, frame: Frame) -> float:
        return self.min_interval

    def arm(self, shot_count: int, height: float, frame: Frame, max_interval: float) -> None:
        self._requested_interval = math.inf  # The next waveform follows `required_interval`.
        self._recording = None

    def fetch(self, shot_count: int, frame: Frame) -> tuple[Channel, Channel | None]:
        waveform, recording, self._recording = self._waveform, self._recording, None
        assert waveform
        voltage, *other_records = self._split_recording(recording, shot_count, waveform.points)
        self.records_bias = bool(other_records)
        interval = waveform.sample_interval
        starts = waveform.start_index * interval + waveform.period * np.arange(shot_count)
        # With a short period, the margins of the first and the last shot exceed the recording.
        padding = math.ceil(max(frame.before, frame.after) / interval) + 4

        def split_shots(volts: NDArray[Any], limit: float) -> Channel:
            padded_volts = np.pad(volts, padding, "median", stat_length=4)[None]
            first_times = np.array([(0.5 - padding) * interval])
            record = Channel(padded_volts, (-limit, limit), interval, first_times, np.zeros(1))
            return split_record(record, starts + frame.lead, frame)

        bias = split_shots(other_records[0], _OVERLOAD_VALUE) if other_records else None
        return split_shots(voltage, self.settings.input_range), bias

    def disarm(self) -> None:
        pass

    def _split_recording(self, recording: Any, shot_count: int, points: int) -> list[NDArray[Any]]:
        """Return the voltage and, if there is one, the bias. Each is one flat array."""
        if recording is None:
            raise BenchError(
                f"run_burst of {self.name} returned None, and the config names no detector. Return "
                "the junction's voltage, or set counter.model"
            )
        shapes = {(shot_count * points,), (shot_count, points)}
        is_pair = isinstance(recording, tuple | list | np.ndarray) and np.ndim(recording[:1]) > 1
        try:
            is_pair = is_pair and len(recording) == 2 and np.shape(recording[0]) in shapes
            records = [
                np.ma.filled(np.asanyarray(record, dtype=np.float32), np.nan)
                for record in (recording if is_pair else [recording])
            ]
        except (TypeError, ValueError) as error:
            raise BurstLostError(f"run_burst returned no array of numbers: {error}") from None
        for record in records:
            if record.shape not in shapes:
                raise BurstLostError(
                    f"run_burst of {self.name} returned an array of shape {record.shape} for "
                    f"{shot_count} cycles of {points} samples. It must return one sample for each "
                    "one generated, or the pair (voltage, bias) of such arrays"
                )
        return [record.reshape(-1) for record in records]
