"""The simulated instruments and their command sets."""
