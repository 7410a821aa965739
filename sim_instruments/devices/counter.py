"""The 531xx and 532xx counters in continuous totalize mode. The 532xx also times intervals."""

import math

import numpy as np

from jjswitch.sim_instruments.circuit import Circuit, Shots

from . import scpi
from .instrument import Instrument, InstrumentBusyError
from .intervals import IntervalSeries
from .scpi import INFINITY, NOT_A_NUMBER, ScpiError

MEASURING_BIT = 16
THRESHOLD_LIMITS = (-5.125, 5.125)
HYSTERESIS_VOLTS = 0.02
"""The width in volts of the band around a threshold. A signal must cross all of it."""


class Counter(Instrument):
    """The base class of both families. The junction is wired to the input that is configured."""

    threshold_step: float

    def __init__(self, identity: str, circuit: Circuit, random: np.random.Generator) -> None:
        super().__init__(identity)
        self.reading: float | None = None
        """The completed count, which is retained until the next count starts."""
        self.amplifier_sign = 0
        """-1 for an inverting amplifier. With 0, either threshold sign detects every switch."""
        self.gate_delay = 0.0
        """Seconds on the bench's clock from the reported start of a count to its real start."""
        self.intervals: IntervalSeries | None = None
        """The latest series of time intervals."""
        self.is_timing = False
        """Whether the counter is configured to take one reading for each ramp."""
        self.loses_start = False
        """If True, the counter misses one start edge in the next burst of ramps."""
        self._circuit = circuit
        self._start_time = 0.0
        self._random = random
        self._edges_at_start: int | None = None
        self._previous_burst = circuit.latest_burst
        self._is_totalizing = False
        self._input_number = 1
        self.add_command(
            "CONFigure[:SCALar]:TOTalize:CONTinuous", self._configure_totalize, optional_count=1
        )
        self.add_command("CONFigure?", self._query_function)
        self.add_command("INITiate[:IMMediate]", self._initiate_measurement)
        self.add_command("ABORt", self._abort_measurement)
        self.add_command("FETCh?", self._fetch_reading)
        self.add_command("READ?", self._handle_read_query)
        self.add_command(
            "STATus:OPERation:CONDition?", lambda: f"{MEASURING_BIT * self.is_counting:+d}"
        )
        self.add_command("STATus:PRESet", lambda: None)
        for input_number, suffix in ((1, "[1]"), (2, "2")):
            self.add_choice(f"INPut{suffix}:COUPling", f"coupling{input_number}", "AC", "DC")
            self.add_number(f"INPut{suffix}:IMPedance", f"impedance{input_number}", 1e6, (50, 1e6))
            self.add_boolean(
                f"INPut{suffix}:FILTer[:LPASs][:STATe]", f"filter{input_number}", False
            )
            self._add_input_commands(input_number, suffix)

    @property
    def is_counting(self) -> bool:
        return self._edges_at_start is not None

    def get_completion_time(self) -> float:
        return math.inf if self.is_counting else 0.0

    def reset(self) -> None:
        super().reset()
        self._is_totalizing, self._input_number = False, 1
        self.is_timing, self.intervals = False, None
        self._edges_at_start = self.reading = None

    def _add_input_commands(self, input_number: int, suffix: str) -> None:
        raise NotImplementedError

    def _handle_missing_reading(self) -> str:
        """Handle `FETC?` during a count, or when there is no reading."""
        raise NotImplementedError

    def _add_threshold(self, node: str, input_number: int) -> None:
        def set_level(level: float) -> None:
            step = self.threshold_step
            self.settings[f"level{input_number}"] = round(round(level / step) * step, 6)
            self.settings[f"auto_level{input_number}"] = False

        self.add_number(
            f"{node}:LEVel[:ABSolute]", f"level{input_number}", 0.0, THRESHOLD_LIMITS, set_level
        )
        self.add_boolean(f"{node}:LEVel[:ABSolute]:AUTO", f"auto_level{input_number}", True)
        self.add_choice(f"{node}:SLOPe", f"slope{input_number}", "POSitive", "NEGative")

    def _configure_totalize(self, channel: str = "(@1)") -> None:
        if channel not in ("(@1)", "(@2)"):
            raise ScpiError(-224)
        self._is_totalizing, self._input_number = True, int(channel[2])
        self.is_timing, self.intervals = False, None
        self._edges_at_start = self.reading = None
        self.settings[f"auto_level{self._input_number}"] = False

    def _query_function(self) -> str:
        return f'"{"TOT:CONT" if self._is_totalizing else "FREQ"} (@{self._input_number})"'

    def _initiate_measurement(self) -> None:
        self.moment_hook(self, "arm")
        if self.is_counting:
            raise ScpiError(-213)
        self._start_measurement()

    def _start_measurement(self) -> None:
        if self._is_totalizing:
            self._edges_at_start, self.reading = self._circuit.count_edges(), None
            self._start_time, self._previous_burst = (
                self._circuit.clock.now(),
                self._circuit.latest_burst,
            )
        else:
            # A frequency measurement finds no signal before the burst, and times out.
            self.reading = NOT_A_NUMBER

    def _abort_measurement(self) -> None:
        if self.is_counting:
            self.reading = self._compute_count()
            self._edges_at_start = None

    def _compute_count(self) -> int:
        if self._edges_at_start is None:
            return int(self.reading or 0)
        if self._triggers_on_noise(self._input_number) or self._circuit.is_free_running:
            # Half of these values are at most the pulse count, so a range check misses them.
            return int(self._random.integers(2 * self._circuit.latest_burst.pulses + 10))
        return max(
            self._circuit.count_edges() - self._edges_at_start - self._count_missed_switches(), 0
        )

    def _triggers_on_noise(self, input_number: int) -> bool:
        settings = self.settings
        is_level_in_noise = (
            settings[f"auto_level{input_number}"] or settings[f"level{input_number}"] == 0
        )
        return bool(is_level_in_noise or settings[f"coupling{input_number}"] == "AC")

    def _has_wrong_sign(self, height: float) -> bool:
        return bool(self.amplifier_sign * height * self.settings[f"level{self._input_number}"] < 0)

    def _count_missed_switches(self) -> int:
        """Count the latest burst's switches that had the wrong sign or preceded the gate."""
        burst = self._circuit.latest_burst
        if burst is self._previous_burst or not burst.switches:
            return 0
        if self._has_wrong_sign(burst.height):
            return burst.switches
        early_shot_count = math.ceil(
            (self._start_time + self.gate_delay - burst.start) / burst.period
        )
        if early_shot_count <= 0:
            return 0
        missed_shot_count = min(early_shot_count, burst.pulses)
        return int(
            self._random.hypergeometric(
                burst.switches, burst.pulses - burst.switches, missed_shot_count
            )
        )

    def _fetch_reading(self) -> str:
        self.moment_hook(self, "fetch")
        if self.reading is None:
            return self._handle_missing_reading()
        return "NaN" if math.isnan(self.reading) else self.format_value(self.reading)

    def _handle_read_query(self) -> str:
        if self._is_totalizing:
            raise ScpiError(-221)
        return self.format_value(NOT_A_NUMBER)


