"""Fits of switch counts at fixed pulse heights."""
