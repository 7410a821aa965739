"""VISA connections, SCPI messages and instrument profiles."""
