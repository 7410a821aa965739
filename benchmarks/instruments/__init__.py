"""Benchmarks of the drivers, the detectors and the checks, on simulated instruments."""
