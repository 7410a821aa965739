"""The config tables that describe the daemon itself. A job cannot change them.

The docstrings of the fields are the manual's reference for the keys.
"""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from jjswitch.records.endpoints import (
    DEFAULT_CONTROL_ENDPOINT,
    DEFAULT_STATUS_ENDPOINT,
    is_loopback,
    validate_endpoint,
)

from .fields import Argument, Count, PathText, Seconds, Table

Endpoint = Annotated[str, AfterValidator(validate_endpoint)]


class DaemonTable(Table):
    data: PathText = Field(default="data", min_length=1)
    """The directory of the store and the logs. Keep it on a local disk."""
    status: Endpoint = DEFAULT_STATUS_ENDPOINT
    """The address on which the status stream is published."""
    control: Endpoint = DEFAULT_CONTROL_ENDPOINT
    """The address for control requests. An address other than loopback requires keys."""
    server_key: PathText | None = None
    """The daemon's `.secret` file."""
    client_keys: tuple[PathText, ...] = ()
    """The `.public` files of the allowed clients."""
    encrypt_status: bool = True
    """With keys, whether subscribers to the status stream need a key too."""
    notify: tuple[Argument, ...] = ()
    """A command, as a list of arguments, that gets each event. It must be runnable at the start."""

    @model_validator(mode="after")
    def _validate_access(self) -> Self:
        if self.status == self.control and not self.status.endswith("*"):
            raise ValueError(
                f"daemon.status and daemon.control need different ports: {self.status}"
            )
        if bool(self.server_key) != bool(self.client_keys):
            raise ValueError("daemon.server_key and daemon.client_keys must be set together")
        if not (self.server_key or is_loopback(self.control)):
            raise ValueError(
                "daemon.control is open to other PCs, which needs CURVE keys in daemon.server_key "
                "and daemon.client_keys. `jjswitch keys` makes them"
            )
        return self


class Recovery(Table):
    retries: Count = Field(default=8, ge=0)
    """The number of consecutive retries before the run fails. A good burst resets the count."""
    first_wait: Seconds = 0.2
    """The wait before the first retry. It doubles with each further retry."""
    longest_wait: Seconds = 15.0
    """The maximum wait before a retry."""
