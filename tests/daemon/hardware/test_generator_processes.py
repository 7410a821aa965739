"""The manual's generator class on the served simulator, and generators in killed processes."""

import re
import signal
import sys
from pathlib import Path

import pytest
from assertions import wait_until
from harness import SHORT_RUN, is_right

MANUAL_TEXT = (Path(__file__).parents[3] / "docs" / "generators.md").read_text("utf-8")
AWG_SOURCE = re.search(r"```python\n(# my_awg\.py\n.*?)```", MANUAL_TEXT, re.S)[1]
LOGGING_SOURCE = """
import time
import numpy as np
import jjswitch as jj

def log_level(level):
    with open("levels.txt", "a") as file:
        print(level, file=file)

class Awg:
    max_samples = 16_000
    def load_waveform(self, samples, sample_rate, cycle_count):
        self.samples, self.cycle_count = samples, cycle_count
    def run_burst(self):
        log_level(self.samples.max())
        time.sleep(0.5)
        return np.zeros((self.cycle_count, len(self.samples)))
    def disable_output(self):
        log_level(0)

def build_source():
    return jj.SteppedSource(log_level, lambda: 0.0, 0.01)
"""
NO_INSTRUMENTS = "generator.model=none", "generator.resource=none"


def test_manuals_class_measures_each_shape_over_tcp(harness):
    class_lines = AWG_SOURCE[AWG_SOURCE.index("class Awg") :].splitlines()
    assert len(class_lines) <= 25
    (harness.directory / "my_awg.py").write_text(AWG_SOURCE, "utf-8")
    bench = harness.serve_over_tcp(SHORT_RUN)
    address = harness.load_config().generator.resource
    harness.settings += [
        *NO_INSTRUMENTS,
        "generator.python=my_awg.py:Awg",
        f"generator.options={{address='{address}'}}",
    ]
    for shape in (
        [],
        ["pulse.polarity=negative", "pulse.hold_level=70 %", "pulse.hold_time=300 us"],
        ["pulse.ramp_rate=200 V/s"],
    ):
        assert is_right(harness.run_measurement(*shape).estimate)
    assert bench.highest_pulse <= 0.4
    assert not bench.output_on


@pytest.mark.parametrize(
    ("reference", "shape"),
    [("Awg", []), ("build_source", ["pulse.ramp_rate=0.1", "pulse.period=5"])],
)
def test_output_is_zero_after_a_signal_and_first_of_all_after_a_kill(harness, reference, shape):
    (harness.directory / "logging_lab.py").write_text(LOGGING_SOURCE, "utf-8")
    harness.settings += [*NO_INSTRUMENTS, "counter.model=none", "counter.resource=none", *shape]
    harness.settings.append(f"generator.python=logging_lab.py:{reference}")
    log_path = harness.directory / "levels.txt"

    def read_levels():
        return [float(line) for line in log_path.read_text().split()]

    def start_and_wait_for_shot(*settings):
        log_path.write_text("")
        process = harness.start_process("run", *settings)
        wait_until(lambda: any(read_levels()))
        return process

    process = start_and_wait_for_shot()
    process.kill()
    process.wait()
    process = start_and_wait_for_shot("--resume")
    assert read_levels()[0] == 0
    if sys.platform != "win32":
        process.send_signal(signal.SIGTERM)
        process.wait()
        assert read_levels()[-1] == 0
