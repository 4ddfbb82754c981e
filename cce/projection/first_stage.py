"""The first stage: a guess at each row's quantile at each edge of the grid.

A row in a large cell of identical covariates takes that cell's own quantile. The others take a
regression on a design that ``widening`` has made more flexible than the user's: a quantile
regression, or where the outcome has a heap, the distribution regression of ``heaps``.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
from scipy.special import expit, logit

from cce.core.arrays import LONG_ROUNDING, ROUNDING, TINY, Array
from cce.core.note import Note
from cce.core.terms import Term
from cce.exceptions import SolverError
from cce.projection.heaps import DistributionRegression, find_heaps, heap_notes
from cce.projection.least_squares import least_squares
from cce.projection.levels import Levels
from cce.projection.pseudo_outcomes import pseudo_outcome
from cce.projection.subsample import Subsample
from cce.projection.widening import widen
from cce.quantiles.process import QuantileProcess
from cce.runtime.lazy import lazy
from cce.samples.sample import Sample
from cce.simplex.merging import merge_rows
from cce.simplex.solve import solve, solve_at

# Just past a level, where a breakpoint that lies on it cannot leave the choice to rounding error.
PLANE_PAST = 1e-8
# A sample's level is passed by this much, so that a step which ends on it is settled in one way.
PAST = 1e-10
# A guess goes to the higher of two outcomes from this share of the way. Half would leave a guess
# that lies just between them to rounding error.
_NEARLY_HALF = 0.5000123
# For more levels than this, the whole process is the quicker.
_MANY_LEVELS = 40
_FAILURES = SolverError, np.linalg.LinAlgError
# A cell's own quantiles are used from this many rows, and from the root of the sample's size.
_LEAST_ROWS = 50
# Beside a heap, a guess is also tried this many standard errors of its level away, on both sides.
_REACH = 2.0
# An outcome is discrete from this many rows to a value.
_ROWS_TO_A_VALUE = 10


class FirstStage:
    """Its guesses are made as they are asked for."""

    def __init__(
        self, sample: Sample, some: Subsample, terms: Sequence[Term], levels: Levels | None = None
    ) -> None:
        self._sample, self._levels = sample, levels
        if levels is not None:
            some, terms = some._replace(X=self._rows(some.rows)), [*terms, *levels.terms]
        self._some = some
        self._X, self._y, self._weights = some.X, some.y, some.weights
        self.is_of_all_rows = isinstance(some.rows, slice)
        self.widening = widen(some, terms)
        self._seen = pseudo_outcome(sample).weights
        self._cells, self._heaps = (
            LargeCells(sample, self._seen, levels is None),
            find_heaps(sample.y, self._seen),
        )
        self._is_heaped = len(self._heaps) > 0 and not self._cells.are_saturated
        self._planes: dict[float, Array] = {}

    @lazy
    def process(self) -> QuantileProcess:
        """The quantile regression at every level, whether or not there is a heap."""
        return whole_process(
            self.widening(self._X), self._y, self._weights, len(self.widening.kept)
        )

    def design(self, rows: slice) -> Array:
        """(rows, w) that of the quantile regression."""
        return self.widening(self._rows(rows))

    def at(self, levels: Array, shift: float = 0.0) -> Callable[[slice], Array]:
        """A function that gives some of the sample's rows their (levels, rows) quantiles.

        With fixed effects, each row's level is first moved by so many of its standard errors.
        """
        own, cells = self._cells.quantiles(levels + PLANE_PAST), self._cells
        if cells.hold_everyone:
            return lambda rows: own[:, cells.cell[rows]]
        guess = self._distribution.at(levels + PAST) if self._is_heaped else self._by_planes(levels)

        def of_rows(rows: slice) -> Array:
            found = guess(self._rows(rows, shift))
            cell = cells.cell[rows]
            if cells.count:
                found[:, cell >= 0] = own[:, cell[cell >= 0]]
            return found

        return of_rows

    def nearby(self, edges: Array) -> Array | None:
        """(2, K + 1) levels below and above the edges, whose guesses a heap may make as likely."""
        if not self._is_heaped:
            return None
        unknowns = max(self.widening.width, self._cells.count) / self._some.size
        inner = np.clip(edges, ROUNDING, 1 - ROUNDING)
        reach = _REACH * np.sqrt(unknowns / (inner * (1 - inner)))
        return np.where(inner == edges, expit(logit(inner) + np.outer([-1, 1], reach)), edges)

    def notes(self, edges: Array) -> list[Note]:
        """Of heaps that the standard errors do not allow for."""
        if not (self._cells.are_saturated and self._cells.hold_everyone):
            return []
        return heap_notes(self._sample, self._seen, self._cells.cell, self._heaps, edges)

    def _rows(self, rows: Array | slice, shift: float = 0.0) -> Array:
        if self._levels is None:
            return self._sample.X[rows]
        found = np.hstack([self._sample.X[rows], self._levels.columns[rows]])
        found[:, self._sample.X.shape[1]] += shift * self._levels.noise[rows]
        return found

    @lazy
    def _observed(self) -> "Observed":
        return Observed(self._sample.y)

    @lazy
    def _distribution(self) -> DistributionRegression:
        return DistributionRegression(self._some, self.widening)

    def _by_planes(self, levels: Array) -> Callable[[Array], Array]:
        planes, observed = self._planes_at(levels), self._observed
        # Where fixed effects set the rows far apart, the nearest outcome could be the row's own.
        if self._levels is not None and observed.count * _ROWS_TO_A_VALUE > len(self._sample.y):
            return lambda X: self.widening.fitted(planes, X)
        return lambda X: observed.nearest(self.widening.fitted(planes, X))

    def _planes_at(self, levels: Array) -> Array:
        """(levels, w). Levels 0 and 1 need no quantile, and get zeros."""
        inner = [p for p in levels.tolist() if 0 < p < 1]
        if new := [p for p in inner if p not in self._planes]:
            past = np.minimum(np.add(new, PLANE_PAST), 1 - PLANE_PAST)
            found = None
            if len(new) <= _MANY_LEVELS:
                with suppress(*_FAILURES):
                    found = solve_at(self.widening(self._X), self._y, self._weights, past)
            found = self.process(past) if found is None else found
            self._planes.update(zip(new, found, strict=True))
        none = np.zeros(self.widening.width)
        return np.array([self._planes.get(p, none) for p in levels.tolist()])

    def rough_median(self) -> QuantileProcess:
        """A flat process, at the plane through the medians of the rows that were fitted on."""
        coordinates, root = self._sample.coordinates, np.sqrt(self._weights)[:, None]
        half = np.array([0.5])
        if self._is_heaped:
            medians = self._distribution.at(half + PAST)(self._X)[0]
        else:
            medians = self.widening(self._X) @ self._planes_at(half)[0]
        Z, both = coordinates.design(self._X), np.column_stack([medians, self._y])
        working, exact = np.linalg.lstsq(Z * root, both * root, rcond=None)[0].T
        # The solver breaks ties, and so can miss a plane that every row lies on.
        if np.abs(self._y - Z @ exact).max() <= LONG_ROUNDING * np.ptp(self._y):
            working = exact
        return QuantileProcess([0, 1], [working @ coordinates.to_original])

    def on_the_terms(self) -> QuantileProcess:
        """The least-squares plane through the rows' quantiles, at each level."""
        planes = least_squares(self._sample, lambda rows: self.design(rows).T).coefficients
        return QuantileProcess(self.process.knots, self.process.values @ planes)