class Counter532(Counter):
    """The 53220A and 53230A. For time intervals, the bias is wired to the start input."""

    threshold_step = 0.0025
    has_error_queue_per_connection = True

    def __init__(self, identity: str, circuit: Circuit, random: np.random.Generator) -> None:
        super().__init__(identity, circuit, random)
        self.add_command("[SENSe:]TOTalize:DATA?", lambda: self.format_value(self._compute_count()))
        self.add_command("[SENSe:]FUNCtion?", lambda: '"TOT"' if self._is_totalizing else '"FREQ"')
        self.add_number("SYSTem:TIMeout", "timeout", INFINITY, (0.01, 2000), allows_infinity=True)
        del self._defaults["timeout"]  # The timeout persists across *RST and a power cycle.
        self.start_error = 0.0
        """The volts by which the start threshold exceeds its setting, beyond the tolerances."""
        self.level_error_sign = 1
        """The direction, 1 or -1, in which the data sheets' level errors move that threshold."""
        self._is_gated = False
        self.add_command(
            "CONFigure[:SCALar]:TOTalize:TIMed", self._configure_gated_totalize, required_count=2
        )
        self.add_choice("[SENSe:]TOTalize:GATE:POLarity", "gate_polarity", "NEGative", "POSitive")
        self.add_setting("[SENSe:]TOTalize:GATE:SOURce", "gate_source", "TIME", _parse_gate_source)
        self.add_command(
            "CONFigure[:SCALar]:TINTerval", self._configure_intervals, required_count=2
        )
        self.add_number("SAMPle:COUNt", "samples", 1, (1, 1e6))
        self.add_command(
            "DATA:POINts?", lambda: f"{self.intervals.count_readings() if self.intervals else 0:+d}"
        )
        self.add_command("R?", self._remove_readings)
        circuit.listeners.append(self._record_shots)

    @property
    def is_counting(self) -> bool:
        return super().is_counting or bool(self.intervals and self.intervals.is_running())

    def format_value(self, value: float) -> str:
        return scpi.format_number(value, decimals=14, exponent_digits=3)

    def handle_device_clear(self) -> None:
        super().handle_device_clear()
        self._edges_at_start = self.intervals = None

    def _configure_intervals(self, start: str, stop: str) -> None:
        if {start, stop} != {"(@1)", "(@2)"}:
            raise ScpiError(-224)
        self._configure_totalize(stop)
        self._is_totalizing, self.is_timing, self._is_gated = False, True, False
        self.settings.update(auto_level1=True, auto_level2=True, slope1="POS", slope2="POS")
        self.settings["samples"] = 1

    def _configure_gated_totalize(self, gate_time: str, channel: str) -> None:
        self._configure_totalize(channel)
        self._is_totalizing, self.is_timing, self._is_gated = False, True, True
        self.settings.update(samples=1, gate_source="TIME")

    def _start_measurement(self) -> None:
        if not self.is_timing:
            return super()._start_measurement()
        ready_time = self._circuit.clock.now() + self.gate_delay
        self.intervals = IntervalSeries(round(self.settings["samples"]), ready_time, self._circuit)

    def _abort_measurement(self) -> None:
        if self.intervals:
            self.intervals.abort()
        else:
            super()._abort_measurement()

    def _record_shots(self, shots: Shots) -> None:
        """Convert a burst's shots into interval or gated totalize readings."""
        loses_start, self.loses_start = self.loses_start, False
        if not (self.intervals and self.is_counting):
            return
        start_input, burst, delays = 3 - self._input_number, shots.burst, shots.switch_times
        if self._triggers_on_noise(1) or self._triggers_on_noise(2):
            delays = self._random.uniform(0, burst.period, burst.pulses)
        elif self._has_wrong_sign(burst.height):
            delays = np.full(burst.pulses, np.nan)
        if self._is_gated and self.settings["gate_source"] != f"INP{start_input}":
            return
        starts = shots.starts + self._find_start_time(shots, start_input)
        if loses_start:  # The counter accepts a start edge only after a stop edge.
            starts[self._random.choice(np.flatnonzero(np.append(1, delays[:-1] >= 0)))] = np.nan
        if self._is_gated:
            self.intervals.record_gates(starts.tolist(), np.isfinite(delays).astype(float).tolist())
        else:
            self.intervals.record_edges(starts.tolist(), (shots.starts + delays).tolist())

    def _find_start_time(self, shots: Shots, start_input: int) -> float:
        """Return the time in a shot at which the bias crosses the hysteresis band, or NaN."""
        slope = self.settings["gate_polarity" if self._is_gated else f"slope{start_input}"]
        sign, level = 1 if slope == "POS" else -1, self.settings[f"level{start_input}"]
        error = self.level_error_sign * _compute_level_tolerance(level, shots.burst.height)
        excess = sign * (shots.volts - level - error - self.start_error)
        is_armed = np.minimum.accumulate(excess) < -HYSTERESIS_VOLTS / 2
        excess -= HYSTERESIS_VOLTS / 2
        for index in np.flatnonzero(is_armed[:-1] & (excess[:-1] < 0) & (excess[1:] >= 0))[:1]:
            segment = slice(index, index + 2)
            return float(np.interp(0, excess[segment], shots.times[segment]))
        return math.nan

    def _remove_readings(self) -> str:
        self.moment_hook(self, "fetch")
        if not (self.intervals and (self.intervals.count_readings() or self.is_counting)):
            raise ScpiError(-230)
        # The exponent has three digits. `format_value` is too slow for thousands of readings.
        text = ",".join(f"{reading:+.14E}" for reading in self.intervals.pop_readings())
        text = text.replace("E-", "E-0").replace("E+", "E+0")
        return f"#{len(str(len(text)))}{len(text)}{text}"

    def _add_input_commands(self, input_number: int, suffix: str) -> None:
        self._add_threshold(f"INPut{suffix}", input_number)
        self.add_boolean(f"INPut{suffix}:NREJect", f"noise_rejection{input_number}", False)
        self.add_number(f"INPut{suffix}:RANGe", f"range{input_number}", 5.0, (5, 50))
        self.add_number(f"INPut{suffix}:PROBe", f"probe{input_number}", 1.0, (1, 10))
        self.add_command(f"INPut{suffix}:PROTection?", lambda: "0")

    def _handle_missing_reading(self) -> str:
        if self.is_counting:
            raise InstrumentBusyError(math.inf)
        raise ScpiError(-230)


