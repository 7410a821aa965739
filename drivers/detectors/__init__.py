"""Drivers for the instruments that detect switches: counters, oscilloscopes and DAQ cards."""
