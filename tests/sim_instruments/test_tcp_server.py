"""Connection handling and shutdown of the simulator's loopback TCP server."""

import socket
import threading
import time

import pytest

from jjswitch.sim_instruments import BenchSettings, SimulatedBench, TcpServer


def open_socket(harness, role):
    return socket.create_connection(("127.0.0.1", int(harness.addresses[role].split("::")[2])), 5)


@pytest.mark.parametrize(
    "address",
    ["TCPIP0::0.0.0.0::0::SOCKET", "TCPIP0::127.0.0.1::99999::SOCKET", "GPIB0::3::INSTR"],
)
def test_only_loopback_sockets_are_served(address):
    with pytest.raises(ValueError, match="counter can only be served on loopback"):
        TcpServer(SimulatedBench(BenchSettings(counter_resource=address)))


def test_port_in_use_error_names_instrument_and_leaks_no_thread(harness_factory):
    used_address = harness_factory(tcp=True).addresses["counter"]
    threads = set(threading.enumerate())
    free_address = "TCPIP::localhost::0::SOCKET"
    bench = SimulatedBench(
        BenchSettings(generator_resource=free_address, counter_resource=used_address)
    )
    with pytest.raises(OSError, match="counter cannot listen on"), TcpServer(bench):
        pass
    assert set(threading.enumerate()) <= threads


def test_refuse_resets_the_given_number_of_connections(harness_factory):
    harness = harness_factory(tcp=True).configure_bench()
    harness.server.refuse("generator", 3)
    for _ in range(3):
        with pytest.raises(ConnectionError), open_socket(harness, "generator") as client:
            client.recv(1)
    assert harness.open_instrument("generator").query("OUTP?") == "1"


def test_disconnect_frees_client_slot_with_query_pending(harness_factory):
    harness = harness_factory(tcp=True, max_clients=1).configure_bench()
    with pytest.raises(ConnectionError), open_socket(harness, "counter") as second_client:
        second_client.recv(1)
    harness.counter.query("INIT;STAT:OPER:COND?")
    for _ in range(20):
        harness.counter.write("*OPC?")
        harness.counter.close()
        harness.counter = harness.open_instrument("counter")
        assert harness.counter.query("STAT:OPER:COND?") == "+16"


def test_disconnect_discards_queued_commands_but_finishes_running_burst(harness_factory):
    harness = harness_factory(tcp=True, speed=1, setting_time=0).configure_bench(pulses=200)
    with open_socket(harness, "generator") as client:
        client.sendall(b"*TRG;OUTP?\n*WAI;*TRG\n")
        client.recv(10)
    assert harness.generator.query("*OPC?") == "1"
    assert [burst.pulses for burst in harness.bench.bursts] == [200]


def test_fragmented_messages_are_reassembled_and_overlaps_are_counted(harness_factory):
    harness = harness_factory(tcp=True)
    with open_socket(harness, "generator") as client, client.makefile("rb") as replies:
        client.sendall(b"*OPC?\nOUT")
        assert (replies.readline(), harness.bench.overlaps) == (b"1\n", 0)
        client.sendall(b"P?\r\n*OPC?\n")
        assert (replies.read(4), harness.bench.overlaps) == (b"0\n1\n", 1)


def test_oversized_message_resets_only_its_own_connection(harness_factory):
    harness = harness_factory(tcp=True)
    with open_socket(harness, "generator") as client, pytest.raises(ConnectionError):
        client.sendall(b"x" * 100_000)
        client.recv(1)
    assert harness.generator.query("*OPC?") == "1"


def test_server_stops_promptly_during_burst(harness_factory):
    harness = harness_factory(tcp=True, speed=1, setting_time=0).configure_bench(pulses=50_000)
    harness.assert_times_out(harness.generator, "*TRG;*OPC?")
    start_time = time.perf_counter()
    harness.server.__exit__()
    assert time.perf_counter() - start_time < 1
    assert "sim-generator" not in [thread.name for thread in threading.enumerate()]


def test_tcp_burst_is_not_shortened_to_compensate_oversleep(harness_factory):
    harness = harness_factory(tcp=True, speed=1, setting_time=0).configure_bench(pulses=30)
    harness.bench.clock.record_oversleep(0.0)
    start_time = time.perf_counter()
    harness.count_burst()
    assert time.perf_counter() - start_time >= 0.03
