"""The `study` command: repeats a measurement in simulation to estimate its time and errors."""

from .prediction import predict_time
from .runner import run_study
from .summary import Study
from .text import format_study

__all__ = ["Study", "format_study", "predict_time", "run_study"]
