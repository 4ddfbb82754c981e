"""Least squares on the pseudo-outcomes, and its sandwich."""

from collections.abc import Callable, Iterator

import numpy as np

from cce.core.arrays import Array, median, over_rows, sum_over_rows
from cce.exceptions import SolverError
from cce.inference.fitted_grid import FittedGrid
from cce.quantiles.process import QuantileProcess
from cce.quantiles.pseudo_outcomes import pseudo_outcomes
from cce.runtime.lazy import lazy
from cce.samples.sample import Sample

# A weighted design whose least eigenvalue, in working coordinates, is below this has lost a term.
_LOST = 1e-10


class Regression:
    """Of K rows of outcomes on the terms.

    Attributes
    ----------
    working : (K, q) the coefficients, in working coordinates and without ``origin``.
    """

    def __init__(self, sample: Sample, outcomes: Array, edges: Array, origin: float) -> None:
        """It takes over ``outcomes``, from which ``origin`` has been subtracted."""
        self.sample, self.coordinates, self.edges = sample, sample.coordinates, edges
        self.origin, self._outcomes = origin, outcomes
        self.working = self._solved(sample.weights, outcomes)

    @lazy
    def residuals(self) -> Array:
        """(K, n). They take the outcomes' place."""
        outcomes = self._outcomes

        def subtract(block: slice) -> None:
            outcomes[:, block] -= self.working @ self.coordinates.columns(self.sample.X[block])

        over_rows(subtract, *outcomes.shape[::-1])
        return outcomes

    @classmethod
    def of_fractions(
        cls, sample: Sample, edges: Array, quantiles: Callable[[slice], Array]
    ) -> "Regression":
        """``quantiles(rows)`` gives (K + 1, rows) guesses at the edges."""
        origin = origin_of(sample)
        outcomes = np.empty((len(edges) - 1, len(sample.y)))

        def fill(block: slice) -> None:
            guesses = quantiles(block) - origin
            outcomes[:, block] = pseudo_outcomes(sample.y[block] - origin, guesses, edges)

        over_rows(fill, len(sample.y), len(edges))
        return cls(sample, outcomes, edges, origin)

    def means(self, weights: Array | None = None) -> Array:
        """(K, q) the coefficients: the sample's own, or under other weights."""
        working = self.working
        if weights is not None:
            working = working + self._solved(weights, self.residuals)
        return working @ self.coordinates.to_original + self.origin * self.coordinates.constant

    def on_grid(self) -> FittedGrid:
        """With the coefficients as steps."""
        process = QuantileProcess(self.edges, self.means())
        return FittedGrid(self.sample, process, self.edges, self.residuals)

    def _solved(self, weights: Array, outcomes: Array) -> Array:
        def of_block(block: slice) -> Array:
            Z = self.coordinates.columns(self.sample.X[block])
            scaled = Z * weights[block]
            return np.hstack([scaled @ Z.T, scaled @ outcomes[:, block].T])

        sums = sum_over_rows(of_block, *outcomes.shape[::-1])
        return solve_weighted(*np.hsplit(sums, [len(sums)])).T


class RegressionScores:
    """See ``Scores``. A fraction's are those of least squares, times its width."""

    def __init__(self, fitted: FittedGrid) -> None:
        self._fitted, self.coordinates = fitted, fitted.sample.coordinates

    def __iter__(self) -> Iterator[Array]:
        sample, residuals = self._fitted.sample, self._fitted.residuals
        assert residuals is not None
        Z = self.coordinates.design(sample.X)
        for each, width in zip(residuals, np.diff(self._fitted.edges), strict=True):
            yield sample.sampling.scores(each * width, Z)


def origin_of(sample: Sample) -> float:
    """A typical outcome, whose subtraction keeps digits; zero if the terms hold no constant."""
    return median(sample.y) if sample.coordinates.constant.any() else 0.0


def solve_weighted(gram: Array, right: Array) -> Array:
    """For a weighted sum of z z', whose weights may have left out all the rows of some level."""
    values = np.linalg.eigvalsh(gram)
    if values[0] <= _LOST * values[-1]:
        raise SolverError("the rows that are left cannot tell the terms apart")
    return np.linalg.solve(gram, right)
