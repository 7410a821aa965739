"""Benchmarks of the planners: run time and coverage in seeded studies."""
