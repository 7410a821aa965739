"""Serves the simulated instruments through pyvisa-sim or loopback TCP."""
