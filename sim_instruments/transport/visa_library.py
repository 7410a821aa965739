"""Serves the instruments in process. All use of pyvisa-sim's internals is in this module."""

import math
import time
import uuid
from collections.abc import Callable, Mapping
from typing import Any, cast

from pyvisa import VisaIOError, rname
from pyvisa.constants import InterfaceType, ResourceAttribute, StatusCode
from pyvisa.highlevel import VisaLibraryBase
from pyvisa_sim.devices import Device, Devices
from pyvisa_sim.highlevel import SimVisaLibrary
from pyvisa_sim.sessions.session import MessageBasedSession, Session

from jjswitch.sim_instruments.clock import Clock

from .connection import Connection

_VICP_CLEAR_SECONDS = 100.0
"""Seconds that pyvicp sleeps in a device clear on a new connection."""

Session.register(InterfaceType.vicp, "INSTR")(type("VicpSession", (MessageBasedSession,), {}))


def create_library(
    addresses: Mapping[str, Callable[[], Connection]], clock: Clock
) -> VisaLibraryBase:
    """Return a VISA library from a map of canonical addresses to connection factories."""
    # pyvisa shares libraries that have the same path.
    library = _Library(f"jjswitch-{uuid.uuid4()}")
    for name, connect in addresses.items():
        resource_name = rname.parse_resource_name(name)
        device = _Device(connect, clock)
        device.add_eom(f"{resource_name.interface_type} {resource_name.resource_class}", "\n", "\n")
        library.devices.add_device(name, device)
    return cast(VisaLibraryBase, library)


class _Device(Device):  # type: ignore[misc]
    def __init__(self, connect: Callable[[], Connection], clock: Clock) -> None:
        super().__init__("jjswitch", b";")
        self.connect, self.clock = connect, clock
        self.connection = connect()

    def write(self, data: bytes) -> None:
        self._raise_if_reset()
        self.connection.receive_bytes(data)
        self.connection.process_messages()

    def wait_for_reply(self, timeout: float) -> None:
        """Block until a reply is ready. pyvisa-sim's polling would add up to 10 ms per burst."""
        speed = self.clock.speed or math.inf
        # With speed >= 1 the timeout is in real seconds. With less, it is divided by the speed.
        deadline = time.perf_counter() + timeout / min(speed, 1)
        while True:
            ready_time = self.connection.process_messages()
            self._raise_if_reset()
            if self.connection.output:
                self.connection.instrument.timer.synchronise_clock()
                return
            if ready_time > deadline:
                break
            self.clock.wait_until(ready_time)
        # If no reply will ever arrive, the remaining wait is shortened by the bench's speed.
        remaining_seconds = max(deadline - time.perf_counter(), 0.0)
        time.sleep(
            remaining_seconds / max(speed, 1) if math.isinf(ready_time) else remaining_seconds
        )
        raise VisaIOError(StatusCode.error_timeout)

    def _raise_if_reset(self) -> None:
        if self.connection.drop_error and self.connection.drop_error.is_reset:
            raise ConnectionResetError("the simulated instrument reset the connection")


class _Library(SimVisaLibrary):  # type: ignore[misc]
    def _init(self) -> None:
        self.sessions: dict[int, Any] = {}
        self.devices = Devices()

    def open(self, *arguments: Any, **options: Any) -> tuple[int, StatusCode]:
        session, status = super().open(*arguments, **options)
        self.handle_return_value(None, status)  # pyvisa-sim would accept a wrong address.
        # As on a socket, each session has its own replies.
        registered_device = self.sessions[session].device
        self.sessions[session].device = _Device(registered_device.connect, registered_device.clock)
        return session, status

    def close(self, session: int) -> Any:
        self._ignore_warning_in_session.pop(session, None)  # pyvisa never drops these.
        return super().close(session)

    def read(self, session: int, count: int) -> Any:
        session_object = self.sessions[session]
        timeout_ms, _ = session_object.get_attribute(ResourceAttribute.timeout_value)
        session_object.device.wait_for_reply(timeout_ms / 1000)
        # Read whole lines: pyvisa-sim's loop makes one call for each byte.
        connection = session_object.device.connection
        output, terminator = connection.output, connection.instrument.reply_end[-1:]
        is_termchar_enabled, _ = session_object.get_attribute(ResourceAttribute.termchar_enabled)
        end_index = min(output.find(terminator) + 1 if is_termchar_enabled else 0, count) or min(
            len(output), count
        )
        data = bytes(output[:end_index])
        del output[:end_index]
        # As in pyvisa-py over VXI-11 and VICP, a full chunk never reports the end of the message.
        is_complete = data.endswith(terminator) and len(data) < count
        return data, StatusCode.success if is_complete else StatusCode.success_max_count_read

    def clear(self, session: int) -> StatusCode:
        session_object = self.sessions[session]
        if session_object.parsed.interface_type == "VICP":
            session_object.device.clock.sleep(_VICP_CLEAR_SECONDS)
        # A raw socket cannot carry a device clear.
        session_object.device.connection.clear_buffers(
            is_device_clear=session_object.parsed.resource_class != "SOCKET"
        )
        return StatusCode.success
