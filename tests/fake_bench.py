"""A user-written bench that records every call, and runs the fault hooks that a test installs."""

import math
from typing import ClassVar

import numpy as np

from jjswitch.drivers import Bench

SETTINGS = (
    *("counter=none", "generator.model=none", "generator.resource=none"),
    *("bench.python=fake_bench:FakeBench", "recovery.first_wait=0"),
)
"""The config overrides that replace a template's instruments by FakeBench."""


class FakeBench(Bench):
    """Draws switch counts from the curve of the `paper` template, moved to `midpoint` volts.

    The test fixture that provides this class resets both class attributes.
    """

    instances: ClassVar[list["FakeBench"]] = []
    """Every instance, in order of creation."""
    fault_hooks: ClassVar[dict] = {}
    """By method name, a function that is called with the bench at the start of that method."""

    def __init__(self, midpoint=0.25085):
        self.midpoint, self.is_on, self.calls, self.bursts = midpoint, False, [], []
        self._random = np.random.default_rng(len(self.instances))
        self.instances.append(self)

    def _record_call(self, method):
        self.calls.append(method)
        self.fault_hooks.get(method, lambda bench: None)(self)

    def open(self):
        self._record_call("open")
        return {"bench": "toy"}

    def configure(self, period, width, max_height):
        self._record_call("configure")

    def prepare(self, height, pulses):
        self._record_call("prepare")
        return height

    def fire(self, height, pulses):
        self.is_on = True
        self._record_call("fire")
        # The switching probability is 1 - exp(-exp(z)), with a 10 % to 90 % width of 0.01284 V.
        z = math.log(math.log(2)) + 3.0844 / 0.01284 * (height - self.midpoint)
        switches = int(self._random.binomial(pulses, -math.expm1(-math.exp(min(z, 9)))))
        self.bursts.append((height, pulses, switches))
        return switches

    def off(self):
        self._record_call("off")
        self.is_on = False

    def close(self):
        self._record_call("close")


def raise_cable_error(bench):
    """A fault hook that raises an error from which a run does not recover."""
    raise OSError("the cable is out")
