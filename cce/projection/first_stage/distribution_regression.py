"""The first stage for an outcome with a point mass.

As covariates change, a true quantile rests on the point mass and then leaves it sharply, which no
plane can do. But the chance of lying at or below a value changes smoothly. So this is distribution
regression, whose curves are then inverted.
"""

import numpy as np
from scipy.special import logit

from cce.core.arrays import ROUNDING, Array, Rows
from cce.core.coordinates import working_coordinates
from cce.projection.first_stage.logits import cuts_among, in_turn
from cce.projection.first_stage.quantile_regression import Predictor
from cce.projection.first_stage.regressors.covariates import Covariates, Shift
from cce.simplex.compiled.jit import kernel

# Cuts, besides those on both sides of each common value.
_CUTS = 24
# The ridge penalty on uncorrelated columns of unit variance. It keeps the coefficients finite where
# a term separates the outcomes at a cut.
_RIDGE = 1.0
# A table gives the value at each position. It has so many steps to a unit, on both sides of zero.
_STEPS_TO_ONE, _FARTHEST = 256, 16


class DistributionRegression:
    """A first stage for an outcome y, which has a value for each row of the subsample.

    A value's *position* is the log odds of its rank among the outcomes.
    """

    def __init__(self, covariates: Covariates, y: Array) -> None:
        self._covariates, subsample, basis = covariates, covariates.subsample, covariates.basis
        shares = subsample.weights / subsample.weights.sum()
        values, place = np.unique(y, return_inverse=True)
        mass = np.bincount(place, shares)
        cuts = cuts_among(mass, _CUTS)
        positions = logit(np.clip(mass.cumsum(), ROUNDING, 1 - ROUNDING))
        self._positions, self._table = positions[cuts], _table(values, positions, covariates.window)

        # The columns are whitened, so that the penalty depends on no coding of the terms.
        W = basis(subsample.X)
        coordinates = working_coordinates(W, shares)
        B, ridge = coordinates.design(W), np.repeat([0.0, _RIDGE], [1, basis.width - 1])
        below = (place <= cut for cut in cuts)
        each = in_turn(B, below, shares * subsample.size, ridge, self._positions)
        self._slopes = np.array([x @ coordinates.to_original for x in each])

    def at(self, levels: Array) -> Predictor:
        """For levels inside (0, 1)."""
        wanted, place = np.unique(
            logit(np.clip(levels, ROUNDING, 1 - ROUNDING)), return_inverse=True
        )

        def of_rows(rows: Rows, shift: Shift | None) -> Array:
            X = self._covariates.of(rows, shift)
            found = np.full((len(wanted), len(X)), self._table[0])
            if len(self._positions):
                curves = np.ascontiguousarray(self._covariates.basis.fitted(self._slopes, X).T)
                curves.sort(axis=1)
                _invert(curves, self._positions, wanted, self._table, _STEPS_TO_ONE, found)
            return found[place]

        return of_rows


def _table(values: Array, positions: Array, window: float) -> Array:
    """The outcome at evenly spaced positions, averaged over the window so that it does not jump."""
    steps = _STEPS_TO_ONE * _FARTHEST
    reach = int(_STEPS_TO_ONE * 4 * min(window, 1 / 8))  # log odds move 4 times as fast as levels
    grid = (np.arange(-steps - reach, steps + reach) + 0.5) / _STEPS_TO_ONE
    exact = values[np.searchsorted(positions[:-1], grid)]
    mean = np.convolve(exact, np.full(2 * reach + 1, 1 / (2 * reach + 1)), "valid")
    return np.clip(mean, exact[: len(mean)], exact[-len(mean) :])  # so that a tie is exact


@kernel
def _invert(
    curves: Array, positions: Array, wanted: Array, table: Array, steps: int, found: Array
) -> None:
    """The outcomes at which each row's rising log odds reach the rising ``wanted``.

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
            place = min(max(position * steps + len(table) / 2 - 0.5, 0.0), len(table) - 2.0)
            step = int(place)
            found[k, i] = table[step] + (place - step) * (table[step + 1] - table[step])
