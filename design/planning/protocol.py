"""The interface between the measuring loop and a planner of pulses or ramps.

A burst's index counts the bursts passed to `tell` or `restore`, from 0.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeAlias

from jjswitch.design.fitting.result import Analysis
from jjswitch.design.model.estimate import Estimate

from .plan import Burst, Plan, Request

if TYPE_CHECKING:  # costs.py imports this module indirectly.
    from .pulses.costs import DeadTime

Report: TypeAlias = Analysis[Estimate | None]
"""A planner's analysis of its curve. The estimate is None until the bursts determine one."""


class Ending(NamedTuple):
    """Whether the measurement of a curve `completed`, and the `reason` why it stopped."""

    completed: bool
    reason: str


class Restart(NamedTuple):
    """The planner's decision that the curve had moved, after which it searched again."""

    first: int
    """The index of the first burst of the new curve."""
    old_stop: int
    """One past the index of the last burst that certainly belongs to the old curve."""
    message: str


class Progress(NamedTuple):
    """The state of the measurement of one curve."""

    pulses: int
    elapsed: float
    time_left: float | None
    """A forecast in seconds, or None if there is none yet."""
    searching: bool
    searched: bool
    """False if a prediction replaced the search."""
    never_switched: bool
    """Whether it failed because the junction never or seldom switched, up to max_height."""
    next_heights: tuple[float, ...]
    stage_size: int


class CurvePlanner(Protocol):
    """Call `ask`, fire that burst, `tell` the result, and repeat until `ask` returns None."""

    plan: Plan
    ending: Ending | None
    restarts: list[Restart]
    timing: "DeadTime"
    """The measured dead times, from which the next point of a sweep starts."""

    def ask(self) -> Request | None: ...

    def tell(self, burst: Burst) -> None: ...

    def restore(self, bursts: Sequence[Burst], restarts: Sequence[Restart] = ()) -> None:
        """Continue from stored `bursts` and `restarts`, without testing for a moved curve again."""

    def record_unfitted(self, bursts: Sequence[Burst]) -> None:
        """Count `bursts` that this planner did not request in its budgets and burst indices."""

    def record_lost_pulses(self, pulse_count: int) -> None:
        """Deduct `pulse_count` shots that were fired, but gave no result, from the budget."""

    def recheck(self) -> None:
        """After a pause or a resume, test that the curve has not moved."""

    def refit(self) -> Estimate | None:
        """Update the estimate with all bursts. This never changes what `ask` returns."""

    @property
    def estimate(self) -> Estimate | None: ...

    @property
    def report(self) -> Report: ...

    @property
    def progress(self) -> Progress: ...
