"""Loads a VISA library, and builds errors that say what to install if a part of it is missing."""

from typing import TYPE_CHECKING, Literal

from jjswitch.drivers.errors import BenchError, BenchFault

if TYPE_CHECKING:
    from pyvisa import ResourceManager

BACKEND_ADVICE = {
    "py": "Install it with: pip install pyvisa-py",
    "ivi": 'Install Keysight IO Libraries or NI-VISA, or set visa.backend = "py"',
}
INTERFACE_PACKAGES = {
    "USB": 'pip install pyusb libusb-package (the extra "usb")',
    "ASRL": 'pip install pyserial (the extra "serial")',
    "GPIB": (
        'pip install gpib-ctypes (the extra "gpib"), and the driver of the GPIB card. '
        "A Prologix adapter is not supported"
    ),
}
MISSING_LIBRARY_MARKERS = ("install", "no backend", "library not found", "library_nfound")


def open_manager(backend: Literal["py", "ivi"]) -> "ResourceManager":
    """Load pyvisa-py or a vendor's VISA. The manager is shared, so close resources, not it."""
    import pyvisa

    if backend not in BACKEND_ADVICE:
        raise BenchError(f'the VISA backend must be "py" or "ivi", not {backend!r}')
    try:
        return pyvisa.ResourceManager(f"@{backend}")
    except Exception as error:
        raise BenchError(
            f'cannot load the VISA backend "{backend}". {BACKEND_ADVICE[backend]} '
            f"({_format_on_one_line(error)})"
        ) from error


def check_address(instrument_name: str, address: str) -> None:
    """Raise BenchError if `address` is that of an unsupported adapter."""
    if address.strip().upper().startswith("PRLGX"):
        raise BenchError(
            f"cannot open {instrument_name}: Prologix adapters are not supported. They relay one "
            "instrument's messages at a time, so a hung counter could keep the output from being "
            "turned off. Use LAN, USB, or a GPIB interface that VISA drives"
        )


def build_open_error(instrument_name: str, address: str, error: Exception) -> BenchError:
    """Return the error to raise for a failed open, with advice on its cause.

    Backends raise various exception types, so the cause is identified from the text of `error`.
    """
    cause = _format_on_one_line(error)
    if any(marker in cause.lower() for marker in MISSING_LIBRARY_MARKERS):
        advice = next(
            (
                instruction
                for interface, instruction in INTERFACE_PACKAGES.items()
                if address.upper().startswith(interface)
            ),
            "the package named below",
        )
        if "library_nfound" in cause.lower():
            return BenchError(
                f"{instrument_name} needs a part of the VISA library that is missing. Install the "
                f"vendor's driver for this kind of interface, such as NI-488.2 for GPIB ({cause})"
            )
        return BenchError(
            f"{instrument_name} needs a library that is missing: {advice}. Or use a vendor's VISA, "
            f'with visa.backend = "ivi" ({cause})'
        )
    if any(marker in cause.lower() for marker in ("inv_rsrc_name", "could not parse")):
        return BenchError(
            f"cannot open {instrument_name}: that is not a VISA address. It should look like "
            f"TCPIP0::<host>::5025::SOCKET or GPIB0::10::INSTR ({cause})"
        )
    return BenchFault(
        f"cannot open {instrument_name}: is it switched on, and is the address right? ({cause})"
    )


def _format_on_one_line(error: Exception) -> str:
    return " ".join(str(error).split()) or type(error).__name__
