"""Shares predictions and checks between the points (curves) of a sweep."""
