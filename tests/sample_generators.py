"""A user's generator and counter, wired to the simulator's AWG and junction."""

import jjswitch as jj

USER_GENERATOR = (
    "generator.model=none",
    "generator.resource=none",
    "generator.python=sample_generators:Awg",
)
SHAPES = {
    "pulses": {"width": 1e-4},
    "hold": {"width": 5e-5, "hold_level": 0.6, "hold_time": 1e-4},
    "ramps": {"ramp_rate": 200.0},
}


class Awg:
    """`get_simulator` returns the simulated bench, which is built after this object."""

    max_samples = 16_000
    simulated = True

    def __init__(self, get_simulator=None, records=()):
        self.get_simulator, self.records, self.loads = get_simulator, records, []

    def load_waveform(self, samples, sample_rate, cycle_count):
        self.loads.append((samples, sample_rate, cycle_count))
        self.call_awg("load_waveform", samples, sample_rate, cycle_count)

    def run_burst(self):
        self.call_awg("run_burst")
        if self.records:
            voltage, bias = self.call_awg("read_traces")
            return (voltage, bias) if "bias" in self.records else voltage

    def disable_output(self):
        self.call_awg("disable_output")

    def call_awg(self, method, *arguments):
        try:
            return getattr(self.get_simulator().awg, method)(*arguments)
        except ConnectionError as error:
            raise jj.BenchFault(str(error)) from error


class Counter:
    """It reports the shots that a test's listener puts into `latest_shots`."""

    latest_shots = None

    def arm(self, pulses):
        Counter.latest_shots = None

    def times(self):
        return Counter.latest_shots.switch_times


class GeneratorLab:
    """Opens meters on every combination of generator and detector."""

    DETECTORS = ("counter", "python", "scope", "card", "voltage", "voltage and bias")

    def __init__(self, harness, simulators):
        self.harness, self.simulators = harness, simulators
        self.awg = self.simulator = None

    def open_meter(self, generator, detector, shape, settings=None, gain=1.0, awg_class=Awg):
        """`generator` is "awg" or "card". `gain` multiplies its real output."""
        from jjswitch.sim_instruments import BenchSettings, SimulatedBench

        def prepare_simulator(simulator):
            self.simulator, simulator.awg.gain = simulator, gain
            if detector == "python":
                simulator.add_shot_listener(lambda shots: setattr(Counter, "latest_shots", shots))

        self.simulators.prepare = prepare_simulator
        records = detector.split(" and ") if "voltage" in detector else ()
        if generator == "awg" and (records or detector == "python"):  # No built-in instrument.
            prepare_simulator(SimulatedBench(BenchSettings(generator_model="AWG", seed=1)))
            self.simulator.awg.enable_recording()
        self.awg = awg_class(lambda: self.simulator, records) if generator == "awg" else None
        return jj.Meter(self.build_tables(generator, detector, shape), settings, generator=self.awg)

    def build_tables(self, generator, detector, shape):
        counters = {
            "counter": {"model": "53220A", "resource": "GPIB0::2::INSTR"},
            "python": {"python": "sample_generators:Counter"},
            "scope": {"model": "LeCroy", "resource": "GPIB0::2::INSTR"},
            "card": {"model": "DAQmx", "resource": "Dev1"},
        }
        card = {"model": "DAQmx", "resource": "Dev1"} if generator == "card" else {}
        return {
            "daemon": {
                "data": str(self.harness.data_directory),
                "status": self.harness.status_endpoint,
                "control": self.harness.control_endpoint,
            },
            "visa": {"backend": "sim"},
            "generator": {"max_height": 0.4, **card},
            "counter": {"threshold": 0.5, **counters.get(detector, {})},
            "pulse": {"period": 3e-3, **SHAPES[shape]},
            "search": {"low": 0.22, "high": 0.28},
            "stop": {"information": 150},
            "recovery": {"first_wait": 0, "retries": 20},
            "simulator": {"seed": 1, "midpoint": 0.25085, "width": 0.01284},
        }
