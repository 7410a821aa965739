"""Planners, which choose the next burst of pulses or ramps and decide when to stop."""
