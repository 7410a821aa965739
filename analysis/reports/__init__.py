"""Formats results as text for terminals, figures and the dashboard."""
