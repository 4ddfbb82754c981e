"""The quantile function of everyone, from those of people who are alike; and its derivatives.

Let v = x'b(p) for a random row and level, and let g take it to the outcome's scale. A component is
the mean of g(v) over the pairs (row, level) that fall in its fraction. So its derivative in b(p) is
the mean of g'(v) x over those rows that fall in it at p. A pair that passes from one fraction to
the next trades places with one of the same value, and has no effect of the first order.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cce.core.arrays import LONG_ROUNDING, Array, blocks, median
from cce.quantiles.integrals import unchanged
from cce.quantiles.process import QuantileProcess
from cce.runtime.work import current_job
from cce.simplex.compiled.jit import kernel

# With censoring, the population is identified while at most this share of it is unaccounted for.
_UNPLACED = 0.001
_BINS, _BINS_OF_A_DRAW = 2**17, 2**11
# The bins are placed from so many levels and rows, with values past so many medians clipped.
_LOOKS, _FAR = 64, 100


class Bins(NamedTuple):
    """They are narrowest at ``centre``, and half of them lie within ``scale`` of it."""

    centre: float
    scale: float
    number: int

    @classmethod
    def around(cls, process: QuantileProcess, rows: Array, tolerance: float) -> "Bins":
        """For the fitted quantiles of these rows, whatever their order and whatever outliers.

        Values that differ by no more than ``tolerance`` are tied.
        """
        low, high = process.knots[0], min(process.knots[-1], process.identified[1])
        planes = process(low + (high - low) * (np.arange(_LOOKS) + 0.5) / _LOOKS)
        some = rows[np.argsort(rows @ planes.mean(axis=0))[:: len(rows) // _LOOKS + 1]]
        values = (some @ planes.T).ravel()
        centre = median(values)
        distances = np.abs(values - centre)
        if not (apart := distances[distances > tolerance]).size:
            return cls(centre, tolerance / LONG_ROUNDING, _BINS)
        return cls(centre, float(np.minimum(apart, _FAR * median(apart)).mean()), _BINS)

    @property
    def edges(self) -> Array:
        """(number - 1,) those between them."""
        shares = np.arange(1, self.number) / (self.number / 2) - 1
        return self.centre + self.scale * shares / (1 - np.abs(shares))

    def tally(self, fitted: Array, shares: Array, lengths: Array, tallies: Array) -> None:
        """See ``_tally``. The values are (rows, levels), and the tallies (number + 1, 2)."""
        places = np.empty(len(lengths), np.uint32)
        _tally(fitted, shares, lengths, self.centre, self.scale, places, tallies)

    @property
    def for_a_draw(self) -> "Bins":
        """A draw only shows a spread, and needs fewer."""
        return self._replace(number=_BINS_OF_A_DRAW)


def mixture(steps: QuantileProcess, rows: Array, shares: Array, bins: Bins) -> QuantileProcess:
    """The quantile function of x'b(p), for a random row x and a random level p.

    The values are too many to sort, so they are tallied in narrow bins, each of which keeps its
    mean. Only the bin that holds an edge of the grid is then approximate.
    """
    lengths, values = np.diff(steps.knots), np.ascontiguousarray(steps.values.T)
    centre, scale, count = bins
    tallies, highest = np.zeros((count + 1, 2)), np.empty(len(rows))
    for block in blocks(0, len(rows), len(lengths)):
        current_job().advance()
        fitted = rows[block] @ values
        bins.tally(fitted, shares[block], lengths, tallies)
        if steps.identified[1] < 1:
            highest[block] = fitted.max(axis=1)
    mass, sums = tallies[tallies[:, 0] > 0].T
    knots = np.minimum(steps.knots[0] + np.append(0, np.cumsum(mass)), steps.knots[-1])
    knots[-1], heights = steps.knots[-1], centre + sums / mass
    end = steps.identified[1]
    if end < 1:
        # Of a row's outcomes past the end, we know only that they exceed its highest quantile.
        order = np.argsort(highest)
        unplaced = (1 - end) * np.cumsum(shares[order])
        ceiling = highest[order[np.searchsorted(unplaced[:-1], _UNPLACED)]]
        end = knots[np.searchsorted(heights, ceiling + scale / count, "right")]
    return QuantileProcess(knots, heights[:, None], identified=(0.0, end))


@kernel
def _tally(
    fitted: Array,
    shares: Array,
    lengths: Array,
    centre: float,
    scale: float,
    places: Array,
    tallies: Array,
) -> None:
    """Add each value's mass, and its mass times its distance from the centre, to its bin."""
    last = np.uint32(len(tallies) - 1)  # a value that overflowed must not write out of bounds
    half = last / 2
    for i in range(len(shares)):
        # In one loop, each division would wait for the tally before it.
        for j in range(len(lengths)):
            distance = fitted[i, j] - centre
            places[j] = np.int32(half + half * (distance / (abs(distance) + scale)))
        for j in range(len(lengths)):
            place, mass = min(places[j], last), shares[i] * lengths[j]
            tallies[place, 0] += mass
            tallies[place, 1] += mass * (fitted[i, j] - centre)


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


def is_marginal(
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