def _compute_level_tolerance(level: float, height: float) -> float:
    """Return the 53220A's tolerance of a threshold plus the 33220A's of its offset, in volts."""
    threshold_tolerance = 0.002 * abs(level) + 0.005
    offset_tolerance = 0.02 * abs(height) / 2 + 0.005 * abs(height) + 0.002
    return threshold_tolerance + offset_tolerance


def _parse_gate_source(text: str) -> str:
    source = text.upper().replace("INPUT", "INP")
    if source not in ("TIME", "INP", "INP1", "INP2"):
        raise ScpiError(-224)
    return "INP1" if source == "INP" else source


class Counter531(Counter):
    """53131A and 53132A."""

    threshold_step = 0.005
    error_queue_size = 30
    identity_ends_message = True

    def __init__(self, identity: str, circuit: Circuit, random: np.random.Generator) -> None:
        super().__init__(identity, circuit, random)
        arm_node = "[SENSe:]TOTalize:ARM"
        self.add_choice(f"{arm_node}[:STARt]:SOURce", "start", "IMMediate", "EXTernal")
        self.add_choice(f"{arm_node}:STOP:SOURce", "stop", "TIMer", "IMMediate", "EXTernal")
        self.add_boolean("INITiate:CONTinuous", "restarts", False)
        self.add_command(
            "[SENSe:]FUNCtion[:ON]?", lambda: '"TOT"' if self._is_totalizing else '"FREQ"'
        )
        self.add_command("[SENSe:]DATA?", self._fetch_reading)
        self.power_cycle()

    @property
    def is_counting(self) -> bool:
        return super().is_counting or self.settings["restarts"]

    def format_value(self, value: float) -> str:
        digits = f"{value:.14E}".split("E")[0].rstrip("0").partition(".")[2]
        return scpi.format_number(value, decimals=max(len(digits), 1))

    def power_cycle(self) -> None:
        super().power_cycle()
        self.settings["restarts"] = True

    def _add_input_commands(self, input_number: int, suffix: str) -> None:
        event = f"[SENSe:]EVENt{suffix}"
        self._add_threshold(event, input_number)
        self.add_number(f"{event}:HYSTeresis:RELative", f"hysteresis{input_number}", 0.0, (0, 100))
        self.add_number(f"INPut{suffix}:ATTenuation", f"attenuation{input_number}", 1.0, (1, 10))

    def _configure_totalize(self, channel: str = "(@1)") -> None:
        if channel != "(@1)":
            raise ScpiError(-224)
        super()._configure_totalize()
        self.settings.update(slope1="POS", start="IMM", stop="IMM")

    def _start_measurement(self) -> None:
        super()._start_measurement()
        if self._is_totalizing and (self.settings["start"], self.settings["stop"]) != (
            "IMM",
            "IMM",
        ):
            # With any other arming source, the gate is closed during the burst.
            self._edges_at_start, self.reading = None, 0

    def _handle_read_query(self) -> str:
        if not self._is_totalizing:
            self.is_blocked = True  # The frequency measurement waits indefinitely for a signal.
            raise InstrumentBusyError(math.inf)
        return super()._handle_read_query()

    def _abort_measurement(self) -> None:
        if self.settings["restarts"]:
            self._start_measurement()
        else:
            super()._abort_measurement()

    def _handle_missing_reading(self) -> str:
        self.queue_error(-221 if self.is_counting and self._is_totalizing else -230)
        return self.format_value(NOT_A_NUMBER)
