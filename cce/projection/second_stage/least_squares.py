"""The second stage: regressions of many outcomes at once, on the same terms.

This module has the interface, ``SecondStage``, and least squares with and without fixed effects.
Least squares is solved in *working coordinates*, an orthonormal basis of the terms, so their order,
origins and units cost no digits.

There are n rows, q terms and m outcomes. A row's *share* is its weight over the total. Its
*direction* says how its outcome moves the coefficients, and its *influence* is usually that times
its residual. A *score* is the total influence of a PSU: a cluster, or else a row.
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

# The m outcomes come as an (m, n) array, which their residuals overwrite, or as a function that
# gives them for a block of the rows.
Outcomes = Array | Callable[[slice], Array]
EVERY_ROW = slice(None)


class SecondStage(ABC):
    """A fitted regression of m outcomes on a sample's q terms.

    On a grid of K fractions, the outcomes are the fractions' pseudo-outcomes and then the whole
    grid's. So the last row of coefficients is a regression of its own. With a link, it is not a
    weighted sum of the other rows.

    Attributes
    ----------
    coefficients : (m, q) the coefficients of the terms.
    working : (m, q) the coefficients in working coordinates.
    origin : the value that was subtracted from the outcomes, which the constant's coefficient
        therefore lacks.
    depends_on : with fixed effects, the outcomes may depend on another regression's coefficients.
        This then holds that regression, and the (m, q, q) derivatives of these coefficients in
        its coefficients, in working coordinates.
    shares_directions : whether a row's influences are just its residuals times its direction.
    """

    coefficients: Array
    working: Array
    origin = 0.0
    depends_on: "tuple[SecondStage, Array] | None" = None
    shares_directions = True

    @abstractmethod
    def residuals(self, rows: slice) -> Array:
        """Return the (m, rows) residuals of some rows."""

    @abstractmethod
    def directions(self, rows: slice) -> Array:
        """Return the (rows, q) directions of some rows.

        A direction is how a row's outcome moves the working coefficients, per unit of its share.
        """

    def influences(self, rows: slice) -> Iterator[tuple[Array, Array]]:
        """Yield some rows' influences on each outcome's working coefficients.

        They are for the sample's weights. Each comes as (rows,) factors and (rows, q) directions,
        whose product is the influence.
        """
        directions = self.directions(rows)
        return ((residuals, directions) for residuals in self.residuals(rows))

    def scores(self, sampling: SamplingDesign) -> Iterator[Array]:
        """Yield the scores that a sampling design makes of each outcome's influences."""
        return (sampling.scores(*influence) for influence in self.influences(EVERY_ROW))

    def change_under(self, sample: Sample, weights: Array) -> Array:
        """Return the (m, q) change in the coefficients, if the rows had these weights."""
        return least_squares(sample, self.residuals, weights).coefficients

    def linearized(self, sample: Sample, changes: Array) -> "SecondStage":
        """Return the first-order response of this regression to (m, n) changes in its outcomes.

        The result is a regression of the changes, which it overwrites with their residuals.
        """
        return least_squares(sample, changes)

    def part_of_coefficients(self, sample: Sample, rows: slice, outcomes: Array) -> Array:
        """Return what a block's (m, rows) outcomes add to their (m, q) working coefficients."""
        return outcomes * (sample.weights[rows] / sample.size) @ self.directions(rows)

    def row_effects(self, rows: slice) -> Array:
        """Return the (m, rows) sum of each row's fixed effects, measured from the average unit."""
        return np.zeros_like(self.residuals(rows))

    def effects(self) -> list[Array]:
        """Return the first outcome's fixed effects, as an array for each set.

        Each set has mean zero over the rows, when a unit counts by its rows' mean weight.
        """
        return []


