"""Two corrections for a first stage whose unit effects and spreads are themselves estimated.

1. Noise in the unit effects attenuates the fractions' slopes towards the Average. SIMEX
   (simulation-extrapolation; Cook and Stefanski 1994) doubles the noise, and takes out the change.
2. A unit's spread is that of its residuals, and so moves with the slopes of the mean. Under serial
   correlation that changes the fractions' variances, so it joins their influence function, as for
   any generated regressor.
"""

from collections.abc import Callable

import numpy as np

from cce.core.arrays import LONG_ROUNDING, Array, Rows
from cce.projection.first_stage.regressors.covariates import Shift
from cce.projection.first_stage.subsample import Subsample
from cce.projection.second_stage.least_squares import EVERY_ROW, least_squares
from cce.projection.second_stage.pseudo_outcomes import pseudo_outcome
from cce.samples.absorbed import AbsorbedSample

# The relative change in a spread, over which a slope in it is measured.
_STEP = 0.01


class EffectCorrections:
    """``mean`` is the regression of the outcome itself."""

    def __init__(self, sample: AbsorbedSample, subsample: Subsample) -> None:
        # The slopes need no more rows than the first stage does, unless it lacks the censored ones.
        self._weights = sample.weights if sample.is_censored else subsample.parts
        self._sample, effects = sample, sample.effects
        self.mean = least_squares(sample, np.array([pseudo_outcome(sample).outcome(EVERY_ROW)]))
        self._residuals = self.mean.residuals(EVERY_ROW)[0]
        # For each set and level: the sum of the residuals times each term, and of their squares.
        columns = [*sample.varying.X.T[1:], self._residuals]
        self._sums = [
            np.column_stack([effects.sums(j, self._residuals * x) for x in columns])
            for j in effects.needed
        ]

    def of_rows(self, rows: slice, own: Array, shifted: Callable[[Rows, Shift], Array]) -> Array:
        """Takes the attenuation out of (m, rows) pseudo-outcomes, which ``shifted`` finds again.

        Returns these rows' part of (1 + q, m, q) sums, in working coordinates: the attenuation of
        the coefficients, and then their slopes in each of the mean's.
        """
        q, some = self._sample.X.shape[1], np.flatnonzero(self._weights[rows])
        found, places = np.zeros((1 + q, len(own), q)), some + rows.start
        shares, directions = (
            self._weights[places] / self._sample.size,
            self.mean.directions(rows)[some],
        )
        for j, factors in enumerate(1 + _STEP * np.eye(len(self._sums))):
            slopes = (shifted(places, Shift(spreads=factors)) - own[:, some]) * (shares / _STEP)
            rates = self._rates(places, j)
            for k, each in enumerate(slopes):
                found[2:, k] += (rates.T * each) @ directions
        attenuation = (shifted(rows, Shift(-1.0)) + shifted(rows, Shift(1.0))) / 2 - own
        own -= attenuation
        found[0] = self.mean.part_of_coefficients(self._sample, rows, attenuation)
        return found

    def _rates(self, rows: Array, j: int) -> Array:
        """(rows, q - 1): how the log of each row's spread in a set moves with the mean's slopes."""
        sample, residuals = self._sample, self._residuals[rows]
        own = np.column_stack([sample.varying.X[rows, 1:], residuals])
        own *= (sample.weights[rows] * residuals)[:, None]
        totals = self._sums[j][sample.effects.codes[sample.effects.needed[j]][rows]]
        others = totals - own
        has_spread = others[:, -1:] > LONG_ROUNDING * self._sums[j][:, -1].mean()
        rates = -others[:, :-1] / np.where(has_spread, others[:, -1:], np.inf)
        return rates @ sample.coordinates.whiten[1:, 1:]
