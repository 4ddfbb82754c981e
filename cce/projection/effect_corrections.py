"""Two corrections for a first stage whose unit effects and spreads are themselves estimated.

A row's *unit effect* is the sum of its fixed effects. Its *spread* in a set of effects is the
standard deviation of the residuals of the other rows in its level. The first stage uses both.

1. Noise in the unit effects attenuates the fractions' slopes towards the Average. SIMEX
   (simulation-extrapolation; Cook and Stefanski 1994) doubles the noise, and takes out the change.
2. A spread is made from residuals, and so moves with the slopes of the regression of the outcome.
   Under serial correlation that changes the fractions' variances, so it joins their influence
   function, as for any generated regressor.

There are q terms and m pseudo-outcomes: one for each fraction, and one for the whole grid.
"""

from collections.abc import Callable

import numpy as np

from cce.core.arrays import LONG_ROUNDING, Array, Rows
from cce.projection.first_stage.regressors.covariates import Shift
from cce.projection.first_stage.subsample import Subsample
from cce.projection.second_stage.least_squares import EVERY_ROW, least_squares
from cce.projection.second_stage.pseudo_outcomes import pseudo_outcome
from cce.samples.absorbed import AbsorbedSample

# A derivative in a spread is found numerically, from this relative change in the spread.
_STEP = 0.01


class EffectCorrections:
    """The corrections for attenuation and for generated regressors, in one sample.

    Attributes
    ----------
    mean : the least-squares regression of the outcome itself.
    """

    def __init__(self, sample: AbsorbedSample, subsample: Subsample) -> None:
        # The derivatives are estimated from the first stage's rows alone, unless the sample is
        # censored, since the first stage lacks the censored rows.
        self._weights = sample.weights if sample.is_censored else subsample.parts
        self._sample, effects = sample, sample.effects
        self.mean = least_squares(sample, np.array([pseudo_outcome(sample).outcome(EVERY_ROW)]))
        self._residuals = self.mean.residuals(EVERY_ROW)[0]
        # Each set gets a (levels, q) array. It holds each level's weighted sum of the residuals
        # times each term but the constant, and then that of the squared residuals.
        columns = [*sample.varying.X.T[1:], self._residuals]
        self._sums = [
            np.column_stack([effects.sums(j, self._residuals * column) for column in columns])
            for j in effects.needed
        ]

    def of_rows(
        self, rows: slice, outcomes: Array, shifted: Callable[[Rows, Shift], Array]
    ) -> Array:
        """Subtract the attenuation from a block's (m, rows) pseudo-outcomes, in place.

        ``shifted`` computes the pseudo-outcomes again, with the unit effects or spreads changed.

        Returns these rows' part of (1 + q, m, q) sums, in working coordinates. The first (m, q)
        array is the attenuation of the coefficients. The other q are the coefficients' derivatives
        in each coefficient of ``mean``.
        """
        q = self._sample.X.shape[1]
        used = np.flatnonzero(self._weights[rows])
        sums = np.zeros((1 + q, len(outcomes), q))
        places = used + rows.start
        shares = self._weights[places] / self._sample.size
        directions = self.mean.directions(rows)[used]
        for j, factors in enumerate(1 + _STEP * np.eye(len(self._sums))):
            slopes = (shifted(places, Shift(spreads=factors)) - outcomes[:, used]) * (
                shares / _STEP
            )
            gradients = self._log_spread_gradients(places, j)
            for k, outcome_slopes in enumerate(slopes):
                sums[2:, k] += (gradients.T * outcome_slopes) @ directions
        attenuation = (shifted(rows, Shift(-1.0)) + shifted(rows, Shift(1.0))) / 2 - outcomes
        outcomes -= attenuation
        sums[0] = self.mean.part_of_coefficients(self._sample, rows, attenuation)
        return sums

    def _log_spread_gradients(self, rows: Array, j: int) -> Array:
        """Return the (rows, q - 1) gradient of each row's log spread, in the slopes of ``mean``.

        The spread is that in the j-th needed set of effects. The slopes are in working coordinates.
        """
        sample, residuals = self._sample, self._residuals[rows]
        row_parts = np.column_stack([sample.varying.X[rows, 1:], residuals])
        row_parts *= (sample.weights[rows] * residuals)[:, None]
        totals = self._sums[j][sample.effects.codes[sample.effects.needed[j]][rows]]
        others = totals - row_parts
        has_spread = others[:, -1:] > LONG_ROUNDING * self._sums[j][:, -1].mean()
        gradients = -others[:, :-1] / np.where(has_spread, others[:, -1:], np.inf)
        return gradients @ sample.coordinates.whiten[1:, 1:]