class _Ordinary(SecondStage):
    """Weighted least squares, in passes over the rows that hold no copy of the design."""

    def __init__(self, sample: Sample, outcomes: Outcomes, weights: Array | None = None) -> None:
        self._X, self._coordinates, self._outcomes = sample.X, sample.coordinates, outcomes
        basis = sample.coordinates if weights is None else orthonormal(sample.X, weights)
        weights = sample.weights if weights is None else weights
        n, q = sample.X.shape

        def moments(rows: slice) -> Array:
            Z = basis.columns(self._X[rows])
            scaled = Z * weights[rows]
            return np.hstack([scaled @ Z.T, scaled @ _outcomes_in(outcomes, rows).T])

        # The cross-product is the identity but for rounding, which solving with it removes.
        gram, cross_products = np.hsplit(sum_over_rows(moments, n, min(q, 16)) / weights.sum(), [q])
        to_working = np.linalg.inv(basis.factor @ sample.coordinates.whiten)
        self.working = np.linalg.solve(gram, cross_products).T @ to_working.T
        self.coefficients = self.working @ self._coordinates.to_original

        def subtract_fitted(rows: slice) -> None:
            _outcomes_in(outcomes, rows)[:] -= self._fitted(rows)

        if not callable(outcomes):
            over_rows(subtract_fitted, n, len(outcomes))

    def residuals(self, rows: slice) -> Array:
        """Return the (m, rows) residuals of some rows, for each of the m outcomes."""
        held = _outcomes_in(self._outcomes, rows)
        return held - self._fitted(rows) if callable(self._outcomes) else held

    def directions(self, rows: slice) -> Array:
        """Return the (rows, q) design rows in whitened coordinates.

        There, a row times its residual is its influence on the coefficients.
        """
        return self._coordinates.columns(self._X[rows]).T

    def _fitted(self, rows: slice) -> Array:
        """Return the (m, rows) fitted values of some rows, for each of the m outcomes."""
        return self.working @ self._coordinates.columns(self._X[rows])


class _Within(SecondStage):
    """Weighted least squares with fixed effects, by the within transformation.

    A *unit* is a level of the first set of effects. The Intercept is that of the average unit.
    """

    shares_directions = False

    def __init__(self, sample: Sample, outcomes: Outcomes, weights: Array | None = None) -> None:
        effects, X, basis = sample.effects, sample.varying.X, sample.varying.coordinates
        if weights is not None:
            effects = FixedEffects(effects.codes, weights)
            X = effects.within(X)
            basis = orthonormal(X, weights)
        self._effects, self._coordinates = effects, sample.coordinates
        unit = effects.codes[0]
        shares = effects.weights / effects.weights.sum()
        # In the average unit, each unit counts by its rows' mean weight. So a row counts by its
        # share, times a factor that is inversely proportional to its unit's number of rows.
        unit_factors = 1 / np.bincount(unit).take(unit)
        self._unit_factors, self._shares = unit_factors / (unit_factors @ shares), shares
        # In both coordinates the first column is the constant, and the others are centred.
        within = basis.design(X)[:, 1:]
        to_slopes = (sample.coordinates.factor[1:, 1:] @ basis.whiten[1:, 1:]).T
        unit_shares = self._unit_factors * shares
        average_unit = sum_over_rows(
            lambda rows: sample.coordinates.columns(sample.X[rows]) @ unit_shares[rows],
            *X.shape,
        )
        self._directions = within @ np.column_stack([-to_slopes @ average_unit[1:], to_slopes])
        self._residuals = Y = np.array(outcomes(EVERY_ROW)) if callable(outcomes) else outcomes
        # Both arrays start as the outcomes. Y becomes y - x'b less the fixed effects, and the copy
        # becomes y - x'b.
        self._residuals_with_effects = Y.copy()
        means = (Y @ unit_shares)[:, None]
        self.working = working = sum_over_rows(
            lambda rows: self.part_of_coefficients(sample, rows, Y[:, rows] - means), *Y.T.shape
        )
        working[:, :1] += means
        self.coefficients = working @ sample.coordinates.to_original
        effects.absorb(Y)
        within_slopes = np.linalg.solve(to_slopes.T, working[:, 1:].T).T

        def subtract_fitted(rows: slice) -> None:
            Y[:, rows] -= within_slopes @ within[rows].T
            self._residuals_with_effects[:, rows] -= working @ sample.coordinates.columns(
                sample.X[rows]
            )

        over_rows(subtract_fitted, len(unit), len(Y))

    def part_of_coefficients(self, sample: Sample, rows: slice, outcomes: Array) -> Array:
        """Return what a block's (m, rows) outcomes add to their (m, q) whitened coefficients."""
        weighted = outcomes * self._shares[rows]
        part = weighted @ self._directions[rows]
        part[:, 0] += weighted @ self._unit_factors[rows]
        return part

    def change_under(self, sample: Sample, weights: Array) -> Array:
        """Return the (m, q) change in the coefficients, if the rows had these weights.

        If the outcomes depend on another regression, the change through that one is included.
        """
        if self.depends_on is None:
            return least_squares(sample, self._residuals_with_effects.copy(), weights).coefficients
        other, slopes = self.depends_on
        coordinates = self._coordinates
        other_residuals = other.residuals(EVERY_ROW) + other.row_effects(EVERY_ROW)
        changes = least_squares(
            sample, np.vstack([self._residuals_with_effects, other_residuals]), weights
        ).coefficients
        return (
            changes[:-1] + slopes @ (changes[-1] @ coordinates.to_working) @ coordinates.to_original
        )

    def residuals(self, rows: slice) -> Array:
        """Return the (m, rows) residuals of some rows, net of the terms and the fixed effects."""
        return self._residuals[:, rows]

    def directions(self, rows: slice) -> Array:
        """Return the (rows, q) effects of each row's outcome on the whitened coefficients."""
        return self._directions[rows]

    def influences(self, rows: slice) -> Iterator[tuple[Array, Array]]:
        """Yield, for each outcome, factors of one and the rows' (rows, q) influences.

        The influences are on the whitened coefficients. They include the part through the average
        unit's intercept, and that through any regression which this one ``depends_on``.
        """
        directions = self._directions[rows]
        for k, residuals in enumerate(self.residuals(rows)):
            influence = residuals[:, None] * directions
            influence[:, 0] += self._residuals_with_effects[k, rows] * self._unit_factors[rows]
            if self.depends_on is not None:
                other, slopes = self.depends_on
                influence += other.residuals(rows).T * (directions @ slopes[k].T)
            yield np.ones(len(influence)), influence

    def scores(self, sampling: SamplingDesign) -> Iterator[Array]:
        """Yield the totals of ``influences`` in each PSU, without forming the influences."""
        through_other = np.zeros((len(self._residuals), 1, 1))
        if self.depends_on is not None:
            other, slopes = self.depends_on
            through_other = sampling.scores(other.residuals(EVERY_ROW)[0], self._directions)
            through_other = through_other @ slopes.swapaxes(1, 2)
        for residuals, with_effects, indirect in zip(
            self._residuals, self._residuals_with_effects, through_other, strict=True
        ):
            scores = sampling.scores(residuals, self._directions) + indirect
            scores[:, :1] += sampling.scores(with_effects, self._unit_factors[:, None])
            yield scores

    def row_effects(self, rows: slice) -> Array:
        """Return the (m, rows) sum of each row's fixed effects, for each of the m outcomes.

        The effects are measured from the average unit.
        """
        return self._residuals_with_effects[:, rows] - self._residuals[:, rows]

    def effects(self) -> list[Array]:
        """Return the first outcome's fixed effects, centred at zero, as an array for each set."""
        effects = self._effects
        weights = self._unit_factors * self._effects.weights
        by_set = effects.take_out(self._residuals_with_effects[0].copy())
        return [
            level_effects - np.average(level_effects[codes], weights=weights)
            for level_effects, codes in zip(by_set, effects.codes, strict=True)
        ]


