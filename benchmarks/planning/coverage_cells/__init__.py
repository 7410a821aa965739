"""The cells of the `coverage` benchmark.

Each module here whose name has no leading underscore has a list `CELLS`, and is found without
registration. `_cells.py` builds cells from config settings.
"""
