"""Fits of switching curves to pulse counts and to ramps, with standard errors and warnings."""
