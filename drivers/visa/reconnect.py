"""Opens a new driver for an instrument, which inherits the set-up of the previous connection."""

from collections.abc import Callable
from typing import Protocol, TypeVar

from jjswitch.drivers.errors import BenchFault

from .instrument import Instrument


class _Openable(Protocol):
    def open(self, *, clear: bool) -> None: ...


Driver = TypeVar("Driver", bound=_Openable)


def open_driver(create_driver: Callable[[], Driver], previous: object, clear: bool) -> Driver:
    """Create and open a driver. Unless `clear` is true, try first without a device clear.

    A device clear resets some models, but an instrument that awaits a reading replies only after
    one.
    """
    driver = create_driver()
    try:
        driver.open(clear=clear)
    except BenchFault:
        if clear or not (isinstance(driver, Instrument) and driver.link.can_clear):
            raise
        driver.link.close()
        driver = create_driver()
        driver.open(clear=True)
    if isinstance(driver, Instrument) and isinstance(previous, Instrument):
        driver.inherit_state(previous)
    return driver
