"""File locks that keep a second daemon, meter or check away from an instrument in use.

They are in the system's temporary directory, so they hold across data directories and processes.
The operating system releases them however the process ends.
"""

import hashlib
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from jjswitch.daemon.config import Config
from jjswitch.daemon.config.bench_validation import get_bench_addresses
from jjswitch.drivers.generators.daqmx_output import get_device_name
from jjswitch.drivers.sources.keys import build_python_key, build_visa_key
from jjswitch.drivers.visa.address import get_instrument_id
from jjswitch.records.errors import InputError


@contextmanager
def lock_instruments(config: Config) -> Iterator[None]:
    """Hold a lock on each instrument of `config`, or raise InputError if one is in use."""
    with ExitStack() as stack:
        for instrument_id, description in _list_instruments(config).items():
            try:
                stack.enter_context(_create_lock(instrument_id))
            except Timeout:
                raise InputError(
                    f"{description} is in use by another jjswitch daemon, meter or check. "
                    "Shut that down or close it first"
                ) from None
            except OSError as error:
                raise InputError(f"{description} cannot be locked: {error}") from None
        yield


def _list_instruments(config: Config) -> dict[str, str]:
    """Return each instrument's description by its ID. An in-process simulator is never shared."""
    if config.is_simulated:
        return {}
    config.validate_addresses()
    instruments = {
        get_instrument_id(get_device_name(address)): f"{config_key}: the instrument at {address}"
        for config_key, address in get_bench_addresses(config).items()
    }
    for config_key, axis in config.sources.items():
        if axis.resource:  # Each channel is locked separately: another experiment may use the rest.
            channel_id = build_visa_key(get_instrument_id(axis.resource), str(axis.set_command))
            instruments[channel_id] = f"{config_key}.resource: the source at {axis.resource}"
        elif (
            axis.python
            and Path(key := build_python_key(axis.python, config.config_directory)).is_absolute()
        ):
            instruments[key] = f"{config_key}.python: the source {axis.python}"
    return instruments


def _create_lock(instrument_id: str) -> FileLock:
    directory = Path(tempfile.gettempdir(), "jjswitch-locks")
    with suppress(FileExistsError):
        directory.mkdir()
        directory.chmod(0o777)  # All accounts share the locks.
    name = hashlib.sha256(instrument_id.encode()).hexdigest()[:32]
    return FileLock(directory / f"{name}.lock", timeout=0, mode=0o666, thread_local=False)
