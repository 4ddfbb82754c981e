"""The second stage: regressions of many outcomes at once, by least squares unless one is given.

Least squares is solved on an orthonormal basis of the terms, so their order, origins and units cost
no digits.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import singledispatch

import numpy as np

from cce.core.arrays import ROUNDING, Array, over_rows, sum_over_rows
from cce.core.coordinates import Collinear, Coordinates, full_rank_coordinates
from cce.exceptions import SolverError
from cce.samples.absorbed import AbsorbedSample
from cce.samples.sample import PanelSample, Sample
from cce.samples.sampling import SamplingDesign
from cce.samples.within import FixedEffects

# m outcomes: an (m, n) array, which is then overwritten, or a function of a block of the rows.
Outcomes = Array | Callable[[slice], Array]
EVERY_ROW = slice(None)


class SecondStage(ABC):
    """Of m outcomes on a sample's q terms.

    On a grid they are the K fractions' pseudo-outcomes and then the whole grid's. So the last row
    of coefficients is a regression of its own, and with a link no weighted sum of the others.

    Attributes
    ----------
    coefficients, working : (m, q) of the terms, and in working coordinates.
    origin : what the outcomes were measured from, and the constant's coefficient therefore lacks.
    depends_on : with fixed effects, if the outcomes depend on another regression's coefficients:
        that regression, and the (m, q, q) slopes of these in those, in working coordinates.
    """

    coefficients: Array
    working: Array
    origin = 0.0
    depends_on: "tuple[SecondStage, Array] | None" = None
    # Whether a row's influences are just its residuals times its direction.
    shares_directions = True

    @abstractmethod
    def residuals(self, rows: slice) -> Array:
        """(m, rows)"""

    @abstractmethod
    def directions(self, rows: slice) -> Array:
        """(rows, q): how a row's outcome moves the working coefficients, per unit of its share."""

    def influences(self, rows: slice) -> Iterator[tuple[Array, Array]]:
        """On each outcome's coefficients, in working coordinates, under the sample's own weights.

        Each comes as (rows,) factors and (rows, q) directions, whose product it is.
        """
        directions = self.directions(rows)
        return ((each, directions) for each in self.residuals(rows))

    def scores(self, sampling: SamplingDesign) -> Iterator[Array]:
        """The sampling design's, for each outcome's influences."""
        return (sampling.scores(*each) for each in self.influences(EVERY_ROW))

    def change_under(self, sample: Sample, weights: Array) -> Array:
        """(m, q) that of the coefficients, if the rows had these weights."""
        return least_squares(sample, self.residuals, weights).coefficients

    def linearized(self, sample: Sample, changes: Array) -> "SecondStage":
        """Of the first-order change in its coefficients, under (m, n) changes in its outcomes."""
        return least_squares(sample, changes)

    def part_of_coefficients(self, sample: Sample, rows: slice, outcomes: Array) -> Array:
        """(m, q) what some rows' (m, rows) outcomes add to their working coefficients."""
        return outcomes * (sample.weights[rows] / sample.size) @ self.directions(rows)

    def row_effects(self, rows: slice) -> Array:
        """(m, rows): the sum of each row's fixed effects, from the average unit."""
        return np.zeros_like(self.residuals(rows))

    def effects(self) -> list[Array]:
        """For the first outcome: each set's, which have mean zero over the units' rows."""
        return []


class _Ordinary(SecondStage):
    """Weighted least squares, in passes over the rows that hold no copy of the design."""

    def __init__(self, sample: Sample, outcomes: Outcomes, weights: Array | None = None) -> None:
        self._X, self._coordinates, self._outcomes = sample.X, sample.coordinates, outcomes
        basis = sample.coordinates if weights is None else orthonormal(sample.X, weights)
        weights, (n, q) = sample.weights if weights is None else weights, sample.X.shape

        def moments(rows: slice) -> Array:
            Z = basis.columns(self._X[rows])
            scaled = Z * weights[rows]
            return np.hstack([scaled @ Z.T, scaled @ _of_rows(outcomes, rows).T])

        # The cross-product is the identity but for rounding, which solving with it removes.
        gram, right = np.hsplit(sum_over_rows(moments, n, min(q, 16)) / weights.sum(), [q])
        to_working = np.linalg.inv(basis.factor @ sample.coordinates.whiten)
        self.working = np.linalg.solve(gram, right).T @ to_working.T
        self.coefficients = self.working @ self._coordinates.to_original

        def subtract(rows: slice) -> None:
            _of_rows(outcomes, rows)[:] -= self._fitted(rows)

        if not callable(outcomes):
            over_rows(subtract, n, len(outcomes))

    def residuals(self, rows: slice) -> Array:
        held = _of_rows(self._outcomes, rows)
        return held - self._fitted(rows) if callable(self._outcomes) else held

    def directions(self, rows: slice) -> Array:
        return self._coordinates.columns(self._X[rows]).T

    def _fitted(self, rows: slice) -> Array:
        return self.working @ self._coordinates.columns(self._X[rows])