def whole_process(W: Array, y: Array, weights: Array, plain: int) -> QuantileProcess:
    """Regression quantiles that never fail, since the user did not choose their design.

    If the solver stops, it is given only the first ``plain`` columns. If it stops again, least
    squares' plane is shifted by the quantiles of its residuals.
    """
    for width in dict.fromkeys([W.shape[1], plain]):
        with suppress(*_FAILURES):
            found = solve(np.ascontiguousarray(W[:, :width]), y, weights)
            if unused := W.shape[1] - width:
                return QuantileProcess(found.knots, np.pad(found.values, [(0, 0), (0, unused)]))
            return found
    root, scale = np.sqrt(weights)[:, None], np.maximum(np.abs(W).max(axis=0), TINY)
    both = np.column_stack([y, np.ones(len(y))])
    plane, one = np.linalg.lstsq(W / scale * root, both * root, rcond=None)[0].T / scale
    shifts, place = np.unique(y - W @ plane, return_inverse=True)
    reached = np.cumsum(np.bincount(place, weights))
    return QuantileProcess(np.append(0, reached / reached[-1]), plane + np.outer(shifts, one))


class LargeCells:
    """The large ones; or all of them, if each has a term of its own."""

    def __init__(self, sample: Sample, weights: Array, exist: bool) -> None:
        X, y = sample.X, sample.y
        least = max(_LEAST_ROWS, sample.size**0.5)
        if exist and (sample.sampling.has_counts or not _has_a_fine_column(X, least)):
            rows, _, sizes, cell = merge_rows(X, np.zeros(len(y)), sample.sampling.counts)
        else:  # with fixed effects, rows with the same terms are not alike
            rows, sizes, cell = np.empty(0), np.zeros(1), np.zeros(len(y), int)
        is_large = sizes >= least
        self.are_saturated = len(rows) == X.shape[1]  # each has a term of its own
        if self.are_saturated:
            is_large[:] = True
        is_large &= np.bincount(cell, weights) > 0  # all its rows may be censored
        # (n,) each row's number among the large cells, or -1
        self.cell = np.where(is_large, np.cumsum(is_large) - 1, -1).astype(np.int32)[cell]
        self.hold_everyone, self.count = bool(is_large.all()), int(is_large.sum())
        members = np.flatnonzero(self.cell >= 0)
        members = members[np.lexsort([y[members], self.cell[members]])]
        self._sorted, own = y[members], self.cell[members]
        # Cell c takes the stretch from c to c + 1.
        self._reached = np.cumsum(weights[members] / np.bincount(own, weights[members])[own])
        self._last = np.cumsum(np.bincount(own)) - 1

    def quantiles(self, levels: Array) -> Array:
        """(levels, cells)"""
        places = np.searchsorted(self._reached, levels[:, None] + np.arange(len(self._last)))
        return self._sorted[np.minimum(places, self._last)]


