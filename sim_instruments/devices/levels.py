"""The part of a generator that sets its levels: rounding, limits, the load and the range."""

import math
from functools import partial

from jjswitch.sim_instruments.clock import Clock

from . import scpi
from .instrument import Instrument, Limits
from .models import GeneratorModel
from .scpi import ScpiError

SOURCE_IMPEDANCE_OHMS = 50.0
MAX_LEVEL_VOLTS = 10.0


class LevelControl(Instrument):
    """`settings` holds the displayed levels. The real voltages are those times `gain`."""

    def __init__(
        self, model: GeneratorModel, clock: Clock, setting_time: float, channel: int
    ) -> None:
        super().__init__(model.identity)
        self.model = model
        self.level_step = model.level_step
        """The finest step of a level in volts. Tests may increase it."""
        self.clip_level = MAX_LEVEL_VOLTS
        """The largest real level in volts. Tests may lower it."""
        self.fine_range = math.inf
        """The largest ratio of a held range's maximum to the amplitude: 3.16 is 10 dB."""
        self._clock, self._setting_time = clock, setting_time
        self._settled_at = 0.0
        self._is_autorange_once = False
        self._channel = ("[1]" if channel == 1 else "2") if model.is_modern else ""
        self._source = f"[SOURce{self._channel}:]" if channel == 1 else "SOURce2:"
        output = f"OUTPut{self._channel}"
        self.add_boolean(f"{output}[:STATe]", "output", False)
        self.add_choice(f"{output}:POLarity", "polarity", "NORMal", "INVerted")
        self.add_number(
            f"{output}:LOAD", "load", 50.0, (1, 1e4), self._set_load, allows_infinity=True
        )
        self._add_level_commands()
        self._range = self._compute_required_range()

    @property
    def gain(self) -> float:
        """Real volts per displayed volt. The junction is a high impedance at any load setting."""
        return 1 + SOURCE_IMPEDANCE_OHMS / float(self.settings["load"])

    def compute_voltage(self, level: float) -> float:
        """Return the real voltage of `level`, from -1 to +1. Inversion mirrors the level."""
        settings = self.settings
        fraction = (1 + (level if settings["polarity"] == "NORM" else -level)) / 2
        return float(settings["low"] * (1 - fraction) + settings["high"] * fraction) * self.gain

    def switch_range(self) -> bool:
        """Set the attenuators for the current settings, and return whether they moved."""
        required_range, previous_range = self._compute_required_range(), self._range
        if required_range > previous_range or self.settings["autorange"] or self._is_autorange_once:
            self._range = required_range
        self._is_autorange_once = False
        return self._range != previous_range

    def _set_load(self, load: float) -> None:
        if self.settings.get("limited"):
            raise ScpiError(-221)
        old_gain = self.gain
        self.settings["load"] = load
        for name in ("high", "low", "high_limit", "low_limit"):
            if name in self.settings:
                self.settings[name] *= old_gain / self.gain

    def _compute_required_range(self) -> int:
        """Return the attenuator range for the amplitude, in steps of 10 dB from full scale."""
        amplitude = (self.settings["high"] - self.settings["low"]) * self.gain
        return math.ceil(2 * math.log10(amplitude / (2 * MAX_LEVEL_VOLTS)))

    def _add_level_commands(self) -> None:
        voltage_node, settings = f"{self._source}VOLTage", self.settings
        for name, default in (("high", 0.05), ("low", -0.05)):
            limits, setter = partial(self._get_level_limits, name), partial(self._set_level, name)
            self.add_number(f"{voltage_node}:{name.upper()}", name, default, limits, setter)
            if self.model.is_modern:
                header = f"{voltage_node}:LIMit:{name.upper()}"
                self.add_number(header, f"{name}_limit", 100 * default, self._get_output_limits)
        if self.model.is_modern:
            self.add_boolean(f"{voltage_node}:LIMit:STATe", "limited", False)

        def get_amplitude() -> float:
            return float(settings["high"] - settings["low"])

        def get_offset() -> float:
            return float(settings["high"] + settings["low"]) / 2

        def set_amplitude_and_offset(new_amplitude: float, new_offset: float) -> None:
            new_amplitude = max(self._round_level(new_amplitude), self._get_min_amplitude())
            new_offset = self._round_level(new_offset)
            self._apply_levels(new_offset - new_amplitude / 2, new_offset + new_amplitude / 2)

        self.add_number(
            voltage_node,
            "amplitude",
            0.1,
            lambda: (
                self._get_min_amplitude(),
                2 * (self._get_output_limits()[1] - abs(get_offset())),
            ),
            lambda value: set_amplitude_and_offset(value, get_offset()),
            get_amplitude,
        )
        self.add_number(
            f"{voltage_node}:OFFSet",
            "offset",
            0.0,
            lambda: (
                self._get_output_limits()[0] + get_amplitude() / 2,
                self._get_output_limits()[1] - get_amplitude() / 2,
            ),
            lambda value: set_amplitude_and_offset(get_amplitude(), value),
            get_offset,
        )
        self.add_boolean(f"{voltage_node}:RANGe:AUTO", "autorange", True)
        self.add_command(f"{voltage_node}:RANGe:AUTO", self._set_autorange, required_count=1)

    def _set_autorange(self, text: str) -> None:
        self._is_autorange_once = text == "ONCE"
        self.settings["autorange"] = not self._is_autorange_once and scpi.parse_boolean(text)

    def _get_output_limits(self) -> Limits:
        return -self.clip_level / self.gain, self.clip_level / self.gain

    def _get_min_amplitude(self) -> float:
        min_amplitude = self.model.min_amplitude
        if not self.settings["autorange"]:
            min_amplitude = max(
                min_amplitude, 2 * MAX_LEVEL_VOLTS * 10 ** (self._range / 2) / self.fine_range
            )
        return min_amplitude / self.gain

    def _get_level_limits(self, name: str) -> Limits:
        """Return the limits of level `name`, which leave space for the minimum amplitude."""
        (bottom, top), min_amplitude = self._get_output_limits(), self._get_min_amplitude()
        return (bottom + min_amplitude, top) if name == "high" else (bottom, top - min_amplitude)

    def _set_level(self, name: str, level: float) -> None:
        settings = self.settings
        if settings["output"]:
            self.moment_hook(self, "setting")
        level = self._round_level(level)
        if settings.get("limited"):
            level = self.clip_value(level, settings["low_limit"], settings["high_limit"])
        other_level = settings["low" if name == "high" else "high"]
        min_difference = self._get_min_amplitude() * (1 if name == "high" else -1)
        amplitude_ratio = (level - other_level) / min_difference
        if amplitude_ratio <= 0 and self.model.has_coupled_levels:
            other_level = level - min_difference
            self.queue_error(-221, "the other level was moved")
        elif amplitude_ratio < 1 - 1e-9:
            level = other_level + min_difference
            self.queue_error(-222, "value clipped to the minimum amplitude")
        self._apply_levels(min(level, other_level), max(level, other_level))

    def _round_level(self, level: float) -> float:
        fourth_digit = 10.0 ** (math.floor(math.log10(abs(level) or 1e-9)) - 3)
        step = max(self.level_step, fourth_digit)
        return round(round(level / step) * step, 12)

    def _apply_levels(self, low: float, high: float) -> None:
        name, peak = ("high", high) if self.settings["polarity"] == "NORM" else ("low", low)
        if not math.isclose(peak, self.settings[name]):
            self.timer.synchronise_clock()
            self._settled_at = self._clock.advance_by(self._setting_time, self._settled_at)
        self.settings.update(low=low, high=high)
