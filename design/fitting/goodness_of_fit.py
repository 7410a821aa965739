"""A grouped goodness-of-fit test, for any model that predicts the counts of binomial rows.

Adjacent rows are merged until each group has enough counts, and the deviance of the groups is
compared with a chi-squared distribution. The caller chooses the p-value at which to reject a fit.
"""

import numpy as np
import scipy

from jjswitch.design.model.links import Floats

# The deviance of many groups with few counts is not chi-squared distributed, so a group needs a
# minimum binomial variance. These values affect results: fewer, larger groups resolve less detail.
_MIN_GROUP_VARIANCE = 3.0
MAX_GROUP_COUNT = 30


def compute_fit_p_value(observed: Floats, expected: Floats, parameter_count: int) -> float:
    """Return the p-value of the `observed` counts, after a fit of `parameter_count` parameters.

    `observed` and `expected` have the shape (2, row count): the numbers of pulses that switched and
    that did not, in order of height.
    """
    deviance, group_count = compute_grouped_deviance(observed, expected)
    return (
        float(scipy.special.chdtrc(group_count - parameter_count, deviance))
        if group_count > parameter_count
        else 1.0
    )


def compute_grouped_deviance(
    observed: Floats, expected: Floats, min_group_variance: float = _MIN_GROUP_VARIANCE
) -> tuple[float, int]:
    """Return the deviance and the number of groups. Both can be summed over several curves."""
    trial_counts = expected[0] + expected[1]
    variances = expected[0] * expected[1] / np.where(trial_counts > 0, trial_counts, 1.0)
    group_variance = max(min_group_variance, float(variances.sum()) / MAX_GROUP_COUNT)
    start_indices = np.unique(
        (np.cumsum(variances) - variances / 2) // group_variance, return_index=True
    )[1]
    observed, expected = (
        np.add.reduceat(counts, start_indices, axis=1) for counts in (observed, expected)
    )
    return 2 * float(scipy.special.kl_div(observed, expected).sum()), len(start_indices)
