"""Drivers for the slow sources that a sweep sets, such as gates and coils."""
