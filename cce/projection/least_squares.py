"""Least squares of many outcomes at once: the only one, for each kind of sample."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import singledispatch

import numpy as np

from cce.core.arrays import ROUNDING, Array, blocks, over_rows, sum_over_rows
from cce.exceptions import SolverError
from cce.samples.sample import PanelSample, Sample
from cce.samples.within import unit_means

# m outcomes: an (m, n) array, which is then overwritten, or a function of a block of the rows.
Outcomes = Array | Callable[[slice], Array]
EVERY_ROW = slice(None)
# A weighted design whose least eigenvalue, in working coordinates, is below this has lost a term.
_LOST = 1e-10


class LeastSquares(ABC):
    """Of m outcomes on a sample's q terms. It is made from the sample, outcomes and any weights.

    Attributes
    ----------
    coefficients : (m, q)
    """

    coefficients: Array

    @abstractmethod
    def residuals(self, rows: slice) -> Array:
        """(m, rows)"""

    @abstractmethod
    def influences(self, rows: slice) -> Iterator[tuple[Array, Array]]:
        """On each outcome's coefficients, in working coordinates, under the sample's own weights.

        Each comes as (rows,) factors and (rows, q) directions, whose product it is.
        """


class Ordinary(LeastSquares):
    """Weighted least squares, in passes over the rows that hold no copy of the design.

    Attributes
    ----------
    gram : (q, q) the weighted mean of z z'.
    working : the coefficients in working coordinates.
    """

    def __init__(self, sample: Sample, outcomes: Outcomes, weights: Array | None = None) -> None:
        self._X, self._coordinates, self._outcomes = sample.X, sample.coordinates, outcomes
        weights = sample.weights if weights is None else weights
        self._weights, (n, q) = weights, sample.X.shape

        def moments(rows: slice) -> Array:
            Z = self._coordinates.columns(self._X[rows])
            scaled = Z * weights[rows]
            return np.hstack([scaled @ Z.T, scaled @ _of_rows(outcomes, rows).T])

        self.gram, right = np.hsplit(sum_over_rows(moments, n, min(q, 16)) / weights.sum(), [q])
        values = np.linalg.eigvalsh(self.gram)
        if values[0] <= _LOST * values[-1]:  # a replicate may leave out all the rows of a level
            raise SolverError("the rows that are left cannot tell the terms apart")
        self.working = np.linalg.solve(self.gram, right).T
        self.coefficients = self.working @ self._coordinates.to_original

        def subtract(rows: slice) -> None:
            _of_rows(outcomes, rows)[:] -= self._fitted(rows)

        if not callable(outcomes):
            over_rows(subtract, n, len(outcomes))

    def residuals(self, rows: slice) -> Array:
        held = _of_rows(self._outcomes, rows)
        return held - self._fitted(rows) if callable(self._outcomes) else held

    def influences(self, rows: slice) -> Iterator[tuple[Array, Array]]:
        Z = self._coordinates.design(self._X[rows])
        return ((each, Z) for each in self.residuals(rows))

    def regression_weights(self, design_row: Array) -> Array:
        """(n,) the prediction at this row is the sum of the outcomes, each times its weight."""
        pull = np.linalg.solve(self.gram, self._coordinates.rows(design_row[None])[0])
        each = (pull @ self._coordinates.columns(self._X[b]) for b in blocks(0, *self._X.shape))
        ratios = np.concatenate(list(each))
        ratios[np.abs(ratios) < ROUNDING] = 0.0  # as in a group that has a model of its own
        return ratios * self._weights / self._weights.sum()

    def _fitted(self, rows: slice) -> Array:
        return self.working @ self._coordinates.columns(self._X[rows])


class Within(LeastSquares):
    """With a fixed effect for each unit. The Intercept is that of the average unit."""

    def __init__(self, sample: PanelSample, outcomes: Outcomes, weights: Array | None = None):
        weights, unit = sample.weights if weights is None else weights, sample.unit
        Y = _of_rows(outcomes, EVERY_ROW).T
        means, levels = (unit_means(each, weights, unit) for each in (sample.X[:, 1:], Y))
        within, Y = sample.X[:, 1:] - means[unit], Y - levels[unit]
        pulls = np.linalg.solve((within.T * weights) @ within / weights.sum(), within.T).T
        slopes = (pulls.T * weights) @ Y / weights.sum()
        effects, totals = levels - means @ slopes, np.bincount(unit, weights)
        shares = totals / np.bincount(unit)  # a unit counts by its rows' mean weight
        shares /= shares.sum()
        self.coefficients = np.vstack([shares @ effects, slopes]).T
        self._residuals, self._unit = (Y - within @ slopes).T, unit
        self._to_working = sample.coordinates.to_working
        self._pulls = np.column_stack([-pulls @ (shares @ means), pulls])
        self._of_effects = (effects - shares @ effects).T * (shares * weights.sum() / totals)

    def residuals(self, rows: slice) -> Array:
        return self._residuals[:, rows]

    def influences(self, rows: slice) -> Iterator[tuple[Array, Array]]:
        for residuals, of_effects in zip(self.residuals(rows), self._of_effects, strict=True):
            found = residuals[:, None] * self._pulls[rows]
            found[:, 0] += of_effects[self._unit[rows]]
            yield np.ones(len(found)), found @ self._to_working


@singledispatch
def least_squares(sample: Sample, outcomes: Outcomes, weights: Array | None = None) -> LeastSquares:
    """That of this kind of sample. A new kind registers its own."""
    return Ordinary(sample, outcomes, weights)


least_squares.register(PanelSample, Within)


def _of_rows(outcomes: Outcomes, rows: slice) -> Array:
    return outcomes(rows) if callable(outcomes) else outcomes[:, rows]
