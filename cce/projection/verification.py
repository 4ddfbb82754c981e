"""Two facts hold of any usable first stage, at each level, on the rows that it was fitted to.

1. Its check loss is no worse than that of a simpler model.
2. Ties aside, the share of the rows below it is near the level.

The simpler models are a location shift and a constant. Both have closed forms, so no fault of the
solver can reach them.
"""

import numpy as np

from cce.core.arrays import LONG_ROUNDING, Array
from cce.projection.covariates import Covariates
from cce.projection.quantile_regression import PLANE_NUDGE, Predictor, location_shift, predicted
from cce.projection.scales import OwnScale

# A share may miss its level by so many binomial standard errors, in a sample of at most so many.
_ERRORS, _MOST_ROWS = 3.0, 2000


class Benchmark:
    """The better of the two simpler models, at each level."""

    def __init__(self, covariates: Covariates) -> None:
        self._covariates, self._subsample = covariates, covariates.subsample
        y, weights = self._subsample.y, self._subsample.weights
        self._shares, self._scale = weights / weights.sum(), OwnScale(y, weights)
        self._basis = covariates.basis.without_added()
        self._shifted = location_shift(self._basis(self._subsample.X), y, weights)
        self._constant = location_shift(np.ones((len(y), 1)), y, weights)

    def at(self, levels: Array) -> Predictor:
        """For levels inside (0, 1)."""
        past = np.minimum(levels + PLANE_NUDGE, 1)
        shifted = self._shifted(past)
        constant = np.pad(self._constant(past), [(0, 0), (0, shifted.shape[1] - 1)])
        first, second = (
            self._losses(levels, predicted(self._of(each), self._subsample.rows)) @ self._shares
            for each in (shifted, constant)
        )
        return self._of(np.where((first < second)[:, None], shifted, constant))

    def passes(self, levels: Array, predictor: Predictor) -> Array:
        """(levels,) whether both facts hold."""
        subsample, shares = self._subsample, self._shares
        quantiles = predicted(predictor, subsample.rows)
        simpler = self._losses(levels, predicted(self.at(levels), subsample.rows))
        loss, rounding = simpler @ shares, LONG_ROUNDING * np.ptp(subsample.y)
        # The one-standard-error rule: a penalized fit need not have the least loss in its sample.
        error = np.sqrt(np.square(simpler - loss[:, None]) @ shares / subsample.size)
        is_as_good = self._losses(levels, quantiles) @ shares <= loss + error + rounding
        slack = _ERRORS * np.sqrt(levels * (1 - levels) / min(subsample.size, _MOST_ROWS))
        slack += self._covariates.basis.width / subsample.size  # so many rows lie on a fitted plane
        # A row counts as tied if moving the quantile past it could not change the loss by as much.
        near = error[:, None] + rounding
        below, up_to = (
            (subsample.y < quantiles - near) @ shares,
            (subsample.y <= quantiles + near) @ shares,
        )
        return is_as_good & (below <= levels + slack) & (up_to >= levels - slack)

    def _of(self, planes: Array) -> Predictor:
        return lambda rows, shift: self._scale.back(
            self._basis.fitted(planes, self._covariates.of(rows, shift))
        )

    def _losses(self, levels: Array, quantiles: Array) -> Array:
        """(levels, rows) the check loss."""
        residuals = self._subsample.y - quantiles
        return residuals * (levels[:, None] - (residuals < 0))