def _has_a_fine_column(X: Array, rows: float) -> bool:
    """A quick sign that no cell has so many rows, and that there are more cells than terms."""
    if len(X) <= rows * X.shape[1]:
        return False
    kinds = np.count_nonzero(np.diff(np.sort(X[:: len(X) // 200 + 1], axis=0), axis=0), axis=0)
    ordered, apart = np.sort(X[:, kinds.argmax()]), int(rows) - 1
    return bool((ordered[apart:] != ordered[:-apart]).all())


class SortedOutcomes:
    """Gives the quantiles of some of the rows, under any weights."""

    def __init__(self, y: Array, rows: Array) -> None:
        self._order = np.flatnonzero(rows)[np.argsort(y[rows])]
        self._sorted = y[self._order]

    def quantiles(self, levels: Array, weights: Array) -> Array:
        """``weights`` has one for each of all the rows."""
        reached = np.cumsum(weights[self._order])
        return self._sorted[np.searchsorted(reached[:-1], (levels + PAST) * reached[-1])]


class Observed:
    """The distinct outcomes. A true quantile can occur, so guesses are moved to these."""

    def __init__(self, y: Array) -> None:
        self._values = np.unique(y)
        self.count = len(self._values)
        self._bounds = self._values[:-1] + _NEARLY_HALF * np.diff(self._values)

    def nearest(self, guesses: Array) -> Array:
        """For an array of any shape."""
        return self._values[np.searchsorted(self._bounds, guesses)]
