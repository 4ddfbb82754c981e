"""How a scenario's K components move with the process, and with the rows that they average.

Let v = x'b(p) for a random row and level, and let g take it to the outcome's scale. A component is
the mean of g(v) over the pairs (row, level) that fall in its fraction. So its derivative in b(p) is
the mean of g'(v) x over those rows that fall in it at p. A pair that passes from one fraction to
the next trades places with one of the same value, and has no effect of the first order.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cce.core.arrays import Array, blocks
from cce.quantiles.integrals import unchanged
from cce.quantiles.process import QuantileProcess
from cce.runtime.work import current_job


class Sensitivity(NamedTuple):
    """For a process in L steps, and some distinct rows."""

    slopes: Array  # (L, K, q) derivatives in the height of each step
    own: Array  # (rows, K) the components move with the weighted mean of these


class Scale(NamedTuple):
    """The function g, and a change in v that is small beside the outcome's spread."""

    back: Callable[[Array], Array]
    step: float

    def slope(self, fitted: Array) -> Array:
        """g'"""
        if self.back is unchanged:
            return np.ones(fitted.shape)
        with np.errstate(all="ignore"):
            rise = self.back(fitted + self.step) - self.back(fitted - self.step)
        return np.nan_to_num(rise / (2 * self.step), posinf=0.0, neginf=0.0)


def of_like_people(
    steps: QuantileProcess, rows: Array, shares: Array, edges: Array, scale: Scale
) -> Sensitivity:
    """A pair's fraction is that of its level."""
    lengths = np.diff(np.clip(steps.knots, edges[:-1, None], edges[1:, None])).T  # (L, K)
    slopes, own = np.zeros(steps.values.shape), np.empty((len(rows), len(edges) - 1))
    for block in blocks(0, len(rows), len(lengths)):
        current_job().advance()
        fitted = rows[block] @ steps.values.T
        own[block] = scale.back(fitted.copy()) @ lengths
        slopes += scale.slope(fitted).T @ (rows[block] * shares[block, None])
    return Sensitivity(lengths[:, :, None] * slopes[:, None], own)


def of_everyone(
    steps: QuantileProcess, rows: Array, shares: Array, cuts: Array, scale: Scale
) -> Sensitivity:
    """A pair's fraction is that of its value, among the K + 1 ``cuts``, which may be infinite.

    A row's own part is its mean of g(v), clipped to the fraction.
    """
    lengths, places = np.diff(steps.knots), len(cuts) + 1
    is_finite, heights = np.isfinite(cuts), np.zeros(len(cuts))
    heights[is_finite] = scale.back(cuts[is_finite])
    slopes = np.zeros((len(lengths) * places, rows.shape[1]))
    own = np.empty((len(rows), len(cuts) - 1))
    for block in blocks(0, len(rows), len(lengths)):
        current_job().advance()
        fitted = rows[block] @ steps.values.T
        place, n = np.searchsorted(cuts, fitted), len(fitted)
        by_level = (place + places * np.arange(len(lengths))).ravel()
        entries = scale.slope(fitted).ravel(), by_level, len(lengths) * np.arange(n + 1)
        slopes += sparse.csc_array(entries, (len(slopes), n)) @ (rows[block] * shares[block, None])
        by_row = (place + places * np.arange(n)[:, None]).ravel()
        mass, sums = (
            np.bincount(by_row, each.ravel(), n * places).reshape(n, places)
            for each in (np.tile(lengths, n), scale.back(fitted) * lengths)
        )
        below = mass.cumsum(axis=1)
        own[block] = sums[:, 1:-1] + heights[:-1] * below[:, :-2]
        own[block] += heights[1:] * (below[:, -1:] - below[:, 1:-1])
    slopes = slopes.reshape(len(lengths), places, -1)[:, 1:-1]
    return Sensitivity(slopes * lengths[:, None, None], own)
