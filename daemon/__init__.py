"""The daemon: the config, the measuring loop, and the interfaces that drive it.

Only `load_dataset` is public here. It is imported on first use, which keeps the command line fast.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jjswitch.analysis.exports.dataset import load_dataset

__all__ = ["load_dataset"]


def __getattr__(name: str) -> Any:
    if name != "load_dataset":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from jjswitch.analysis.exports.dataset import load_dataset

    return load_dataset
