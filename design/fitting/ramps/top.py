"""Detects that the ramps' top cut the curve, in a file that does not say which ramps switched.

Some programs leave out the ramps that did not switch, which *truncates* the distribution. Others
record the top as their height, which makes a *pile*. Noise in the readings may smooth either one.
Both are fitted, with the top and the noise as parameters, and compared with a whole curve.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from jjswitch.design.fitting.mixture import Mixture, get_peak_priors
from jjswitch.design.fitting.survival import Parameters, Prior, SurvivalFit, Trials, fit_survival
from jjswitch.design.model.estimate import ModelFree
from jjswitch.design.model.links import Floats, Link
from jjswitch.design.model.warning_messages import Caution, build_unswitched_warning

from .binning import Ramps

# These constants affect results. Check a change with `python -m benchmarks peaks`.
_MIN_GAIN = 5.0  # The gain in log-likelihood that a cut needs.
_MIN_P_VALUE = 1e-4
_MAX_NOISE = 0.06  # In widths. A softer end is not distinguishable from the curve's own.
_NOISE_SIGMAS = 3.0  # A pile reaches this many times the noise below the top.
_MIN_BIN_COUNT = 8
# In units of the heights' own 10-90 % range, counted from their median.
_TOP_PRIORS = {"top": Prior(0.0, 3.0), "log_noise": Prior(-4.0, 1.5)}
_GRID = np.linspace(-8, 12, 4000)


class TopCut(NamedTuple):
    ramps: Ramps
    """The same ramps, with those that did not switch counted as such."""
    unswitched_count: int
    truncated_values: ModelFree | None
    """If the file left them out, the midpoint and width, whose errors allow for their number."""

    def build_warning(self) -> Caution:
        if not self.truncated_values:
            return build_unswitched_warning(self.unswitched_count)
        return Caution(
            "unswitched",
            "The heights end abruptly, as if the file left out the ramps that reached their top "
            f"without switching: about {self.unswitched_count}, by the fit. The errors allow for "
            "that. Their true number (--repeats) would make the errors smaller.",
        )


def find_top_cut(ramps: Ramps, link: Link) -> TopCut | None:
    """Return the cut by the top, or None if the heights end as a whole curve does."""
    stop = int(np.flatnonzero(ramps.switches)[-1]) + 1
    if np.count_nonzero(ramps.switches) < _MIN_BIN_COUNT:
        return None
    trials = Trials.from_bins(ramps.edges[: stop + 1], ramps.switches[:stop], ramps.reached[:stop])
    lower, centre, upper, near_top = trials.compute_quantiles(np.array([0.1, 0.5, 0.9, 0.98]))
    scale = upper - lower
    trials, model, priors = trials.standardise(centre, scale), Mixture(link), get_peak_priors(link)
    whole = fit_survival(trials, model.compute_sum, priors, {})
    start = {"top": (near_top - centre) / scale, "midpoint": 0.1, "log_width": 0.1}
    truncated, piled = (
        fit_survival(trials, partial(function, model), priors | _TOP_PRIORS, start)
        for function in (_compute_truncated_survival, _compute_piled_survival)
    )
    best = max(truncated, piled, key=lambda fit: fit.log_likelihood)
    if not _is_convincing(best, whole):
        return None
    top, noise = best.parameters["top"], math.exp(best.parameters["log_noise"])
    edges = trials.heights[0]
    cut_bin = min(int(np.searchsorted(edges, top - _NOISE_SIGMAS * noise)), stop) - 1
    if cut_bin < 3:
        return None
    parameters = {name: np.asarray(value) for name, value in best.parameters.items()}
    at_cut, at_top = np.exp(model.compute_sum(parameters, np.array([edges[cut_bin], top])))
    cut = ramps.cut_below(cut_bin)
    if best is piled:
        return TopCut(cut, round(at_top * ramps.total), None)
    total = cut.switches.sum() / (1 - at_cut)
    values = best.compute_values(model.compute_sum, _GRID)
    values = ModelFree(**{name: float(value * scale) for name, value in vars(values).items()})
    values = replace(values, midpoint=values.midpoint + float(centre))
    return TopCut(_add_unswitched(cut, max(total - cut.total, 0.0)), round(at_top * total), values)


def _is_convincing(fit: SurvivalFit, whole: SurvivalFit) -> bool:
    return (
        fit.log_likelihood > whole.log_likelihood + _MIN_GAIN
        and fit.parameters["log_noise"] - fit.parameters["log_width"] < math.log(_MAX_NOISE)
        and fit.p_value > _MIN_P_VALUE
    )


def _compute_parts(model: Mixture, parameters: Parameters, heights: Floats) -> tuple[Floats, ...]:
    """Return the probabilities of a reading below each height from a switch and from the top, and
    the probability that a ramp switches."""
    top, noise = parameters["top"], np.exp(parameters["log_noise"])
    z = (heights - top) / noise
    below_top = scipy.special.ndtr(z)
    # The mean of min(height + noise, top), at which the true curve is nearly straight.
    smoothed = heights - noise * (z * below_top + np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi))
    below, switched = (-np.expm1(model.compute_sum(parameters, x)) for x in (smoothed, top))
    return below, below_top, switched


def _compute_truncated_survival(model: Mixture, parameters: Parameters, heights: Floats) -> Floats:
    below, _, switched = _compute_parts(model, parameters, heights)
    return _compute_log_complement(below / np.maximum(switched, 1e-300))


def _compute_piled_survival(model: Mixture, parameters: Parameters, heights: Floats) -> Floats:
    below, below_top, switched = _compute_parts(model, parameters, heights)
    return _compute_log_complement(below + (1 - switched) * below_top)


def _compute_log_complement(probabilities: Floats) -> Floats:
    return np.log1p(-np.minimum(probabilities, 1 - 1e-9))


def _add_unswitched(ramps: Ramps, count: float) -> Ramps:
    """Return `ramps` with `count` more that passed the last bin, spread evenly over time."""
    ended, blocks = ramps.ended.copy(), ramps.blocks
    ended[-1] += count
    if blocks:
        block_ended = blocks.ended.copy()
        block_ended[:, -1] += count * blocks.totals[:, 0] / blocks.totals[:, 0].sum()
        blocks = blocks._replace(ended=block_ended)
    return replace(ramps, ended=ended, blocks=blocks)
