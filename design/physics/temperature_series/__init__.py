"""Combines the escape fits of curves at several bath temperatures."""