class _Within(SecondStage):
    """With fixed effects. The Intercept is that of the average unit: a level of the first set."""

    shares_directions = False

    def __init__(self, sample: Sample, outcomes: Outcomes, weights: Array | None = None) -> None:
        effects, X, basis = sample.effects, sample.varying.X, sample.varying.coordinates
        if weights is not None:
            effects = FixedEffects(effects.codes, weights)
            X = effects.within(X)
            basis = orthonormal(X, weights)
        self._effects, self._coordinates = effects, sample.coordinates
        unit, shares = effects.codes[0], effects.weights / effects.weights.sum()
        # A unit counts by its rows' mean weight, and so a row by this times its own.
        counts = 1 / np.bincount(unit).take(unit)
        self._counts, self._shares = counts / (counts @ shares), shares
        # In both coordinates the first column is the constant, and the others are centred.
        within = basis.design(X)[:, 1:]
        to_slopes = (sample.coordinates.factor[1:, 1:] @ basis.whiten[1:, 1:]).T
        of_units = self._counts * shares
        average_unit = sum_over_rows(
            lambda rows: sample.coordinates.columns(sample.X[rows]) @ of_units[rows],
            *X.shape,
        )
        self._directions = within @ np.column_stack([-to_slopes @ average_unit[1:], to_slopes])
        self._residuals = Y = np.array(outcomes(EVERY_ROW)) if callable(outcomes) else outcomes
        self._with_effects, means = Y.copy(), (Y @ of_units)[:, None]
        self.working = working = sum_over_rows(
            lambda rows: self.part_of_coefficients(sample, rows, Y[:, rows] - means), *Y.T.shape
        )
        working[:, :1] += means
        self.coefficients = working @ sample.coordinates.to_original
        effects.absorb(Y)
        on_basis = np.linalg.solve(to_slopes.T, working[:, 1:].T).T

        def subtract(rows: slice) -> None:
            Y[:, rows] -= on_basis @ within[rows].T
            self._with_effects[:, rows] -= working @ sample.coordinates.columns(sample.X[rows])

        over_rows(subtract, len(unit), len(Y))

    def part_of_coefficients(self, sample: Sample, rows: slice, outcomes: Array) -> Array:
        weighted = outcomes * self._shares[rows]
        found = weighted @ self._directions[rows]
        found[:, 0] += weighted @ self._counts[rows]
        return found

    def change_under(self, sample: Sample, weights: Array) -> Array:
        if self.depends_on is None:
            return least_squares(sample, self._with_effects.copy(), weights).coefficients
        (other, slopes), coordinates = self.depends_on, self._coordinates
        own = other.residuals(EVERY_ROW) + other.row_effects(EVERY_ROW)
        found = least_squares(sample, np.vstack([self._with_effects, own]), weights).coefficients
        return found[:-1] + slopes @ (found[-1] @ coordinates.to_working) @ coordinates.to_original

    def residuals(self, rows: slice) -> Array:
        return self._residuals[:, rows]

    def directions(self, rows: slice) -> Array:
        return self._directions[rows]

    def influences(self, rows: slice) -> Iterator[tuple[Array, Array]]:
        directions = self._directions[rows]
        for k, residuals in enumerate(self.residuals(rows)):
            found = residuals[:, None] * directions
            found[:, 0] += self._with_effects[k, rows] * self._counts[rows]
            if self.depends_on is not None:
                other, slopes = self.depends_on
                found += other.residuals(rows).T * (directions @ slopes[k].T)
            yield np.ones(len(found)), found

    def scores(self, sampling: SamplingDesign) -> Iterator[Array]:
        """The totals of ``influences`` in each PSU, found without forming them."""
        through = np.zeros((len(self._residuals), 1, 1))
        if self.depends_on is not None:
            other, slopes = self.depends_on
            through = sampling.scores(other.residuals(EVERY_ROW)[0], self._directions)
            through = through @ slopes.swapaxes(1, 2)
        for residuals, own, more in zip(self._residuals, self._with_effects, through, strict=True):
            found = sampling.scores(residuals, self._directions) + more
            found[:, :1] += sampling.scores(own, self._counts[:, None])
            yield found

    def row_effects(self, rows: slice) -> Array:
        return self._with_effects[:, rows] - self._residuals[:, rows]

    def effects(self) -> list[Array]:
        effects, weights = self._effects, self._counts * self._effects.weights
        found = effects.take_out(self._with_effects[0].copy())
        return [
            x - np.average(x[codes], weights=weights)
            for x, codes in zip(found, effects.codes, strict=True)
        ]


@singledispatch
def least_squares(sample: Sample, outcomes: Outcomes, weights: Array | None = None) -> SecondStage:
    """That of this kind of sample. A new kind registers its own."""
    return _Ordinary(sample, outcomes, weights)


least_squares.register(PanelSample, _Within)
least_squares.register(AbsorbedSample, _Within)


def regression_weights(sample: Sample, weights: Array, design_rows: Array) -> Array:
    """(m, n): least squares' prediction at each row is the sum of the outcomes times these."""
    basis = sample.coordinates if weights is sample.weights else orthonormal(sample.X, weights)
    rows = basis.rows(design_rows)
    ratios = np.hstack(over_rows(lambda x: rows @ basis.columns(sample.X[x]), *sample.X.shape))
    ratios[np.abs(ratios) < ROUNDING] = 0.0  # as in a group that has a model of its own
    return ratios * (weights / weights.sum())


def orthonormal(X: Array, weights: Array) -> Coordinates:
    """Under other weights than the sample's."""
    try:
        return full_rank_coordinates(X, weights, [""] * X.shape[1])
    except Collinear:  # a replicate may leave out all the rows of a level
        raise SolverError("the rows that are left cannot tell the terms apart") from None


def _of_rows(outcomes: Outcomes, rows: slice) -> Array:
    return outcomes(rows) if callable(outcomes) else outcomes[:, rows]
