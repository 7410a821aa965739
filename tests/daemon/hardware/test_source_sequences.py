"""Random sequences of jobs, pauses, faults and manual moves, for every kind of swept source.

The real loop, store and drivers run on a virtual clock. Each `FakeSupply` validates the values that
it receives. If the environment variable SOURCE_WALKS is set, that number of new sequences is run
instead of the 12 fixed ones.
"""

import os
import socketserver
import sys
import tempfile
import threading
from contextlib import ExitStack, suppress
from pathlib import Path
from types import SimpleNamespace

import pytest
from fake_bench import FakeBench
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from jjswitch import InputError
from jjswitch.daemon.config import apply_job, make_config
from jjswitch.daemon.engine.loop import Listener, MeasuringLoop
from jjswitch.daemon.engine.runs import begin_run, end_run, load_run, reopen_run
from jjswitch.daemon.hardware import hardware, python_source, sources
from jjswitch.daemon.hardware.stop_requests import StopKind
from jjswitch.daemon.hardware.virtual import VirtualClock
from jjswitch.drivers import BenchFault
from jjswitch.drivers.sources import source
from jjswitch.records.store import Store

MAX_VALUE, MAX_STEP, STEP_TIME, TOLERANCE = 0.3, 0.1, 0.6, 0.002
SLEW_RATE = 0.08  # The change of value per second of a source that lags.
# A "read" source has `read_python`, the set function of a "returns" source returns its value, and a
# "write only" source reports nothing.
SUPPLY_KINDS = ("visa", "visa lagging", "read", "read lagging", "returns", "write only")
AXIS_NAMES = ("gate", "flux")

axis_names = st.sampled_from(AXIS_NAMES)
positions = st.sampled_from([-0.3, -0.21, -0.1, 0.0, 0.076, 0.1, 0.2, 0.3])
value_lists = st.lists(positions, min_size=1, max_size=2)
# How far to advance: a number of loop steps, or to an event after which an interruption is risky.
advance_targets = st.sampled_from(["value", "value", "burst", "burst", "point", 0, 1, 3, 12])


class FakeSupply:
    """A power supply that records each violation of the step size, step time and limits."""

    def __init__(self, kind, clock):
        self.kind, self.clock = kind, clock
        self.is_readable = kind not in ("returns", "write only")
        self.violations, self.readings, self.applied_count = [], [], 0
        self.next_fault, self.is_blocked, self.may_return = "", threading.Event(), threading.Event()
        self.is_caller_killed = False
        self._last_set_time = -STEP_TIME
        self.set_position(0.0)

    def set_position(self, value):
        """Set the value at once, as a user at the front panel does."""
        self._start_value, self._setpoint, self._start_time = value, value, self.clock.now()

    @property
    def value(self):
        distance = self._setpoint - self._start_value
        if "lagging" in self.kind and abs(distance) > (
            max_distance := SLEW_RATE * (self.clock.now() - self._start_time)
        ):
            return self._start_value + max_distance * distance / abs(distance)
        return self._setpoint

    def read(self):
        if self.next_fault == "cannot be read":
            self.next_fault = ""
            raise BenchFault("no reading")
        self.readings.append(self.value)
        return self.value

    def set(self, value):
        next_fault, self.next_fault = self.next_fault, ""
        if next_fault.endswith("after"):
            self._apply_value(value)
        if next_fault.startswith("fails"):
            raise BenchFault("injected fault")
        if next_fault.startswith("blocks"):
            self.is_blocked.set()
            self.may_return.wait()
        if not (next_fault.endswith("after") or self.is_caller_killed):
            self._apply_value(value)
        self.is_blocked.clear()
        return self.value if self.kind == "returns" else None

    def _apply_value(self, value):
        now, current_value = self.clock.now(), self.value
        if abs(value - current_value) > MAX_STEP * (1 + 1e-6):
            self.violations.append(f"a step from {current_value} to {value}")
        if now - self._last_set_time < STEP_TIME - 1e-4:
            self.violations.append(f"a step after {now - self._last_set_time} s")
        if abs(value) > MAX_VALUE:
            self.violations.append(f"{value} is outside the limits")
        self._start_value, self._setpoint, self._start_time, self._last_set_time = (
            current_value,
            value,
            now,
            now,
        )
        self.applied_count += 1