@singledispatch
def least_squares(sample: Sample, outcomes: Outcomes, weights: Array | None = None) -> SecondStage:
    """Fit m outcomes by the least squares that suits this kind of sample.

    ``weights`` replace the sample's weights. A new kind of sample registers its own regression.
    """
    return _Ordinary(sample, outcomes, weights)


least_squares.register(PanelSample, _Within)
least_squares.register(AbsorbedSample, _Within)


def regression_weights(sample: Sample, weights: Array, design_rows: Array) -> Array:
    """Return the (m, n) weights that least squares gives the outcomes, at m design rows.

    The prediction at a design row is the sum of the outcomes times that row's weights.
    """
    basis = sample.coordinates if weights is sample.weights else orthonormal(sample.X, weights)
    rows = basis.rows(design_rows)
    ratios = np.hstack(
        over_rows(lambda block: rows @ basis.columns(sample.X[block]), *sample.X.shape)
    )
    # A weight can be exactly zero, as it is outside a group that has a model of its own.
    ratios[np.abs(ratios) < ROUNDING] = 0.0
    return ratios * (weights / weights.sum())


def orthonormal(X: Array, weights: Array) -> Coordinates:
    """Return coordinates in which X is orthonormal, under weights other than the sample's."""
    try:
        return full_rank_coordinates(X, weights, [""] * X.shape[1])
    except Collinear:  # A replicate may leave out all the rows of a level.
        raise SolverError("the rows that are left cannot tell the terms apart") from None


def _outcomes_in(outcomes: Outcomes, rows: slice) -> Array:
    """Return the (m, rows) outcomes of some rows, from an array or from a function of rows."""
    return outcomes(rows) if callable(outcomes) else outcomes[:, rows]
