"""The daemon's overhead for each burst over loopback TCP, against a bare pyvisa loop."""

import re
import socket
import time
from itertools import pairwise
from statistics import median
from tempfile import TemporaryDirectory

import pyvisa
from harness import NO_WAITS, DaemonHarness, find_free_port

from jjswitch.daemon.service.logs import LOG_NAME


def main() -> None:
    # Use the working directory: the temporary one may be in memory, which hides the disk's cost.
    with TemporaryDirectory(dir=".") as directory, DaemonHarness(directory) as lab:
        addresses = {
            role: f"TCPIP0::127.0.0.1::{find_free_port()}::SOCKET"
            for role in ("generator", "counter")
        }
        lab.settings += [f"{role}.resource={address}" for role, address in addresses.items()]
        lab.settings += ["visa.backend=py", "design.stage_cost=0.88 s", *NO_WAITS]
        assert any("Ready" in line for line in lab.start_process("simulate").stdout)
        lab.run_measurement(debug=True)
        traffic = re.findall(r"DEBUG (\w+) <- (.*)", (lab.data_directory / LOG_NAME).read_text())
        daemon_times, pyvisa_times = [], []
        for _ in range(5):
            daemon_times += [
                burst.duration
                for burst in lab.open_reader().read_burst_rows(lab.run_measurement().run)
            ]
            pyvisa_times += _replay_traffic(traffic, addresses)
    daemon_ms, pyvisa_ms = 1000 * median(daemon_times), 1000 * median(pyvisa_times)
    print(
        f"median of {len(daemon_times)} bursts: daemon {daemon_ms:.2f} ms, "
        f"bare pyvisa {pyvisa_ms:.2f} ms"
    )
    print(f"the daemon adds {daemon_ms - pyvisa_ms:.2f} ms, a ratio of {daemon_ms / pyvisa_ms:.1f}")


def _replay_traffic(traffic: list[tuple[str, str]], addresses: dict[str, str]) -> list[float]:
    """Send `traffic` with plain pyvisa, and return the seconds between consecutive triggers."""
    manager, instruments, trigger_times = pyvisa.ResourceManager("@py"), {}, []
    for role, address in addresses.items():
        instruments[role] = resource = manager.open_resource(
            address, read_termination="\n", write_termination="\n"
        )
        connection = resource.visalib.sessions[resource.session].interface
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    for role, message in traffic:
        (instruments[role].query if "?" in message else instruments[role].write)(message)
        if "*TRG" in message:
            trigger_times.append(time.perf_counter())
    for resource in instruments.values():
        resource.close()
    return [later - earlier for earlier, later in pairwise(trigger_times)]
