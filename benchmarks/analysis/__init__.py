"""Benchmarks of table input and of the escape fits."""
