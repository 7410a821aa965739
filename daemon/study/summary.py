"""The statistics of a study. The field names are the keys of `study --json`.

Heights are in volts, times in seconds, and fractions from 0 to 1. The limit is the time that a
run would take if its curves were already known.
"""

import math
import re
from collections import Counter
from collections.abc import Sequence
from statistics import NormalDist, fmean
from typing import Self

import numpy as np

from jjswitch.records.models import Record

from .trial import Method, Trial

_SIGMAS_95 = NormalDist().inv_cdf(0.975)


class Accuracy(Record):
    """Errors of estimates. All fields but `coverage` are fractions of the true width."""

    rms: float
    bias: float
    worst: float
    claimed: float
    """The rms of the reported standard errors. It equals `rms` if they are correct."""
    coverage: float
    """The fraction of 95 % confidence intervals that contain the true value."""

    @classmethod
    def from_errors(cls, rows: Sequence[tuple[float, float, float]]) -> Self | None:
        """Summarise rows of (estimate - true value, standard error, true width), one per curve.

        Rows with a null estimate are left out. Returns None if no row remains.
        """
        if not (determined_rows := [row for row in rows if not np.isnan(row).any()]):
            return None
        deviations, errors, widths = np.array(determined_rows).T
        return cls(
            rms=np.sqrt(np.mean((deviations / widths) ** 2)),
            bias=np.mean(deviations / widths),
            worst=np.max(abs(deviations / widths)),
            claimed=np.sqrt(np.mean((errors / widths) ** 2)),
            coverage=np.mean(abs(deviations) <= _SIGMAS_95 * errors),
        )


class Performance(Record):
    """The statistics of one method. Times are per run, and accuracies are per curve."""

    method: Method
    time: float
    """The mean instrument time of a run."""
    time_range: tuple[float, float]
    """The 5th and 95th percentiles of the time of a run."""
    time_ratio: float
    """The mean time divided by the limit."""
    information: float | None
    midpoint: Accuracy | None
    """The accuracy relative to the true midpoint, averaged over the run."""
    resting_midpoint: Accuracy | None
    """The accuracy relative to the long-term mean, if the junction wanders about one."""
    width: Accuracy | None
    searches: float
    """The mean number of curves per run that started with a search."""
    warnings: dict[str, float]
    """The fraction of curves that have each warning code."""
    failed: float
    failure: str
    """An example of the most frequent failure reason."""
    borrowed: float = 0.0
    """The fraction of curves whose width was borrowed from other points."""
    model_free: float = 0.0
    """The fraction of curves with a midpoint and a width that assume no link function."""
    model_free_midpoint: Accuracy | None = None
    model_free_width: Accuracy | None = None
    mean: Accuracy | None = None
    """For ramps, the accuracy of the mean switching height. `deviation` is for its spread."""
    deviation: Accuracy | None = None
    undetermined: float = 0.0
    """The fraction of curves that have an estimate, but a null midpoint or width."""

    @classmethod
    def from_runs(
        cls, method: Method, runs: Sequence[Sequence[Trial]], *, has_wander: bool
    ) -> Self:
        times = [sum(trial.time for trial in run) for run in runs]
        trials = [trial for run in runs for trial in run]
        estimates = [(trial.result.estimate, trial) for trial in trials if trial.result.estimate]
        estimates = [(estimate, truth) for estimate, truth in estimates if truth.width]
        model_free_estimates = [
            (trial.result.model_free, trial) for trial in trials if trial.result.model_free
        ]
        distributions = [
            (trial.result.distribution, trial)
            for trial in trials
            if trial.result.distribution and trial.width
        ]
        warning_counts = Counter(code for trial in trials for code in trial.result.warning_codes)
        failures = [trial.result.failure for trial in trials if trial.result.failure]
        return cls(
            method=method,
            time=fmean(times),
            time_range=np.quantile(times, (0.05, 0.95)).tolist(),
            time_ratio=sum(times) / sum(trial.limit for trial in trials),
            information=fmean(estimate.information for estimate, _ in estimates)
            if estimates
            else None,
            midpoint=Accuracy.from_errors(
                [
                    (fit.midpoint - truth.midpoint, fit.midpoint_error, truth.width)
                    for fit, truth in estimates
                ]
            ),
            resting_midpoint=Accuracy.from_errors(
                [
                    (
                        fit.midpoint - truth.midpoint + truth.wander_offset,
                        fit.midpoint_error,
                        truth.width,
                    )
                    for fit, truth in estimates
                    if has_wander
                ]
            ),
            width=Accuracy.from_errors(
                [
                    (fit.width - truth.width, fit.width_error, truth.width)
                    for fit, truth in estimates
                ]
            ),
            searches=sum(trial.result.searched for trial in trials) / len(runs),
            warnings={code: count / len(trials) for code, count in sorted(warning_counts.items())},
            failed=len(failures) / len(trials),
            failure=_find_most_frequent_reason(failures),
            borrowed=sum(estimate.width_borrowed for estimate, _ in estimates) / len(trials),
            undetermined=sum(
                math.isnan(estimate.midpoint + estimate.width) for estimate, _ in estimates
            )
            / len(trials),
            model_free=len(model_free_estimates) / len(trials),
            model_free_midpoint=Accuracy.from_errors(
                [
                    (fit.midpoint - truth.midpoint, fit.midpoint_error, truth.width)
                    for fit, truth in model_free_estimates
                    if truth.width
                ]
            ),
            model_free_width=Accuracy.from_errors(
                [
                    (fit.width - truth.width, fit.width_error, truth.width)
                    for fit, truth in model_free_estimates
                    if truth.width
                ]
            ),
            mean=Accuracy.from_errors(
                [
                    (distribution.mean - truth.moments[0], distribution.mean_error, truth.width)
                    for distribution, truth in distributions
                ]
            ),
            deviation=Accuracy.from_errors(
                [
                    (
                        distribution.deviation - truth.moments[1],
                        distribution.deviation_error,
                        truth.width,
                    )
                    for distribution, truth in distributions
                ]
            ),
        )


class Study(Record):
    runs: int
    seed: int
    """Setting `simulator.seed` to this value reproduces the study."""
    points: int | None
    """The number of curves in a run, or None if it is not a sweep."""
    limit: float
    """The time that a run would take if its curves were known beforehand."""
    approach_time: float
    """The time that a sweep spends on moving and settling sources. `limit` excludes it."""
    true_width: float
    methods: list[Performance]
    """The configured method comes first."""
    aim: str = "curve"
    """The `design.aim` whose optimal heights define `limit`."""
    hint: str = ""
    ramps: bool = False
    """Whether the shots are ramps, which have only one method and a different limit."""


def _find_most_frequent_reason(reasons: Sequence[str]) -> str:
    """Return the most frequent reason. Reasons that differ only in numbers count as equal."""
    patterns = [re.sub(r"[\d.]+", "", reason) for reason in reasons]
    return reasons[patterns.index(Counter(patterns).most_common(1)[0][0])] if reasons else ""
