"""The marginal quantile function, as a mixture of the conditional ones, and its derivatives.

Each design row x has the conditional quantile function x'b(p), where b(p) holds the q coefficients
at level p. The marginal one ranks the outcomes of all the rows together. The process b is given as
L steps, the grid has K fractions, and the rows' ``shares`` add up to one.

Let v = x'b(p) for a random row and level, and let g take it to the outcome's scale. A component is
the mean of g(v) over the pairs (row, level) that fall in its fraction, times the fraction's width.
So its derivative in b(p) is the mean of g'(v) x, counting only the rows that fall in the fraction
at p. A pair that passes from one fraction to the next trades places with one of the same value, and
has no effect of the first order.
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
# The estimate tallies its fitted values in this many bins.
_BINS = 2**17
# A draw tallies its fitted values in this many bins.
_BINS_OF_A_DRAW = 2**11
# The bins are placed from the fitted values at this many levels, for at most this many rows.
_LOOKS = 64
# In placing the bins, a distance from the centre is clipped at this many times the median one.
_FAR = 100


class Bins(NamedTuple):
    """Bins that cover the whole line, in which fitted values are tallied.

    They are narrowest at ``centre``, and half of them lie within ``scale`` of it.
    """

    centre: float
    scale: float
    number: int

    @classmethod
    def around(cls, process: QuantileProcess, rows: Array, tolerance: float) -> "Bins":
        """Place bins around the fitted quantiles of these rows.

        The bins do not depend on the rows' order, and outliers have little effect on them. Values
        that differ by no more than ``tolerance`` are tied.
        """
        low, high = process.knots[0], min(process.knots[-1], process.identified[1])
        planes = process(low + (high - low) * (np.arange(_LOOKS) + 0.5) / _LOOKS)
        spaced_rows = rows[np.argsort(rows @ planes.mean(axis=0))[:: len(rows) // _LOOKS + 1]]
        fitted = (spaced_rows @ planes.T).ravel()
        centre = median(fitted)
        distances = np.abs(fitted - centre)
        apart = distances[distances > tolerance]
        if not apart.size:
            return cls(centre, tolerance / LONG_ROUNDING, _BINS)
        return cls(centre, float(np.minimum(apart, _FAR * median(apart)).mean()), _BINS)

    @property
    def edges(self) -> Array:
        """The (number - 1,) boundaries between the bins."""
        shares = np.arange(1, self.number) / (self.number / 2) - 1
        return self.centre + self.scale * shares / (1 - np.abs(shares))

    def tally(self, fitted: Array, shares: Array, lengths: Array, tallies: Array) -> None:
        """Add the (rows, levels) fitted values to the (number + 1, 2) ``tallies``, in place.

        A value's mass is its row's share times its step's length. ``_tally`` says what is added.
        """
        places = np.empty(len(lengths), np.uint32)
        _tally(fitted, shares, lengths, self.centre, self.scale, places, tallies)

    @property
    def for_a_draw(self) -> "Bins":
        """A coarser set of bins, which is enough for a draw since that only shows a spread."""
        return self._replace(number=_BINS_OF_A_DRAW)


def mixture(steps: QuantileProcess, rows: Array, shares: Array, bins: Bins) -> QuantileProcess:
    """Return the quantile function of x'b(p), for a random row x and a random level p.

    The values are too many to sort, so they are tallied in narrow bins, each of which keeps its
    mean. Only the bin that holds an edge of the grid is then approximate.
    """
    lengths = np.diff(steps.knots)
    coefficients = np.ascontiguousarray(steps.values.T)
    centre, scale, count = bins
    tallies, highest = np.zeros((count + 1, 2)), np.empty(len(rows))
    for block in blocks(0, len(rows), len(lengths)):
        current_job().advance()
        fitted = rows[block] @ coefficients
        bins.tally(fitted, shares[block], lengths, tallies)
        if steps.identified[1] < 1:
            highest[block] = fitted.max(axis=1)
    mass, sums = tallies[tallies[:, 0] > 0].T
    knots = np.minimum(steps.knots[0] + np.append(0, np.cumsum(mass)), steps.knots[-1])
    knots[-1] = steps.knots[-1]
    heights = centre + sums / mass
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
        # There are two loops because, in one, each division would wait for the tally before it.
        for j in range(len(lengths)):
            distance = fitted[i, j] - centre
            places[j] = np.int32(half + half * (distance / (abs(distance) + scale)))
        for j in range(len(lengths)):
            place, mass = min(places[j], last), shares[i] * lengths[j]
            tallies[place, 0] += mass
            tallies[place, 1] += mass * (fitted[i, j] - centre)


class Sensitivity(NamedTuple):
    """The derivatives of a curve's K components, in the process and in the rows' weights.

    The process has L steps, and the curve is averaged over some distinct rows.
    """

    slopes: Array  # (L, K, q) derivatives in the height of each step
    row_terms: Array  # (rows, K) the components move with the weighted mean of these


class Scale(NamedTuple):
    """The function g, with a step in v for its slope that is small beside the outcome's spread."""

    back: Callable[[Array], Array]
    step: float

    def slope(self, fitted: Array) -> Array:
        """Return g' at the fitted values by central differences, or zero where not finite.

        Here g is ``back``, which takes fitted values to the outcome's scale.
        """
        if self.back is unchanged:
            return np.ones(fitted.shape)
        with np.errstate(all="ignore"):
            rise = self.back(fitted + self.step) - self.back(fitted - self.step)
        return np.nan_to_num(rise / (2 * self.step), posinf=0.0, neginf=0.0)


