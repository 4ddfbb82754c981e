"""Two facts hold of any usable first stage, at each level, on the rows that it was fitted to.

1. Its check loss is no worse than that of a simple model.
2. Ties aside, the share of the rows below it is near the level.

The simple model is the better of a location shift and a constant. Both have closed forms, so no
fault of the solver can reach them.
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

# A share may miss its level by so many binomial standard errors, in a sample of at most so many.
_ERRORS, _MOST_ROWS = 3.0, 2000


class SimpleModel:
    """The better of a location shift and a constant, at each level, for the subsample's y."""

    def __init__(self, covariates: Covariates, y: Array) -> None:
        self._covariates, self._subsample = covariates, covariates.subsample
        self._y, weights = y, self._subsample.weights
        self._scale, self._basis = OwnScale(y, weights), covariates.basis.without_added()
        self._shifted = location_shift(self._basis(self._subsample.X), y, weights)
        self._constant = location_shift(np.ones((len(y), 1)), y, weights)

    def at(self, levels: Array) -> Predictor:
        """Return the predictor of the quantiles at levels inside (0, 1)."""
        subsample, past = self._subsample, np.minimum(levels + PLANE_NUDGE, 1)
        shifted = self._shifted(past)
        constant = np.pad(self._constant(past), [(0, 0), (0, shifted.shape[1] - 1)])
        shifted_loss, constant_loss = (
            _check_loss(levels, self._y - predicted(self._of(planes), subsample.rows))
            @ subsample.weights
            for planes in (shifted, constant)
        )
        return self._of(np.where((shifted_loss < constant_loss)[:, None], shifted, constant))

    def _of(self, planes: Array) -> Predictor:
        return lambda rows, shift: self._scale.back(
            self._basis.fitted(planes, self._covariates.of(rows, shift))
        )


def verify(
    levels: Array, fitted: Predictor, simple: Predictor, covariates: Covariates, importance: Array
) -> Array:
    """Return, for each level, whether both facts hold of the fitted quantiles.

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
    slack += covariates.basis.width / subsample.size  # So many rows lie on a fitted plane.
    # A row counts as tied if moving the quantile past it could not change the loss by the margin.
    below, up_to = (residuals < -margin[:, None]) @ shares, (residuals <= margin[:, None]) @ shares
    return is_as_good & (below <= levels + slack) & (up_to >= levels - slack)


def _check_loss(levels: Array, residuals: Array) -> Array:
    """Return the check loss of (levels, rows) residuals."""
    return residuals * (levels[:, None] - (residuals < 0))
