"""A generator's memory of arbitrary waveforms, and the shot shape that each one produces."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from jjswitch.sim_instruments.physics.hazard import Floats

from .instrument import Instrument
from .models import GeneratorModel
from .scpi import ScpiError

MAX_POINT_COUNT = 65_536
BUILT_IN_NAME = "EXP_RISE"


class Shape(NamedTuple):
    """One period of the output. Levels run from -1 to +1, before any inversion."""

    period: float
    resting_level: float
    peak: float
    width: float
    hold: float = 0.0
    hold_time: float = 0.0
    lead_time: float = 0.0
    """Seconds from the start of the period to the start of the shot."""
    ramp: Floats | None = None
    """A ramp's sample levels. The samples up to the peak last `width` seconds in total."""


class Waveform:
    def __init__(self, points: tuple[str, ...], full_scale: float, max_code: int) -> None:
        try:
            values = np.fromiter(map(float, points), float) / full_scale
        except ValueError:
            raise ScpiError(-104) from None
        if not np.abs(values).max() <= 1:
            raise ScpiError(-222)
        self.points: Floats = np.round(values * max_code) / max_code
        self._cached_shape: tuple[float, float, Shape] | None = None

    @cached_property
    def average(self) -> float:
        return float(self.points.mean())

    @property
    def span(self) -> float:
        return float(np.ptp(self.points)) / 2

    def get_shape(self, period: float, phase: float) -> Shape:
        if not (self._cached_shape and self._cached_shape[:2] == (period, phase)):
            self._cached_shape = period, phase, self._compute_shape(period, phase)
        return self._cached_shape[2]

    def _compute_shape(self, period: float, phase: float) -> Shape:
        points = np.roll(self.points, -int(phase % 360 / 360 * len(self.points)))
        return classify_samples(points, period)


def classify_samples(points: Floats, period: float) -> Shape:
    """Return the shape of one period: a ramp has over two levels up to its peak, a pulse fewer."""
    sample_interval, resting_level = period / len(points), float(points[0])
    start_index, peak_index = (
        int(np.argmax(points != resting_level)),
        int(np.argmax(np.abs(points - resting_level))),
    )
    peak, lead_time = float(points[peak_index]), start_index * sample_interval
    if len(np.unique(rising_points := points[start_index : peak_index + 1])) > 2:
        ramp = points[start_index : np.flatnonzero(points != resting_level)[-1] + 1]
        return Shape(
            period,
            resting_level,
            peak,
            len(rising_points) * sample_interval,
            lead_time=lead_time,
            ramp=ramp,
        )
    hold_points = points[(points != resting_level) & (points != peak)]
    hold = float(np.median(hold_points)) if len(hold_points) else resting_level
    width = int((points == peak).sum()) * sample_interval
    return Shape(
        period, resting_level, peak, width, hold, len(hold_points) * sample_interval, lead_time
    )


_BUILT_IN_WAVEFORM = Waveform(tuple(str(code / 4) for code in range(-4, 5)), 1, 4)


class WaveformMemory:
    """Registers the waveform commands. Waveforms survive `*RST`, but not a power cycle."""

    def __init__(self, generator: Instrument, model: GeneratorModel, source: str) -> None:
        self.upload_count = 0
        self._generator, self._model = generator, model
        self.clear()
        upload_header = "DATA:ARBitrary" if model.is_modern else "DATA"
        for header, scale in ((upload_header, 1), (f"{upload_header}:DAC", model.max_dac_code)):
            generator.add_command(
                source + header, partial(self._store_waveform, scale), 2, 2 * MAX_POINT_COUNT
            )
        for name, attribute in (
            ("POINts", lambda waveform: len(waveform.points)),
            ("AVERage", lambda waveform: waveform.average),
            ("PTPeak", lambda waveform: waveform.span),
        ):
            query_attribute = partial(
                lambda getter, name="": generator.format_value(getter(self._find_waveform(name))),
                attribute,
            )
            generator.add_command(
                f"{source}DATA:ATTRibute:{name}?", query_attribute, optional_count=1
            )
        if not model.is_modern:
            generator.add_setting(
                f"{source}FUNCtion:USER", "waveform", BUILT_IN_NAME, self._validate_name
            )
            return
        node = f"{source}FUNCtion:ARBitrary"
        generator.add_setting(node, "waveform", BUILT_IN_NAME, self._validate_name, '"{}"'.format)
        generator.add_number(f"{node}:SRATe", "sample_rate", 40e3, (1e-6, 250e6))
        generator.add_choice(f"{node}:FILTer", "filter", "NORMal", "STEP", "OFF")
        generator.add_command(f"{source}DATA:VOLatile:CLEar", self.clear)

    def clear(self) -> None:
        self._waveforms = {BUILT_IN_NAME: _BUILT_IN_WAVEFORM}
        self._generator.settings["waveform"] = BUILT_IN_NAME

    def get_shape(self) -> Shape:
        settings, waveform = self._generator.settings, self._find_waveform("")
        if self._model.is_modern:
            return waveform.get_shape(
                len(waveform.points) / settings["sample_rate"], settings["phase"]
            )
        return waveform.get_shape(settings["period"], settings["phase"])

    def _store_waveform(self, full_scale: float, name: str, *points: str) -> None:
        is_modern, name = self._model.is_modern, name.strip('"')
        if len(points) > MAX_POINT_COUNT:
            raise ScpiError(-223)
        if is_modern and (name in self._waveforms or len(points) < 8):
            raise ScpiError(-221)
        if not is_modern and name != "VOLATILE":
            raise ScpiError(-224)
        self._waveforms[name] = Waveform(points, full_scale, self._model.max_dac_code)
        self.upload_count += 1

    def _validate_name(self, name: str) -> str:
        if (name := name.strip('"')) not in self._waveforms:
            raise ScpiError(-224)
        return name

    def _find_waveform(self, name: str) -> Waveform:
        return self._waveforms[self._validate_name(name or self._generator.settings["waveform"])]
