"""The projection's first-stage quantiles: the exact process on a widened design."""

from collections.abc import Callable, Sequence

import numpy as np

from cce.backends.projection.cells import LargeCells
from cce.backends.projection.widening import widen
from cce.core.arrays import Array, blocks
from cce.core.terms import Term
from cce.quantiles.process import QuantileProcess
from cce.quantiles.pseudo_outcomes import Observed
from cce.runtime.lazy import lazy
from cce.samples.sample import Sample
from cce.simplex.solve import solve, solve_at

# An error in the quantiles matters only to second order, so this many times the root of the rows
# are enough to fit them on.
_ROWS_BY_ROOT = 40
# Just past a level, where a breakpoint that lies on it cannot leave the choice to rounding error.
_PAST = 1e-8
# For more levels than this, the whole process is the quicker.
_MANY_LEVELS = 40


class ProjectionBackend:
    """What ``backend="projection"`` selects. It is no ``Backend``: its means are no integrals."""

    name = "projection (least squares for each fraction's mean)"


class HiddenQuantiles:
    """Regression quantiles on the columns that ``widening`` makes, found as they are asked for."""

    def __init__(self, sample: Sample, terms: Sequence[Term]) -> None:
        self._sample, (self._X, self._y, self._weights) = sample, _some_rows(sample)
        self.is_of_all_rows = self._X is sample.X
        rows = min(sample.sampling.effective_size, _enough(sample))
        self.widening = widen(self._X, self._y, self._weights, terms, rows)
        self._cells = LargeCells(sample)
        self.is_saturated = self._cells.are_saturated
        self._planes: dict[float, Array] = {}

    @lazy
    def process(self) -> QuantileProcess:
        """At every level."""
        return solve(self.widening(self._X), self._y, self._weights)

    def at(self, levels: Array) -> Callable[[slice], Array]:
        """A function that gives some of the sample's rows their (levels, rows) quantiles."""
        own, cells = self._cells.quantiles(levels + _PAST), self._cells
        if cells.hold_everyone:
            return lambda rows: own[:, cells.cell[rows]]
        planes, observed = self._planes_at(levels), Observed(self._sample.y)

        def of_rows(rows: slice) -> Array:
            found = observed.nearest(planes @ self.widening(self._sample.X[rows]).T)
            cell = cells.cell[rows]
            found[:, cell >= 0] = own[:, cell[cell >= 0]]
            return found

        return of_rows

    def _planes_at(self, levels: Array) -> Array:
        """(levels, w). Levels 0 and 1 need no quantile, and get zeros."""
        inner = [p for p in levels.tolist() if 0 < p < 1]
        if new := [p for p in inner if p not in self._planes]:
            past = np.minimum(np.add(new, _PAST), 1 - _PAST)
            if len(new) > _MANY_LEVELS:
                found = self.process(past)
            else:
                found = solve_at(self.widening(self._X), self._y, self._weights, past)
            self._planes.update(zip(new, found, strict=True))
        none = np.zeros(self.widening.width)
        return np.array([self._planes.get(p, none) for p in levels.tolist()])

    def rough_median(self) -> QuantileProcess:
        """A flat process, at the plane through the medians of the rows that were fitted on."""
        coordinates, root = self._sample.coordinates, np.sqrt(self._weights)
        medians = self.widening(self._X) @ self._planes_at(np.array([0.5]))[0]
        working = np.linalg.lstsq(
            coordinates.design(self._X) * root[:, None], medians * root, rcond=None
        )[0]
        return QuantileProcess([0, 1], [working @ coordinates.to_original])

    def on_the_terms(self) -> QuantileProcess:
        """The least-squares plane through the rows' quantiles, at each level."""
        sample, coordinates, total = self._sample, self._sample.coordinates, np.zeros(1)
        for block in blocks(0, len(sample.y), 16):
            X = sample.X[block]
            total = total + (coordinates.columns(X) * sample.weights[block]) @ self.widening(X)
        values = self.process.values @ (total.T / sample.size @ coordinates.to_original)
        return QuantileProcess(self.process.knots, values)


def _enough(sample: Sample) -> float:
    """The number of rows to fit on."""
    return max(_ROWS_BY_ROOT * sample.size**0.5, 5000, 100 * sample.X.shape[1])


def _some_rows(sample: Sample) -> tuple[Array, Array, Array]:
    """X, y and weights: of all the rows, or of an even sample in which rare rows count for more.

    Rows are lined up by content, so that neither their order nor counts make a difference.
    """
    X, y, weights, count = sample.X, sample.y, sample.weights, _enough(sample)
    if sample.size <= count:
        return X, y, weights
    leverage = np.empty(len(y))
    for block in blocks(0, *X.shape):
        leverage[block] = np.square(sample.coordinates.columns(X[block])).sum(axis=0)
    appeal = 1 + (leverage / X.shape[1]).round(7)
    fitted = X @ sample.least_squares(weights)
    order = np.lexsort([appeal, ((fitted - fitted.min()) / (np.ptp(fitted) or 1)).round(7), y])
    reached = np.cumsum((weights * appeal)[order])
    # The offset is irrational, so that no row ends just at a mark.
    marks = (np.arange(round(count)) + 0.5**0.5) * reached[-1] / round(count)
    rows, hits = np.unique(order[np.searchsorted(reached, marks)], return_counts=True)
    return X[rows], y[rows], hits / appeal[rows]
