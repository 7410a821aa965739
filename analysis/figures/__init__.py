"""Reduces results to plot data, which the dashboard also uses, and draws it with matplotlib."""
