"""The curves that the analysis works on: their shots, coordinates and output fields."""