def conditional_sensitivity(
    steps: QuantileProcess, rows: Array, shares: Array, edges: Array, scale: Scale
) -> Sensitivity:
    """Return the derivatives of the fraction integrals of the rows' mean quantile function.

    They are in the coefficients of each of the process's ``steps``, and in the rows' weights. The
    mean is of the conditional quantile functions, so the fraction of a pair (row, level) is that of
    its level.
    """
    lengths = np.diff(np.clip(steps.knots, edges[:-1, None], edges[1:, None])).T  # (L, K)
    slopes, row_terms = np.zeros(steps.values.shape), np.empty((len(rows), len(edges) - 1))
    for block in blocks(0, len(rows), len(lengths)):
        current_job().advance()
        fitted = rows[block] @ steps.values.T
        row_terms[block] = scale.back(fitted.copy()) @ lengths
        slopes += scale.slope(fitted).T @ (rows[block] * shares[block, None])
    return Sensitivity(lengths[:, :, None] * slopes[:, None], row_terms)


def marginal_sensitivity(
    steps: QuantileProcess, rows: Array, shares: Array, cuts: Array, scale: Scale
) -> Sensitivity:
    """Return the derivatives of the marginal quantile function's integral over each fraction.

    They are in the coefficients of each of the process's ``steps``, and in the rows' weights.

    Here the fraction of a pair (row, level) is that of its fitted value v. The K + 1 ``cuts`` are
    the values at the fractions' edges, and may be infinite. A row's term is its mean of g(v),
    clipped to the fraction, where g takes v to the outcome's scale.
    """
    lengths, places = np.diff(steps.knots), len(cuts) + 1
    is_finite, heights = np.isfinite(cuts), np.zeros(len(cuts))
    heights[is_finite] = scale.back(cuts[is_finite])
    slopes = np.zeros((len(lengths) * places, rows.shape[1]))
    row_terms = np.empty((len(rows), len(cuts) - 1))
    for block in blocks(0, len(rows), len(lengths)):
        current_job().advance()
        fitted = rows[block] @ steps.values.T
        place, n = np.searchsorted(cuts, fitted), len(fitted)
        by_level = (place + places * np.arange(len(lengths))).ravel()
        entries = scale.slope(fitted).ravel(), by_level, len(lengths) * np.arange(n + 1)
        slopes += sparse.csc_array(entries, (len(slopes), n)) @ (rows[block] * shares[block, None])
        by_row = (place + places * np.arange(n)[:, None]).ravel()
        mass, sums = (
            np.bincount(by_row, addends.ravel(), n * places).reshape(n, places)
            for addends in (np.tile(lengths, n), scale.back(fitted) * lengths)
        )
        below = mass.cumsum(axis=1)
        row_terms[block] = sums[:, 1:-1] + heights[:-1] * below[:, :-2]
        row_terms[block] += heights[1:] * (below[:, -1:] - below[:, 1:-1])
    slopes = slopes.reshape(len(lengths), places, -1)[:, 1:-1]
    return Sensitivity(slopes * lengths[:, None, None], row_terms)
