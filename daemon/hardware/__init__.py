"""Builds the real or simulated instruments of a config, and controls the generator's output."""
