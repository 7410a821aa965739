"""Derives the optimal stage size for any link, following section 2 of the paper.

The paper is the one that docs/method.md cites. A stage is a set of pulses whose heights are chosen
from one fit. D is the information collected so far, and C is the cost. h(D) is the expected
information in the next pair of pulses. The result is a regression like the paper's Table 2.
As in the paper, the true curve has a = 1 and b = 0, and costs are in units of one pulse.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .model.links import Floats, Link, get_link

# The paper gives the size and the ends of each grid, but not its spacing.
_INFORMATION_GRID = np.geomspace(1, 1000, 104)
_STAGE_COST_GRID = np.geomspace(1, 1000, 35)
_CANDIDATE_STAGE_SIZES = np.unique(2 * np.round(np.geomspace(1, 100_000, 1000)))
_SPLINE_KNOTS = np.geomspace(1, 1e5, 51)
# The number of quadrature nodes in each of a and b. Quadrature replaces the paper's random draws.
_QUADRATURE_NODE_COUNT = 150


@dataclass(frozen=True)
class Derivation:
    """The expected information h(D) of one link, and the stage sizes that follow from it."""

    link: Link
    power: float
    _log_loss: Callable[[Floats], Floats] = field(repr=False)

    def h(self, information: ArrayLike) -> Floats:
        """Return the expected information in a pair of pulses chosen by a fit of `information`."""
        if np.min(information) < 1:
            raise ValueError(f"information must be 1 or more, got {np.min(information)}")
        loss: Floats = np.exp(self._log_loss(np.log(information)))
        return self.link.optimal_information * (1 - loss)

    def cut_point(
        self, information: float, stage_cost: ArrayLike, pulses: ArrayLike
    ) -> tuple[Floats, Floats]:
        """Return the information D and the further cost C at which two strategies break even.

        One strategy refits after `pulses` pulses, and pays `stage_cost` again. The other continues
        in a single stage.
        """
        h_before = self.h(information)
        information_after = information + np.multiply(pulses, h_before / 2)
        h_after = self.h(information_after)
        # If the refit does not increase h, the strategies never break even: the result is infinite.
        with np.errstate(divide="ignore"):
            break_even_pulses = np.multiply(stage_cost, h_after) / np.maximum(h_after - h_before, 0)
        cut_information = information_after + break_even_pulses * h_before / 2
        return cut_information, np.add(pulses, stage_cost) + break_even_pulses

    def best_stage_size(self, information: float, stage_cost: float) -> int:
        """Return the even number of pulses whose cut point has the lowest information."""
        return int(self._find_best_sizes(information, np.array([stage_cost]))[0])

    @property
    def coefficients(self) -> tuple[float, ...]:
        """(alpha, beta, gamma, delta) of the model that Table 2 gives."""
        return self._regression[0]

    @property
    def r_squared(self) -> float:
        return self._regression[1]

    def _find_best_sizes(self, information: float, stage_costs: Floats) -> Floats:
        cut_informations, _ = self.cut_point(
            information, stage_costs[:, None], _CANDIDATE_STAGE_SIZES
        )
        sizes: Floats = _CANDIDATE_STAGE_SIZES[cut_informations.argmin(axis=1)]
        return sizes

    @cached_property
    def _regression(self) -> tuple[tuple[float, ...], float]:
        log_sizes = np.log(
            [
                self._find_best_sizes(information, _STAGE_COST_GRID)
                for information in _INFORMATION_GRID
            ]
        ).ravel()
        log_costs, log_informations = (
            np.log(grid).ravel() for grid in np.meshgrid(_STAGE_COST_GRID, _INFORMATION_GRID)
        )
        columns = np.column_stack(
            [np.ones(len(log_sizes)), log_informations, log_costs, log_informations * log_costs]
        )
        coefficients, residual_squares, *_ = np.linalg.lstsq(columns, log_sizes, rcond=None)
        r_squared = float(1 - residual_squares[0] / len(log_sizes) / log_sizes.var())
        return tuple(coefficients.tolist()), r_squared


def derive(link: str | Link = "cloglog", *, power: float = 1.0) -> Derivation:
    """Compute h(D) for `link`.

    The covariance of (a, b) is assumed to scale as (D* / D) ** power, where D* is the information
    in an optimal pair of pulses. The paper's text has power 1.
    """
    link_function = get_link(link) if isinstance(link, str) else link
    optimal_z = np.array(link_function.optimal_points)
    design_matrix = np.column_stack([optimal_z, np.ones(2)])
    covariance_root = np.linalg.cholesky(
        np.linalg.inv(design_matrix.T * link_function.compute_weight(optimal_z) @ design_matrix)
    )
    nodes, weights = scipy.special.roots_hermitenorm(_QUADRATURE_NODE_COUNT)
    errors = covariance_root @ np.reshape(np.meshgrid(nodes, nodes), (2, -1))
    weights = np.outer(weights, weights).ravel()

    def compute_loss(information: float) -> float:
        a_error, b = errors * (link_function.optimal_information / information) ** (power / 2)
        z1, z2 = (optimal_z[:, None] - b) / (1 + a_error)
        mean_information = np.average(
            link_function.compute_pair_information(z1, z2), weights=weights
        )
        return float(1 - mean_information / link_function.optimal_information)

    # The loss falls as a power of D, so its logarithm interpolates well.
    log_loss = np.log([compute_loss(information) for information in _SPLINE_KNOTS])
    spline = scipy.interpolate.CubicSpline(np.log(_SPLINE_KNOTS), log_loss, bc_type="natural")
    return Derivation(link_function, power, spline)
