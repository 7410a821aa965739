"""Two peaks in lists of 10,000 ramps: how often they are found, and their errors."""

import sys
from functools import partial

import numpy as np

from benchmarks._studies import format_percent, print_heading, print_row
from jjswitch.daemon.study.pool import map_in_parallel
from jjswitch.design import Analysis, analyse_ramps, get_link
from jjswitch.sim_instruments import Junction, JunctionSettings
from jjswitch.sim_instruments.settings import Physics

RUN_COUNT, RAMP_COUNT, RAMP_RATE = 300, 10_000, 200.0
MIDPOINT, WIDTH = 0.25, 0.012
# The second peak's fraction, and its distance from the first in widths.
MIXTURES = [
    *((fraction, distance) for distance in (-1, -3) for fraction in (0.05, 0.2, 0.5, 0.8, 0.95)),
    (0.5, -1.5),
    (0.03, -3),
]
SINGLE_PEAKS = {
    "cloglog": JunctionSettings(MIDPOINT, WIDTH),
    "probit": JunctionSettings(MIDPOINT, WIDTH, link="probit"),
    "logit": JunctionSettings(MIDPOINT, WIDTH, link="logit"),
    **{
        f"junction at {temperature} K": JunctionSettings(
            physics=Physics(550e-9, 135e-15, temperature, 1e6)
        )
        for temperature in (0.02, 0.3)
    },
}


def analyse_list(settings: JunctionSettings, seed: int) -> Analysis:
    heights = Junction(settings, (1, seed)).fire_ramps(1.0, RAMP_COUNT, 0.01, RAMP_RATE, 0.0)
    return analyse_ramps(heights)


def compute_bounds(fraction: float, distance: float) -> np.ndarray:
    """Return the Cramér-Rao bounds of both peaks' midpoints and widths, and of the fraction."""
    link, heights = get_link("cloglog"), np.linspace(-10, 2, 3000)

    def compute_probabilities(parameters: np.ndarray) -> np.ndarray:
        lower, upper = (
            link.probability(link.median + link.span * (heights - midpoint) / width)
            for midpoint, width in (parameters[:2], parameters[2:4])
        )
        return np.diff(parameters[4] * lower + (1 - parameters[4]) * upper)

    truth = np.array([distance, 1, 0, 1, fraction])
    probabilities = compute_probabilities(truth)
    gradients = np.array([compute_probabilities(truth + step) for step in 1e-6 * np.eye(5)])
    gradients = (gradients - probabilities) / 1e-6
    information = RAMP_COUNT * (gradients / (probabilities + 1e-12)) @ gradients.T
    return np.sqrt(np.linalg.inv(information).diagonal())


def print_mixture(fraction: float, distance: float, run_count: int) -> None:
    settings = JunctionSettings(
        MIDPOINT, WIDTH, second_step=distance * WIDTH, second_weight=fraction
    )
    analyses = map_in_parallel(partial(analyse_list, settings), run_count)
    rows = [
        [
            ((lower.midpoint - MIDPOINT) / WIDTH - distance, lower.midpoint_error / WIDTH),
            (lower.width / WIDTH - 1, lower.width_error / WIDTH),
            ((upper.midpoint - MIDPOINT) / WIDTH, upper.midpoint_error / WIDTH),
            (upper.width / WIDTH - 1, upper.width_error / WIDTH),
            (lower.fraction - fraction, lower.fraction_error),
        ]
        for lower, upper in filter(None, (analysis.peaks for analysis in analyses))
    ]
    deviations, errors = np.moveaxis(rows, 2, 0)
    ratios = errors.mean(axis=0) / compute_bounds(fraction, distance)
    coverages = (abs(deviations) < 1.96 * errors).mean(axis=0)
    print_row(
        f"{fraction:.0%}, {-distance} widths below",
        format_percent(len(rows) / run_count, 0),
        ", ".join(f"{ratio:.2f}" for ratio in ratios),
        ", ".join(f"{100 * coverage:.0f}" for coverage in coverages),
    )


def main(run_count: int = RUN_COUNT) -> None:
    print("Five values: midpoint and width of the lower peak, of the upper peak, and the fraction.")
    print_heading(f"Lower peak ({run_count} lists)", "Found", "Error / bound", "Covers (%)")
    for fraction, distance in MIXTURES:
        print_mixture(fraction, distance, run_count)
    print()
    print_heading(f"One peak ({run_count} lists)", "`bimodal`")
    for name, settings in SINGLE_PEAKS.items():
        analyses = map_in_parallel(partial(analyse_list, settings), run_count)
        print_row(name, format_percent(np.mean([bool(analysis.peaks) for analysis in analyses])))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
