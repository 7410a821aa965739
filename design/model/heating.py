"""The stored result of a run's test for heating."""

from dataclasses import dataclass

from .serializable import Serializable


@dataclass(frozen=True)
class HeatingResult(Serializable):
    """A run found that a switch affects the next shot at `period`."""

    period: float
    """The longest period, in seconds, at which heating was found."""
    shift: float = 0.0
    """The heating that remains in the fitted bursts, in widths. The values are corrected for it."""
    shift_error: float = 0.0
    heats_every_shot: bool = False
    """True for ramps, each of which follows a switch."""
    is_period_lengthened: bool = False
    """Whether the fitted bursts have a longer period than the configured one."""
