"""Checks that a first stage is usable, since the projection cannot bear a very wrong one.

Two facts hold of any usable first stage, at each level, on the rows that it was fitted to.

1. Its check loss, which is what quantile regression minimizes, is no worse than a simple model's.
2. Ties aside, the share of the rows below it is near the level.

The simple model is the better of a constant and a *location shift*, which is least squares' plane
shifted by a quantile of its residuals. Both have closed forms, so no fault of the solver can reach
them.
"""

import numpy as np

from cce.core.arrays import LONG_ROUNDING, Array
from cce.projection.first_stage.quantile_regression import (
    PLANE_NUDGE,
    Predictor,
    location_shift,
    predicted,
)
from cce.projection.first_stage.regressors.covariates import Covariates
from cce.projection.first_stage.scales import OwnScale

# The share of the rows below a quantile may miss its level by this many binomial standard errors.
_ERRORS = 3.0
# Those standard errors are computed for at most this many rows, however large the sample is.
_MOST_ROWS = 2000


class SimpleModel:
    """The better of a location shift and a constant, at each level, for the subsample's y."""

    def __init__(self, covariates: Covariates, y: Array) -> None:
        self._covariates, self._subsample = covariates, covariates.subsample
        self._y, weights = y, self._subsample.weights
        self._scale, self._basis = OwnScale(y, weights), covariates.basis.without_added()
        self._shifted = location_shift(self._basis(self._subsample.X), y, weights)
        self._constant = location_shift(np.ones((len(y), 1)), y, weights)

    def at(self, levels: Array) -> Predictor:
        """Return the predictor of the quantiles at levels inside (0, 1).

        The predictor is a function of some rows, and of any shift in their unit effects and
        spreads. It returns their (levels, rows) quantiles.
        """
        subsample = self._subsample
        nudged = np.minimum(levels + PLANE_NUDGE, 1)
        shifted = self._shifted(nudged)
        constant = np.pad(self._constant(nudged), [(0, 0), (0, shifted.shape[1] - 1)])
        shifted_loss, constant_loss = (
            _check_loss(levels, self._y - predicted(self._predictor(planes), subsample.rows))
            @ subsample.weights
            for planes in (shifted, constant)
        )
        return self._predictor(np.where((shifted_loss < constant_loss)[:, None], shifted, constant))

    def _predictor(self, planes: Array) -> Predictor:
        """Return a function that gives some rows' quantiles on these planes, as outcomes."""
        return lambda rows, shift: self._scale.back(
            self._basis.fitted(planes, self._covariates.of(rows, shift))
        )


def verify(
    levels: Array, fitted: Predictor, simple: Predictor, covariates: Covariates, importance: Array
) -> Array:
    """Return, for each level, whether the fitted quantiles pass both of this module's checks.

    ``importance`` multiplies the residual of each row of the subsample.
    """
    subsample = covariates.subsample
    shares = subsample.weights / subsample.weights.sum()
    residuals, simple_residuals = (
        (subsample.y - predicted(predictor, subsample.rows)) * importance
        for predictor in (fitted, simple)
    )
    simple_losses = _check_loss(levels, simple_residuals)
    simple_loss = simple_losses @ shares
    # The one-standard-error rule: a penalized fit need not have the least loss in its sample.
    margin = np.sqrt(np.square(simple_losses - simple_loss[:, None]) @ shares / subsample.size)
    margin += LONG_ROUNDING * np.ptp(subsample.y * importance)
    is_as_good = _check_loss(levels, residuals) @ shares <= simple_loss + margin
    slack = _ERRORS * np.sqrt(levels * (1 - levels) / min(subsample.size, _MOST_ROWS))
    # A fitted plane passes through as many rows as it has columns.
    slack += covariates.basis.width / subsample.size
    # A row counts as tied if moving the quantile past it could not change the loss by the margin.
    below, up_to = (residuals < -margin[:, None]) @ shares, (residuals <= margin[:, None]) @ shares
    return is_as_good & (below <= levels + slack) & (up_to >= levels - slack)


def _check_loss(levels: Array, residuals: Array) -> Array:
    """Return the check loss of (levels, rows) residuals."""
    return residuals * (levels[:, None] - (residuals < 0))
