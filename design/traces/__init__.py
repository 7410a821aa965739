"""Signal processing of recorded voltage traces."""
