"""Two peaks, and ramps of another shape, with few data, or with a hidden or unrecorded top."""

from functools import partial

import numpy as np

from jjswitch.sim_instruments import Junction, JunctionSettings

from ._cells import FILE_KINDS, RUN_KINDS, SWEEP_KINDS, Cell, Observation, build_cells, observe_fit

MIDPOINT, WIDTH, RAMP_RATE = 0.25, 0.012, 200.0
RAMP_KINDS = ("ramps", "ramp file")
SHORT = "stop.information=400"


def draw_heights(seed: int, ramp_count: int, link: str = "cloglog") -> np.ndarray:
    junction = Junction(JunctionSettings(MIDPOINT, WIDTH, link=link), (1, seed))
    return junction.fire_ramps(1.0, ramp_count, 0.01, RAMP_RATE, 0.0)


def observe_list(heights: np.ndarray) -> list[Observation]:
    return observe_fit({"height (V)": heights}, MIDPOINT, WIDTH, ramp=True)


def simulate_short_list(ramp_count: int, link: str, seed: int) -> list[Observation]:
    return observe_list(draw_heights(seed, ramp_count, link))


def simulate_cut_list(
    top_offset: float, noise: float, is_piled: bool, seed: int
) -> list[Observation]:
    """Ramps that reach the top are left out, or recorded at it. Arguments are in widths."""
    heights, top = draw_heights(seed, 5000), MIDPOINT + top_offset * WIDTH
    heights = np.minimum(heights, top) if is_piled else heights[heights < top]
    return observe_list(np.random.default_rng(seed).normal(heights, noise * WIDTH))


def simulate_left_edges(seed: int) -> list[Observation]:
    counts, edges = np.histogram(draw_heights(seed, 10_000), 60)
    return observe_fit({"height (V)": edges[:-1], "counts": counts}, MIDPOINT, WIDTH, ramp=True)


def build_peak_cells(name: str, step: str, weight: float, *settings: str, **options) -> list[Cell]:
    step_settings = f"simulator.second_step={step}", f"simulator.second_weight={weight}"
    return build_cells(name, *step_settings, *settings, **options)


CELLS = [
    *build_peak_cells("30 % 1.5 widths above", "19.26 mV", 0.3, kinds=RUN_KINDS + FILE_KINDS),
    *build_peak_cells("30 % 1.5 widths above", "19.26 mV", 0.3, kinds=SWEEP_KINDS),
    *build_peak_cells("7 % 4 widths above", "50 mV", 0.07, kinds=RAMP_KINDS),
    *build_peak_cells("15 % 4 widths above, short", "50 mV", 0.15, SHORT, kinds=("ramps",)),
    *build_peak_cells("25 % 4 widths above, short", "50 mV", 0.25, SHORT, kinds=("ramps",)),
    *build_peak_cells("5.2 % 4 widths below", "-50 mV", 0.052, kinds=RAMP_KINDS),
    *build_peak_cells("30 % 4 widths below", "-50 mV", 0.3, kinds=(*RAMP_KINDS, "pulses")),
    *build_peak_cells("3 % 0.7 widths below", "-9 mV", 0.03, kinds=RAMP_KINDS),
    *build_peak_cells("50 % 0.5 widths apart", "6.4 mV", 0.5, kinds=RAMP_KINDS),
    *build_peak_cells(
        "two peaks that wander", "19.26 mV", 0.3, "simulator.wander=1 mV", kinds=RAMP_KINDS
    ),
    *build_cells("probit", "simulator.link=probit", kinds=RAMP_KINDS),
    *build_cells("probit, short", "simulator.link=probit", SHORT, kinds=("ramps",)),
    *build_cells("logit", "simulator.link=logit", kinds=RAMP_KINDS),
    *(
        cell
        for name, setting in (
            ("probit", "simulator.link=probit"),
            ("3 % missed", "simulator.missed_counts=3 %"),
        )
        for cell in build_cells(
            f"hidden top, {name}",
            setting,
            "generator.max_height=253 mV",
            "search.high=253 mV",
            kinds=("ramps",),
            allows_null=True,
        )
    ),
    Cell("15 ramps: ramp file", partial(simulate_short_list, 15, "cloglog")),
    Cell("100 ramps, probit: ramp file", partial(simulate_short_list, 100, "probit")),
    Cell("truncated at 70 %: ramp file", partial(simulate_cut_list, 0.18, 0.0, False)),
    Cell("truncated at 95 %: ramp file", partial(simulate_cut_list, 0.47, 0.0, False)),
    Cell("truncated, noisy: ramp file", partial(simulate_cut_list, 0.18, 0.03, False)),
    Cell("noisy pile at the top: ramp file", partial(simulate_cut_list, 0.18, 0.03, True)),
    Cell("left bin edges: ramp file", simulate_left_edges),
]
