"""Writes results as CSV, JSON and netCDF files."""
