"""Provides `Meter`, which measures from the user's own script or notebook."""

from .meter import Meter

__all__ = ["Meter"]
