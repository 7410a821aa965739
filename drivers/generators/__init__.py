"""Drivers for the instruments that generate pulses and ramps."""
