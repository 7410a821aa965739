"""Fixtures that drive a simulated bench through plain pyvisa, without the drivers."""

import contextlib

import pytest
import pyvisa

from jjswitch.sim_instruments import BenchSettings, SimulatedBench, TcpServer

ANY_PORT_ADDRESS = "TCPIP0::127.0.0.1::0::SOCKET"


class RawVisaHarness:
    """A simulated bench with open pyvisa resources, and the commands of a valid measurement."""

    def __init__(self, bench, manager, addresses, stack, server=None):
        self.bench, self.server, self.addresses = bench, server, addresses
        self._manager, self._stack = manager, stack
        self.generator, self.counter = (
            self.open_instrument("generator"),
            self.open_instrument("counter"),
        )

    def open_instrument(self, role):
        resource = self._manager.open_resource(
            self.addresses[role], read_termination="\n", write_termination="\n", timeout=5000
        )
        self._stack.callback(resource.close)
        return resource

    def configure_bench(self, height=0.25, pulses=100):
        node = "EVEN1" if self.bench.settings.counter_model.startswith("531") else "INP1"
        for resource, message in (
            (self.generator, f"OUTP:LOAD INF;:FUNC PULS;VOLT:HIGH {height};LOW 0"),
            (self.generator, f"TRIG:SOUR BUS;:BURS:NCYC {pulses};STAT ON;:OUTP ON"),
            (self.counter, f"*RST;CONF:TOT:CONT (@1);:INP1:COUP DC;:{node}:LEV 0.5"),
        ):
            assert self.query_error_code(resource, message) == 0
        return self

    def count_burst(self):
        """Fire one burst, and return the counter's reading."""
        self.counter.query("INIT;STAT:OPER:COND?")
        self.generator.query("*TRG;*OPC?")
        return float(self.counter.query("ABOR;FETC?"))

    @staticmethod
    def query_error_code(resource, message=""):
        """Send `message`, and return the oldest code in the error queue."""
        return int(resource.query(f"{message};:SYST:ERR?".lstrip(";")).split(",")[0])

    @staticmethod
    def assert_times_out(resource, message):
        original_timeout, resource.timeout = resource.timeout, 30
        with pytest.raises(pyvisa.VisaIOError, match="VI_ERROR_TMO"):
            resource.query(message)
        resource.timeout = original_timeout


@pytest.fixture
def harness_factory():
    with contextlib.ExitStack() as stack:

        def create_harness(tcp=False, max_clients=None, **overrides):
            if tcp:
                overrides |= {
                    "generator_resource": ANY_PORT_ADDRESS,
                    "counter_resource": ANY_PORT_ADDRESS,
                }
            bench = SimulatedBench(BenchSettings(**{"seed": 1} | overrides))
            if not tcp:
                return RawVisaHarness(bench, bench.resource_manager(), bench.addresses, stack)
            server = stack.enter_context(TcpServer(bench, max_clients=max_clients))
            return RawVisaHarness(
                bench, pyvisa.ResourceManager("@py"), server.resources, stack, server
            )

        yield create_harness


@pytest.fixture
def harness(harness_factory):
    return harness_factory().configure_bench()


@pytest.fixture(params=[False, True], ids=["in-process", "tcp"])
def tcp(request):
    return request.param
