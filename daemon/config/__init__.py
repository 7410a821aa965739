"""The daemon's config: its tables, how it is loaded, and how jobs and resumed runs change it."""

from .jobs import apply_job
from .loading import load_config, make_config
from .model import Config
from .resuming import build_resume_config, find_changed_keys
from .sweep import SweepSetpoint

__all__ = [
    "Config",
    "SweepSetpoint",
    "apply_job",
    "build_resume_config",
    "find_changed_keys",
    "load_config",
    "make_config",
]
