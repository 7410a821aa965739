"""Simulates ramps for tests of the table reader, and summarises the tables that it returns."""

import numpy as np

from jjswitch.design import get_link
from jjswitch.design.fitting.ramps.analysis import fit_ramps

LINK = get_link("cloglog")


def draw_switching_heights(count=400, median=250.0, width=12.0, seed=0):
    samples = np.log(np.random.default_rng(seed).exponential(size=count))
    return median + (samples - LINK.median) / LINK.span * width


def format_csv(header, *columns, separator=","):
    rows = (separator.join(f"{cell:.7g}" for cell in row) for row in zip(*columns, strict=True))
    return "\n".join([header, *rows]) + "\n"


def fit_midpoints(table):
    return [fit_ramps(curve.ramps).midpoint for curve in table.curves]


def simulate_voltages(switching_currents, currents, noise=0.01, resistance=0.0, seed=0):
    """Return a row of voltages for each sweep, which jump by 1 at its switching current."""
    traces = (currents > switching_currents[:, None]) * (1 + resistance * currents)
    return traces + noise * np.random.default_rng(seed).normal(size=traces.shape)


def get_rows(table):
    """Return (height, pulses, switches) for each row of the table's only curve."""
    (curve,) = table.curves
    return list(zip(curve.heights, curve.pulses, curve.switches, strict=True))


def format_rows(template, rows, start=0):
    """Return a line for each (height, pulses, switches).

    `template` may use those as h, n and k, the row number i from `start`, the probability p, the
    percentage pc, and the pulses that did not switch as rest.
    """
    return "".join(
        template.format(h=h, n=n, k=k, i=i, p=k / n, pc=100 * k / n, rest=n - k) + "\n"
        for i, (h, n, k) in enumerate(rows, start)
    )
