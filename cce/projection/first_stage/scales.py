"""The scales on which the first stage is fitted.

A quantile of a rising function of the outcome is that function of the outcome's quantile. So
quantiles can be fitted on any rising scale, and mapped back.
"""

import numpy as np
from scipy.special import ndtri

from cce.core.arrays import LONG_ROUNDING, Array

# The map between outcomes and normal scores is straight between so many evenly spaced scores.
_KNOTS = 257


class OwnScale:
    """The outcome's own scale, which suits terms that add to the outcome."""

    def __init__(self, y: Array, weights: Array) -> None:
        self._ends = y.min(), y.max()

    def forward(self, y: Array) -> Array:
        """Map outcomes to this scale."""
        return y

    def back(self, values: Array) -> Array:
        """Map values on this scale back to outcomes, within the range of the observed ones."""
        return np.clip(values, *self._ends)


class NormalScores(OwnScale):
    """The normal quantile of the outcome's mid-rank, which suits terms that multiply."""

    def __init__(self, y: Array, weights: Array) -> None:
        values, place = np.unique(y, return_inverse=True)
        mass = np.bincount(place, weights) / weights.sum()
        scores = ndtri(np.clip(mass.cumsum() - mass / 2, LONG_ROUNDING, 1 - LONG_ROUNDING))
        self._scores = np.linspace(scores[0], scores[-1], _KNOTS)
        self._values = np.interp(self._scores, scores, values)

    def forward(self, y: Array) -> Array:
        """Return the normal scores of outcomes, interpolated between the stored ones."""
        return np.interp(y, self._values, self._scores)

    def back(self, values: Array) -> Array:
        """Return the outcomes that have these normal scores, within the observed range."""
        # The scores are evenly spaced, so a value's knot is found with no search.
        low, span = self._scores[0], np.ptp(self._scores) or 1.0
        position = np.clip((values - low) * ((_KNOTS - 1) / span), 0, _KNOTS - 1)
        knot = position.astype(np.intp)
        steps = np.diff(self._values, append=self._values[-1])
        return self._values.take(knot) + (position - knot) * steps.take(knot)


class LogScale(OwnScale):
    """The log of the outcome.

    If the outcome has zeros, its least positive value is added first.
    """

    def __init__(self, y: Array, weights: Array) -> None:
        super().__init__(y, weights)
        self._shift = 0.0 if y.min() > 0 else y.min(initial=y.max() or 1.0, where=y > 0)

    def forward(self, y: Array) -> Array:
        """Return log(y + shift)."""
        return np.log(y + self._shift)

    def back(self, values: Array) -> Array:
        """Return exp(values) - shift, kept within the range of the observed outcomes."""
        logs = np.minimum(values, np.log(self._ends[1] + self._shift))
        return super().back(np.exp(logs) - self._shift)
