"""Benchmarks of the daemon's overhead, endurance and crash recovery."""
