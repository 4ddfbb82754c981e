"""The first stage for an outcome with a *heap*: a value that very many rows share.

As covariates change, a true quantile rests on a heap and then leaves it sharply, which no plane can
do. But the chance of lying at or below a value changes smoothly. So this is distribution regression
(Foresi and Peracchi 1995): a logistic regression of y <= c for each of some *cuts* c.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import expit, logit

from cce.core.arrays import ROUNDING, Array, sum_over_rows
from cce.core.note import Note
from cce.projection.subsample import Subsample
from cce.projection.widening import Widening
from cce.quantiles.grid import fraction_labels
from cce.samples.sample import Sample
from cce.simplex.compiled.jit import kernel

# A heap holds the first share of the outcomes; or the second, and so many times its neighbours'.
_LARGE_HEAP, _LEAST_HEAP, _OVER_ITS_NEIGHBOURS = 0.25, 0.1, 3
# An edge of the grid is near a heap's end within this many standard errors.
_NEAR = 2.0
# Cuts, besides those on both sides of each common value; and the values that a guess can take.
_CUTS, _GUESSES = 24, 1000
# The ridge penalties on uncorrelated columns of unit variance: the user's, and those added to them.
_RIDGE, _RIDGE_OF_ADDED = 1.0, 20.0
# Newton's method moves no row's log odds by more than the first, and ends below the second.
_LONGEST_STEP, _LAST_STEP, _MOST_STEPS = 4.0, 0.03, 30
# A table speeds the search for a position: it has so many steps to a unit, on both sides of zero.
_STEPS_TO_ONE, _FARTHEST = 256, 16
_STEPS = 2 * _STEPS_TO_ONE * _FARTHEST


def find_heaps(y: Array, weights: Array) -> Array:
    """Their values, if there are any."""
    values, place = np.unique(y, return_inverse=True)
    mass = np.pad(np.bincount(place, weights) / weights.sum(), 1)
    neighbours = np.maximum(mass[:-2], mass[2:])
    least = np.clip(_OVER_ITS_NEIGHBOURS * neighbours, _LEAST_HEAP, _LARGE_HEAP)
    return values[mass[1:-1] >= least * (1 - ROUNDING)]


def heap_notes(
    sample: Sample, weights: Array, cell: Array, heaps: Array, edges: Array
) -> list[Note]:
    """For a formula with a term for each of the (n,) cells, whose errors are the groups' own.

    Those can be too small at an edge of the grid that noise could move past a heap's end.
    """
    totals = np.bincount(cell, weights)
    rows = totals**2 / np.bincount(cell, weights**2 / sample.sampling.counts)
    inner, is_near = edges[1:-1, None], np.zeros(len(edges), bool)
    for is_below in (each for heap in heaps for each in (sample.y < heap, sample.y <= heap)):
        ends = np.bincount(cell, weights * is_below) / totals
        is_near[1:-1] |= (np.square(inner - ends) < _NEAR**2 * ends * (1 - ends) / rows).any(axis=1)
    if not is_near.any():
        return []
    listed = ", ".join(np.array(fraction_labels(tuple(edges)))[is_near[:-1] | is_near[1:]])
    values = " and ".join(f"{value:g}" for value in heaps)
    text = f"A heap at {values} ends near an edge of the grid, so intervals can miss in {listed}."
    grid = ", ".join(f"{edge:g}" for edge in edges[~is_near])
    return [Note(text, advice=f"Merge the fractions there: regrid([{grid}]).")]


class DistributionRegression:
    """On the widened design. A value's *position* is the log odds of its rank among outcomes."""

    def __init__(self, some: Subsample, widening: Widening) -> None:
        self._widening, shares = widening, some.weights / some.weights.sum()
        values, place = np.unique(some.y, return_inverse=True)
        mass = np.bincount(place, shares)
        common = np.flatnonzero(mass >= _LEAST_HEAP * (1 - ROUNDING))
        cuts = np.unique([*_spread_over(mass, _CUTS), *common, *common - 1])
        cuts = cuts[(cuts >= 0) & (cuts < len(values) - 1)]
        positions = logit(np.clip(mass.cumsum(), ROUNDING, 1 - ROUNDING))
        guesses = np.unique([*_spread_over(mass, _GUESSES), *cuts, *cuts + 1])
        self._values, self._bounds = values[guesses], positions[guesses[:-1]]
        self._positions = positions[cuts]

        # Each block of columns is whitened, so that the penalty depends on no coding of the terms.
        columns = self._columns(some.X)
        whiten = np.linalg.inv(np.linalg.qr((columns * np.sqrt(shares)).T, mode="r"))
        B, plain = columns.T @ whiten, len(widening.kept)
        ridge = np.repeat([0.0, _RIDGE, _RIDGE_OF_ADDED], [1, plain - 1, len(widening.added)])
        found, slopes = np.zeros((len(cuts), len(ridge))), np.zeros(len(ridge))
        for k, cut in enumerate(cuts):  # each starts from the one before
            slopes[0] += (positions[cut] - (positions[cuts[k - 1]] if k else 0)) / B[0, 0]
            slopes = _logistic(B, place <= cut, shares * some.size, ridge, slopes)
            found[k] = whiten @ slopes
        self._slopes = found

    def at(self, levels: Array) -> Callable[[Array], Array]:
        """A function from design rows to their (levels, rows) quantiles."""
        wanted, place = np.unique(
            logit(np.clip(levels, ROUNDING, 1 - ROUNDING)), return_inverse=True
        )

        # Where to start looking among the bounds, for positions in each of many even steps.
        starts = np.searchsorted(self._bounds, np.arange(_STEPS) / _STEPS_TO_ONE - _FARTHEST)
        starts[0] = 0

        def of_rows(X: Array) -> Array:
            found = np.zeros((len(wanted), len(X)), np.int16)
            if len(self._positions):
                curves = np.sort(self._columns(X).T @ self._slopes.T, axis=1)
                _invert(curves, self._positions, wanted, self._bounds, starts, found)
            return self._values.take(found[place])

        return of_rows

    def _columns(self, X: Array) -> Array:
        standard = self._widening.columns(X)
        plain = np.vstack([np.ones(len(X)), standard[:-1]])[self._widening.kept]
        return np.vstack([plain, self._widening.beyond(X)])


