"""The names of sweep coordinates that jjswitch treats specially."""

POLARITY = "polarity"
"""The sign of the pulses or ramps, 1 or -1. A separate curve is measured for each sign."""
