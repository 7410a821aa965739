"""Tests workarounds for pyvisa-py's transports: sockets on Windows, VXI-11 and VICP."""

import socket
import threading
from types import SimpleNamespace

import pytest
from pyvisa_py import tcpip

from jjswitch.drivers import BenchFault, open_manager
from jjswitch.drivers.visa.connection import VisaConnection
from jjswitch.drivers.visa.profile import Connection
from jjswitch.sim_instruments import BenchSettings, SimulatedBench


@pytest.fixture
def open_link_factory(cleanup):
    def open_link(address, timeout=5.0, manager=None, clear=False):
        link = VisaConnection(
            manager or open_manager("py"), "counter", address, Connection(), timeout
        )
        cleanup.callback(link.close)
        link.connect(clear=clear)
        return link

    return open_link


def test_refused_connection_is_named_on_connect(open_link_factory, refusing_address):
    with pytest.raises(BenchFault, match=r"^the connection to the counter at .* was refused"):
        open_link_factory(refusing_address)


def test_refused_connection_is_named_when_select_does_not_report_it(
    open_link_factory, refusing_address, monkeypatch
):
    """Windows reports a failed connect in exceptfds, which pyvisa-py leaves empty."""
    waits = []

    def select_nothing(readers, writers, exceptions, timeout):
        waits.append(timeout)
        threading.Event().wait(timeout)
        return [], [], []

    monkeypatch.setattr(tcpip, "select", SimpleNamespace(select=select_nothing))
    with pytest.raises(BenchFault, match=r"^the connection to the counter at .* was refused"):
        open_link_factory(refusing_address)
    assert sum(waits) < 0.5


def test_slow_connection_succeeds_on_second_attempt(
    open_link_factory, instrument_factory, monkeypatch
):
    manager, timeouts = open_manager("py"), []
    open_resource = manager.open_resource

    def time_out_once(address, open_timeout):
        timeouts.append(open_timeout)
        if len(timeouts) == 1:
            raise Exception("could not connect: -1073807339")
        return open_resource(address, open_timeout=open_timeout)

    monkeypatch.setattr(manager, "open_resource", time_out_once)
    assert open_link_factory(instrument_factory({"A?": "1"}).resource).query("A?") == "1"
    assert timeouts == [80, 5000]


def test_first_byte_of_block_may_arrive_after_ordinary_timeout(
    open_link_factory, instrument_factory
):
    def reply_late(client: socket.socket):
        threading.Event().wait(0.4)
        return "#13abc"

    link = open_link_factory(instrument_factory({"WF?": reply_late}).resource, timeout=0.1)
    assert link.query_block("WF?", 100, extra_time=0.0) == b"abc"


@pytest.mark.parametrize("length", [20_479, 20_480, 20_481, 40_960])
def test_reply_of_whole_chunks_is_read_without_timeout(open_link_factory, length):
    address = "TCPIP0::127.0.0.1::inst0::INSTR"
    simulator = SimulatedBench(BenchSettings(counter_resource=address))
    expected = "7" * (length - 1)
    simulator.counter.add_command("LONG?", lambda: expected)
    link = open_link_factory(address, manager=simulator.resource_manager())
    assert link.query("LONG?") == expected
    assert link.query("*IDN?") == simulator.counter.identity


def test_reconnection_over_vicp_sends_no_device_clear(open_link_factory):
    address = "VICP::127.0.0.1::INSTR"
    simulator = SimulatedBench(BenchSettings(counter_resource=address))
    link = open_link_factory(address, manager=simulator.resource_manager(), clear=True)
    assert link.query("*IDN?") == simulator.counter.identity
    assert simulator.clock.now() < 1