def _spread_over(mass: Array, count: int) -> Array:
    """The places of so many values, which lie closest in the tails. A heap takes few of them."""
    reached = np.minimum(mass, _LEAST_HEAP).cumsum()
    levels = np.sin(np.pi / 2 * (np.arange(count) + 0.5) / count) ** 2
    return np.searchsorted(reached[:-1], levels * reached[-1])


def _logistic(B: Array, is_below: Array, weights: Array, ridge: Array, slopes: Array) -> Array:
    """By Newton's method, from these slopes. The ridge keeps them finite where a cut separates."""

    def of_block(rows: slice) -> Array:
        chance = expit(B[rows] @ slopes)
        root = np.sqrt(weights[rows] * np.maximum(chance * (1 - chance), ROUNDING))
        scaled = B[rows] * root[:, None]
        return np.vstack([scaled.T @ scaled, weights[rows] * (is_below[rows] - chance) @ B[rows]])

    for _ in range(_MOST_STEPS):
        sums = sum_over_rows(of_block, *B.shape)
        step = np.linalg.solve(sums[:-1] + np.diag(ridge), sums[-1] - ridge * slopes)
        length = np.abs(B @ step).max()
        slopes = slopes + step * _LONGEST_STEP / max(length, _LONGEST_STEP)
        if length < _LAST_STEP:
            break
    return slopes


@kernel
def _invert(
    curves: Array, positions: Array, wanted: Array, bounds: Array, starts: Array, found: Array
) -> None:
    """The places among ``bounds`` where each row's rising log odds reach the rising ``wanted``.

    They run straight between the cuts, and beyond them as those of all the rows together do.
    """
    for i in range(len(curves)):
        j, odds = 0, curves[i]
        for k in range(len(wanted)):
            while j < len(positions) and odds[j] < wanted[k]:
                j += 1
            before, slope = max(j - 1, 0), 1.0
            if 0 < j < len(positions):
                slope = (positions[j] - positions[before]) / (odds[j] - odds[before])
            position = positions[before] + slope * (wanted[k] - odds[before])
            g = starts[int(min(max((position + _FARTHEST) * _STEPS_TO_ONE - 1e-6, 0), _STEPS - 1))]
            while g < len(bounds) and bounds[g] < position:
                g += 1
            found[k, i] = g