class SupplyRequestHandler(socketserver.StreamRequestHandler):
    """Serves a FakeSupply over TCP. A fault closes the connection."""

    disable_nagle_algorithm = True

    def handle(self):
        supply = self.server.supply
        with suppress(BenchFault, OSError):
            for line in self.rfile:
                if line.startswith(b"VOLT "):
                    supply.set(float(line[5:]))
                else:
                    reply = "Acme,Supply,1,1" if line.startswith(b"*IDN?") else supply.read()
                    self.wfile.write(f"{reply}\n".encode())
            return
        with suppress(OSError):
            self.wfile.write(b"\xff\n")  # An invalid reply spares the client its timeout.


class SupplyLoggingBench(FakeBench):
    """Logs each supply's value and its number of readings at every burst."""

    def __init__(self, clock, supplies, log):
        super().__init__()
        self._clock, self._supplies, self._log = clock, supplies, log

    def fire(self, height, pulses):
        self._clock.sleep(pulses * 1e-3)
        self._log.append(
            {name: (supply.value, len(supply.readings)) for name, supply in self._supplies.items()}
        )
        return super().fire(height, pulses)


class SourceMachine(RuleBasedStateMachine, Listener):
    @initialize(
        kinds=st.tuples(*[st.sampled_from(SUPPLY_KINDS)] * 2),
        first_values=value_lists,
        advance_to=advance_targets,
    )
    def set_up(self, kinds, first_values, advance_to):
        self.exit_stack, self.clock = ExitStack(), VirtualClock()
        self.monkeypatch = self.exit_stack.enter_context(pytest.MonkeyPatch.context())
        wall_clock = SimpleNamespace(time=lambda: 1e9 + self.clock.now())
        for module in (source, sources):
            self.monkeypatch.setattr(module, "time", wall_clock)
        self.monkeypatch.setattr(hardware, "RealClock", lambda: self.clock)
        self.monkeypatch.setattr(python_source, "_POLL_INTERVAL", 10)
        self.monkeypatch.setattr(FakeBench, "instances", [])
        self.supplies = {
            name: FakeSupply(kind, self.clock) for name, kind in zip(AXIS_NAMES, kinds, strict=True)
        }
        tables = {
            "visa": {"backend": "py"},
            "generator": {"max_height": 0.4},
            "bench": {"python": "fake_bench:FakeBench"},
            "pulse": {"period": 1e-3, "width": 1e-4},
            "search": {"low": 0.22, "high": 0.28},
            "stop": {"information": 20},
            "recovery": {"first_wait": 0},
            "sweep": self.build_axis_table("gate") | {"outer": self.build_axis_table("flux")},
        }
        config_directory = self.exit_stack.enter_context(tempfile.TemporaryDirectory())
        self.config = make_config(tables, Path(config_directory), {})
        self.loop = self.record = self.resumable_run = None
        self.point_errors, self.point_count, self.is_after_pause = [], 0, False
        self.start_process()
        self.store_positions()
        self.submit_job(
            {"values": first_values, "outer": {"values": first_values[-1:]}}, advance_to
        )

    def build_axis_table(self, name):
        supply = self.supplies[name]
        axis = {"name": name, "minimum": -MAX_VALUE, "maximum": MAX_VALUE, "max_step": MAX_STEP}
        axis |= {"step_time": STEP_TIME, "tolerance": TOLERANCE}
        axis |= {"arrival_time": 60} if "lagging" in supply.kind else {}
        if "visa" not in supply.kind:
            self.monkeypatch.setitem(sys.modules, name, supply)
            read_keys = {"read_python": f"{name}:read"} if supply.is_readable else {}
            return axis | read_keys | {"python": f"{name}:set"}
        server = self.exit_stack.enter_context(
            socketserver.ThreadingTCPServer(("127.0.0.1", 0), SupplyRequestHandler)
        )
        server.supply, server.daemon_threads = supply, True
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        self.exit_stack.callback(server.shutdown)
        address = f"TCPIP0::127.0.0.1::{server.server_address[1]}::SOCKET"
        return axis | {"resource": address, "set_command": "VOLT {value}", "read_command": "VOLT?"}

    def start_process(self):
        self.burst_log = getattr(self, "burst_log", [])
        self.store = Store(self.config.data_directory)
        bench = SupplyLoggingBench(self.clock, self.supplies, self.burst_log)
        self.hardware = hardware.build_hardware(self.config, bench)
        self.stop_requests = self.hardware.output.stop_requests

    def end_process(self):
        """Simulate a kill: the run is not ended, and a running call has no further effect."""
        for name, supply in self.supplies.items():
            supply.is_caller_killed = True
            self.unblock_call(name, 0)
            supply.is_caller_killed = False
        self.hardware.close()
        self.store.close()
        self.resumable_run, self.loop = self.record.run if self.loop else self.resumable_run, None

    def store_positions(self):
        for name, supply in self.supplies.items():
            if not supply.is_readable:
                sources.set_source_position(self.config, name, repr(supply.value), is_in_use=False)

    def count_events(self, event):
        applied_count = sum(supply.applied_count for supply in self.supplies.values())
        return {
            "value": applied_count,
            "burst": len(self.burst_log),
            "point": self.point_count,
        }.get(event)

    def advance(self, advance_to):
        initial_count = self.count_events(advance_to)
        for _ in range(advance_to if initial_count is None else 150):
            if self.loop and self.loop.has_work and self.count_events(advance_to) == initial_count:
                self.loop.step()
                for supply in self.supplies.values():
                    self.wait_for_call(supply)
        if self.loop and not self.loop.has_work:
            outcome, reason, _ = self.loop.exit or ("completed", "", None)
            self.hardware.release()
            self.result = end_run(self.store, self.record, outcome, reason, "")
            is_resumable = outcome == "failed" and self.result.sweep
            self.loop, self.resumable_run = None, self.record.run if is_resumable else None
            self.stop_requests.clear_request(StopKind.ABORT)

    def wait_for_call(self, supply):
        """Wait until the running call to `supply`, if any, has returned or is blocked."""
        swept_source = self.hardware.sources[
            "sweep" if supply is self.supplies["gate"] else "sweep.outer"
        ]
        call = getattr(swept_source._driver, "_call", None)
        while call and not (call.done() or supply.is_blocked.is_set()):
            supply.is_blocked.wait(0.0005)

    def on_burst(self, burst, ended_stage):
        """A manual move during a pause must be undone before anything is fired."""
        for name, (value_at_burst, _) in self.burst_log[-1].items() if self.is_after_pause else ():
            if (
                abs(value_at_burst - self.record.attempt.setpoint.at.get(name, value_at_burst))
                > 2 * TOLERANCE
            ):
                self.point_errors.append(f"a burst after a pause, with {name} at {value_at_burst}")

    def on_point(self, point):
        """Record an error if the point's coordinates or readings contradict the supplies."""
        self.point_count += 1
        fitted = self.store.read_fit_range(self.record.run, point.point)
        point_bursts = self.burst_log[fitted.first :] if point.estimate else []
        for name, supply in self.supplies.items():
            if name in point.read and abs(point.read[name] - supply.value) > TOLERANCE:
                self.point_errors.append(f"{point.read}, with {name} at {supply.value}")
            if (setpoint := point.at.get(name)) is None:
                continue
            observed_values = [supply.value]
            for value_at_burst, reading_count in (burst[name] for burst in point_bursts):
                if abs(value_at_burst - setpoint) > 2 * TOLERANCE:
                    observed_values += supply.readings[reading_count : reading_count + 1]
            if any(abs(value - setpoint) > TOLERANCE * 1.001 for value in observed_values):
                self.point_errors.append(
                    f"{point.at}, though {name} was found at {observed_values}"
                )

    @rule(
        sweep=st.one_of(
            st.fixed_dictionaries({"values": value_lists, "outer": st.none()}),
            st.fixed_dictionaries(
                {"values": value_lists, "outer": st.fixed_dictionaries({"values": value_lists})}
            ),
            st.sampled_from([None, {"parameter": "pulse.width", "values": [1e-4]}]),
        ),
        advance_to=advance_targets,
    )
    def submit_job(self, sweep, advance_to):
        """Start a job. A run in progress is aborted first."""
        if self.loop:
            self.stop_requests.set_request(StopKind.ABORT, "by the user")
            self.advance(1)
        config = apply_job(self.config, {"sweep": sweep})
        self.record = begin_run(self.store, config, self.hardware, {})
        self.record.add_points(config)
        self.burst_log.clear()
        self.loop, self.resumable_run = MeasuringLoop(self.hardware, self.record, self), None
        self.advance(advance_to)

    @precondition(lambda self: self.loop)
    @rule(moved_axis=st.none() | axis_names, position=positions, advance_to=advance_targets)
    def pause(self, moved_axis, position, advance_to):
        self.stop_requests.set_request(StopKind.PAUSE, "by the user")
        self.advance(1)
        if moved_axis:
            self.move_manually(moved_axis, position, False, 0)
        self.stop_requests.clear_request(StopKind.PAUSE)
        self.is_after_pause = True
        self.advance(advance_to)

    @rule(is_killed=st.booleans(), advance_to=advance_targets)
    def resume(self, is_killed, advance_to):
        if is_killed:
            self.end_process()
            self.start_process()
        if self.resumable_run and not self.loop:
            self.record = load_run(self.store, self.config, self.hardware, self.resumable_run)
            reopen_run(self.store, self.record, self.hardware)
            self.loop = MeasuringLoop(self.hardware, self.record, self)
        self.advance(advance_to)

    @rule(
        name=axis_names,
        next_fault=st.sampled_from(
            ["fails", "fails after", "blocks", "blocks after", "cannot be read"]
        ),
        advance_to=advance_targets,
    )
    def inject_fault(self, name, next_fault, advance_to):
        """Make the supply's next call fail or block. With "after", it applies the value first."""
        supply = self.supplies[name]
        if next_fault.startswith("blocks") and (
            "visa" in supply.kind or supply.is_blocked.is_set()
        ):
            return
        if next_fault.startswith("blocks"):
            self.monkeypatch.setattr(python_source, "_POLL_INTERVAL", 0)
            supply.may_return.clear()
        supply.next_fault = next_fault
        self.advance(advance_to)

    @rule(name=axis_names, advance_to=advance_targets)
    def unblock_call(self, name, advance_to):
        supply = self.supplies[name]
        if supply.is_blocked.is_set():
            supply.may_return.set()
            while supply.is_blocked.is_set():
                threading.Event().wait(0.0005)
            self.wait_for_call(supply)
        self.advance(advance_to)

    @rule(
        name=axis_names,
        position=positions | st.just(0.35),
        should_delete_state=st.booleans(),
        advance_to=advance_targets,
    )
    def move_manually(self, name, position, should_delete_state, advance_to):
        """Move a supply, then store its position, or delete the state file as in release 0.2."""
        supply = self.supplies[name]
        if supply.is_readable:
            self.unblock_call(name, 0)
        elif should_delete_state and not supply.is_blocked.is_set():
            (self.config.data_directory / sources.STATE_FILE_NAME).unlink(missing_ok=True)
        else:
            try:
                sources.set_source_position(self.config, name, repr(position), is_in_use=True)
            except InputError:
                self.end_process()
                sources.set_source_position(self.config, name, repr(position), is_in_use=False)
                self.start_process()
        supply.set_position(position)
        self.is_after_pause = False
        self.advance(advance_to)

    @precondition(lambda self: self.loop)
    @rule(name=axis_names, position=positions)
    def move_manually_during_point(self, name, position):
        self.advance("burst")
        self.move_manually(name, position, False, "point")

    @invariant()
    def assert_no_violations(self):
        assert [supply.violations for supply in self.supplies.values()] == [[], []]
        assert not self.point_errors

    def teardown(self):
        """After any sequence, a job must complete once the user has stored the positions."""
        if not hasattr(self, "store"):
            return
        with self.exit_stack:
            self.end_process()
            for supply in self.supplies.values():
                supply.next_fault = ""
                supply.set_position(min(supply.value, MAX_VALUE))
            self.store_positions()
            self.start_process()
            try:
                self.submit_job({"values": [0.1], "outer": {"values": [0]}}, 1000)
                assert self.result.points[0].read == pytest.approx(
                    {"gate": 0.1, "flux": 0}, abs=TOLERANCE
                )
                assert self.result.outcome == "completed"
            finally:
                self.end_process()


_SEQUENCE_COUNT = int(os.environ.get("SOURCE_WALKS", 0))
TestSourceMachine = SourceMachine.TestCase
TestSourceMachine.settings = settings(
    max_examples=_SEQUENCE_COUNT or 12,
    stateful_step_count=25,
    derandomize=not _SEQUENCE_COUNT,
    deadline=None,
    phases=[Phase.generate],  # A sequence is too slow to shrink.
    database=None,
    suppress_health_check=list(HealthCheck),
)
