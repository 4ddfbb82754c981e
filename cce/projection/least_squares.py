"""Least squares of many outcomes at once: the only one, for each kind of sample."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import singledispatch

import numpy as np

from cce.core.arrays import ROUNDING, Array, blocks, over_rows, sum_over_rows
from cce.exceptions import SolverError
from cce.samples.absorbed import AbsorbedSample
from cce.samples.sample import PanelSample, Sample
from cce.samples.within import FixedEffects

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
    """With fixed effects. The Intercept is that of the average unit: a level of the first set."""

    def __init__(
        self, sample: PanelSample | AbsorbedSample, outcomes: Outcomes, weights: Array | None = None
    ) -> None:
        effects, X = sample.effects, sample.X[:, 1:].T
        if weights is None:
            within = sample.varying.X[:, 1:].T
        else:
            effects, within = FixedEffects(effects.codes, weights), X.copy()
            effects.absorb(within)
        self._effects = effects
        unit, shares = effects.codes[0], effects.weights / effects.weights.sum()
        if isinstance(sample, PanelSample) and weights is None:  # its columns keep their means
            within = within - (within @ shares)[:, None]
        # A unit counts by its rows' mean weight, and so a row by this times its own.
        counts = 1 / np.bincount(unit).take(unit)
        self._counts = counts / (counts @ shares)
        self._residuals = Y = np.array(outcomes(EVERY_ROW)) if callable(outcomes) else outcomes
        # (q, n) what each row's outcome adds to the coefficients, for each unit of its share.
        pulls = np.linalg.inv((within * shares) @ within.T) @ within
        pulls = np.vstack([-(X @ (self._counts * shares)) @ pulls, pulls])
        self._pulls, self._shares = pulls.T @ sample.coordinates.to_working, shares
        self._coordinates, self._levels = sample.coordinates, Y.copy()
        self.coefficients = self.coefficients_of(Y)
        effects.absorb(Y)
        slopes = self.coefficients[:, 1:]

        def subtract(rows: slice) -> None:
            Y[:, rows] -= slopes @ within[:, rows]
            self._levels[:, rows] -= self.coefficients @ sample.X[rows].T

        over_rows(subtract, len(unit), len(Y))
        self._of_intercept = sample.coordinates.to_working[0]

    def coefficients_of(self, outcomes: Array) -> Array:
        """(m, q) for other (m, n) outcomes, which need not be absorbed."""
        means = outcomes @ (self._counts * self._shares)

        def of_block(rows: slice) -> Array:
            return ((outcomes[:, rows] - means[:, None]) * self._shares[rows]) @ self._pulls[rows]

        found = sum_over_rows(of_block, len(self._shares), len(outcomes))
        return found @ self._coordinates.to_original + np.outer(means, self._coordinates.constant)

    def residuals(self, rows: slice) -> Array:
        return self._residuals[:, rows]

    def influences(self, rows: slice) -> Iterator[tuple[Array, Array]]:
        for residuals, levels in zip(self.residuals(rows), self._levels[:, rows], strict=True):
            found = residuals[:, None] * self._pulls[rows]
            for j in np.flatnonzero(self._of_intercept):
                found[:, j] += levels * self._counts[rows] * self._of_intercept[j]
            yield np.ones(len(found)), found

    def outcomes(self, X: Array) -> Array:
        """(m, n) those that were fitted, given the sample's design."""
        return self._levels + self.coefficients @ X.T

    def row_effects(self, rows: slice) -> Array:
        """(m, rows): the sum of each row's fixed effects, from the average unit."""
        return self._levels[:, rows] - self._residuals[:, rows]

    def effects(self) -> list[Array]:
        """For the first outcome: each set's, which have mean zero over the units' rows."""
        effects = self._effects
        found, weights = effects.take_out(self._levels[0].copy()), self._counts * effects.weights
        return [
            x - np.average(x[codes], weights=weights)
            for x, codes in zip(found, effects.codes, strict=True)
        ]


@singledispatch
def least_squares(sample: Sample, outcomes: Outcomes, weights: Array | None = None) -> LeastSquares:
    """That of this kind of sample. A new kind registers its own."""
    return Ordinary(sample, outcomes, weights)


least_squares.register(PanelSample, Within)
least_squares.register(AbsorbedSample, Within)


def _of_rows(outcomes: Outcomes, rows: slice) -> Array:
    return outcomes(rows) if callable(outcomes) else outcomes[:, rows]
