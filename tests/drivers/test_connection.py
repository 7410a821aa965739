"""Tests `VisaConnection`: thread safety, timeouts, and the errors for a missing library."""

import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import pyvisa

from jjswitch.drivers import BenchError, BenchFault, open_manager
from jjswitch.drivers.visa import connection as connection_module
from jjswitch.drivers.visa.connection import VisaConnection
from jjswitch.drivers.visa.profile import Connection


@pytest.fixture
def link_factory(cleanup, monkeypatch):
    monkeypatch.setattr(connection_module, "GRACE_SECONDS", 0.1)

    def build_link(address, timeout=5.0, manager=None):
        link = VisaConnection(
            manager or open_manager("py"), "counter", address, Connection(), timeout
        )
        cleanup.callback(link.close)
        return link

    return build_link


def test_concurrent_queries_each_receive_matching_reply(instrument_factory, link_factory):
    link = link_factory(
        instrument_factory({f"Q{index}?": str(index) for index in range(300)}).resource
    )
    link.connect()
    with ThreadPoolExecutor(4) as pool:
        replies = list(pool.map(lambda index: link.query(f"Q{index}?"), range(300)))
    assert replies == [str(index) for index in range(300)]


def test_link_sends_nothing_after_timeout(instrument_factory, link_factory):
    instrument = instrument_factory({"B?": "2"})
    link = link_factory(instrument.resource, timeout=0.05)
    link.connect()
    for query in ("A?", "B?"):
        with pytest.raises(BenchFault, match="the counter at"):
            link.query(query)
    assert "B?" not in instrument.messages


def test_endless_reply_times_out(instrument_factory, link_factory):
    def send_endless_reply(client):
        while True:
            client.sendall(b"1")
            threading.Event().wait(0.002)

    link = link_factory(instrument_factory({"A?": send_endless_reply}).resource, timeout=0.1)
    link.connect()
    with pytest.raises(BenchFault, match="failed on 'A\\?'"):
        link.query("A?")


def test_blocked_write_times_out(link_factory):
    with socket.create_server(("127.0.0.1", 0)) as non_reading_server:
        link = link_factory(
            f"TCPIP0::127.0.0.1::{non_reading_server.getsockname()[1]}::SOCKET", timeout=0.1
        )
        link.connect()
        with pytest.raises(BenchFault, match="stuck") as raised:
            while True:
                link.write("X" * 1_000_000)
    assert len(str(raised.value)) < 1000


def test_resource_opened_after_timeout_is_closed(instrument_factory, link_factory, monkeypatch):
    manager, resume_event, opened_resources = open_manager("py"), threading.Event(), []
    open_resource = manager.open_resource

    def open_slowly(*arguments, **options):
        resume_event.wait(10)
        opened_resources.append(open_resource(*arguments, **options))
        return opened_resources[0]

    monkeypatch.setattr(manager, "open_resource", open_slowly)
    link = link_factory(instrument_factory({}).resource, timeout=0.01)
    with pytest.raises(BenchFault, match="stuck"):
        link.connect()
    (worker,) = (thread for thread in threading.enumerate() if thread.name == "visa-counter")
    resume_event.set()
    worker.join(10)
    assert opened_resources
    assert opened_resources[0] not in manager.list_opened_resources()


@pytest.mark.parametrize(
    ("address", "advice"),
    [
        ("USB0::0x0957::0x0407::MY1::INSTR", "pip install pyusb"),
        ("ASRL3::INSTR", "pip install pyserial"),
        ("GPIB0::10::INSTR", "pip install gpib-ctypes"),
    ],
)
def test_missing_interface_library_is_named_in_error(link_factory, monkeypatch, address, advice):
    from pyvisa_py.sessions import Session

    # Register what pyvisa-py registers after a failed import, so that no real port is opened.
    manager, parsed = open_manager("py"), pyvisa.rname.parse_resource_name(address)
    monkeypatch.setattr(Session, "_session_classes", {})
    Session.register_unavailable(parsed.interface_type_const, "INSTR", "Please install it")
    with pytest.raises(BenchError, match=advice) as raised:
        link_factory(address, manager=manager).connect()
    assert not isinstance(raised.value, BenchFault)


def test_malformed_address_raises_permanent_error(link_factory):
    with pytest.raises(BenchError, match="not a VISA address") as raised:
        link_factory("127.0.0.1:5025").connect()
    assert not isinstance(raised.value, BenchFault)


def test_missing_backend_error_names_library_to_install(monkeypatch):
    def raise_missing_library(name):
        raise OSError("Could not open VISA library")

    monkeypatch.setattr(pyvisa, "ResourceManager", raise_missing_library)
    with pytest.raises(BenchError, match="Install Keysight IO Libraries or NI-VISA"):
        open_manager("ivi")


def test_importing_the_drivers_loads_neither_pyvisa_nor_the_other_layers():
    code = "import sys, jjswitch.drivers; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"pyvisa", "jjswitch.daemon", "jjswitch.sim_instruments"} & set(modules)
