"""Fixtures for the drivers' tests: scripted loopback instruments, and a simulated bench."""

import socket
import threading
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from jjswitch.drivers import (
    CompositeBench,
    CounterSettings,
    Guard,
    ScpiGeneratorSettings,
    load_counter_profile,
    load_generator_profile,
    open_manager,
)
from jjswitch.records.pulse import Pulse
from jjswitch.sim_instruments import BenchSettings, SimulatedBench, TcpServer

FREE_PORT_ADDRESS = "TCPIP0::127.0.0.1::0::SOCKET"


class ScriptedInstrument:
    """A loopback server that answers each query from the `replies` table, and records messages.

    An entry is a reply, or a function of the client's socket that returns one. A query with no
    entry, or whose function returns None, gets no reply.
    """

    def __init__(self, replies):
        self.replies = dict(replies)
        self.messages = []
        self.on_command = lambda command: None
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.resource = f"TCPIP0::127.0.0.1::{self._listener.getsockname()[1]}::SOCKET"
        self._is_stopped = False
        self._thread = threading.Thread(target=self._accept_clients, daemon=True)
        self._thread.start()

    @property
    def commands(self):
        return [part.lstrip(":") for message in self.messages for part in message.split(";")]

    @property
    def set_commands(self):
        """The received commands that are not queries."""
        return [command for command in self.commands if "?" not in command]

    def stop(self):
        self._is_stopped = True
        socket.create_connection(self._listener.getsockname()).close()
        self._thread.join()
        self._listener.close()

    def _accept_clients(self):
        while not self._is_stopped:
            client, _ = self._listener.accept()
            threading.Thread(target=self._serve_client, args=[client], daemon=True).start()

    def _serve_client(self, client):
        with suppress(OSError), client, client.makefile("rb") as lines:
            for line in lines:
                message = line.decode().rstrip("\n")
                self.messages.append(message)
                replies = []
                for part in message.split(";"):
                    self.on_command(command := part.lstrip(":"))
                    reply = self.replies.get(command)
                    replies.append(reply(client) if callable(reply) else reply)
                if replies := [text for text in replies if text is not None]:
                    client.sendall(";".join(replies).encode("latin-1") + b"\n")


class HookedClock:
    """A virtual clock that records each sleep in `waits`.

    `hooks` maps a sleep's duration to a function, which runs once during that sleep. This lets a
    test act at a known moment inside a driver's call.
    """

    def __init__(self):
        self.waits = []
        self.hooks = {}

    def now(self):
        return sum(self.waits)

    def sleep(self, seconds):
        self.waits.append(seconds)
        self.hooks.pop(seconds, lambda: None)()


class DriverHarness:
    """A `CompositeBench` and its `Guard`, connected to the simulated instruments in `sim`."""

    def __init__(self, sim, manager, addresses, generator, counter, timeout, clock, delay):
        self.sim, self.manager, self.addresses = sim, manager, addresses
        self.clock = clock
        self.bench = CompositeBench(
            manager,
            ScpiGeneratorSettings(generator, resource=addresses["generator"]),
            CounterSettings(counter, resource=addresses["counter"], threshold=0.5, delay=delay),
            clock=self.clock,
            timeout=timeout,
        )
        self.guard = Guard(self.bench, 0.4)

    def start(self, **pulse):
        self.bench.open()
        return self.configure(**pulse)

    def configure(self, period=1e-3, width=1e-4, **shape):
        self.actual_pulse = self.guard.configure(Pulse(period=period, width=width, **shape))
        return self

    def count_commands(self, prefix, role="generator"):
        """Return how many of the commands received by the instrument `role` start with `prefix`."""
        return sum(command.startswith(prefix) for command in self.sim.instruments[role].commands)

    def recover(self):
        """Turn the output off, and reopen the bench, as the daemon does after a fault."""
        self.bench.off()
        assert not self.sim.output_on
        self.bench.close()
        self.start()

    def fire_and_compare(self, height, pulses=100):
        """Fire a burst, assert that it matches the simulator's, and return (height, switches)."""
        initial_burst_count = len(self.sim.bursts)
        result = self.guard.fire(height, pulses)[:2]
        burst = self.sim.bursts[-1]
        assert len(self.sim.bursts) == initial_burst_count + 1
        height = pytest.approx(self.actual_pulse.sign * burst.height)
        assert (*result, pulses) == (height, burst.switches, burst.pulses)
        return result

    def send_external_command(self, role, message):
        """Send `message` over a second connection, like a change at the front panel."""
        connection = self.sim.connect(role)
        connection.receive_bytes(message.encode() + b"\n")
        connection.process_messages()
        return connection.output.decode().strip()


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture(autouse=True)
def thread_leak_check():
    initial_threads = set(threading.enumerate())
    yield
    for thread in set(threading.enumerate()) - initial_threads:
        if thread.name.startswith("visa-"):
            thread.join(5)
            assert not thread.is_alive(), thread.name


@pytest.fixture
def clock():
    return HookedClock()


@pytest.fixture
def instrument_factory(cleanup):
    def build_instrument(replies):
        instrument = ScriptedInstrument(replies)
        cleanup.callback(instrument.stop)
        return instrument

    return build_instrument


@pytest.fixture
def refusing_address(cleanup):
    """The address of a loopback port that is reserved, but has no listener."""
    bound_socket = cleanup.enter_context(socket.socket())
    bound_socket.bind(("127.0.0.1", 0))
    return f"TCPIP0::127.0.0.1::{bound_socket.getsockname()[1]}::SOCKET"


@pytest.fixture
def harness_factory(cleanup):
    """A function that builds a `DriverHarness`.

    `transport` is "sim" for in-process VISA, or "tcp" for loopback sockets. `generator` and
    `counter` are the simulated models, and `profiles` overrides the drivers' profiles for them.
    Other keywords are fields of `BenchSettings`.
    """

    def build_harness(
        transport="sim",
        generator="33500",
        counter="53220A",
        *,
        profiles=None,
        config_directory=Path(),
        map_addresses=dict,
        timeout=5.0,
        clock=None,
        delay=0.0,
        **settings,
    ):
        if transport == "tcp":
            settings |= {
                "generator_resource": FREE_PORT_ADDRESS,
                "counter_resource": FREE_PORT_ADDRESS,
            }
        settings = {"seed": 1, "amplifier_sign": 1} | settings
        sim = SimulatedBench(
            BenchSettings(generator_model=generator, counter_model=counter, **settings)
        )
        if transport == "tcp":
            server = cleanup.enter_context(TcpServer(sim, max_clients=1))
            manager, addresses = open_manager("py"), server.resources
        else:
            manager, addresses = sim.resource_manager(), sim.addresses
        generator, counter = profiles or (generator, counter)
        harness = DriverHarness(
            sim,
            manager,
            map_addresses(addresses),
            load_generator_profile(generator, config_directory),
            load_counter_profile(counter, config_directory),
            timeout,
            sim.clock if clock == "sim" else clock or HookedClock(),
            delay,
        )
        cleanup.callback(harness.bench.close)
        return harness

    return build_harness
