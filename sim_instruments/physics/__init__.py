"""The simulated junction and its readout."""
