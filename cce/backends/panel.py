"""A fixed effect for each unit: Canay's (2011) two steps, with the split-panel jackknife.

The effects come from least squares, and the exact process is fitted to what they leave. Their noise
pulls every fraction towards the mean effect, twice as far in half the rows. So twice the estimate,
less the mean of those from two halves, is free of most of that pull (Dhaene and Jochmans 2015).
"""

import numpy as np

from cce.core.arrays import LONG_ROUNDING, TINY, Array, blocks
from cce.core.process import QuantileProcess
from cce.core.within import within_effects, without_effects
from cce.simplex.solve import solve

# A change of one part in this many, within a unit, gives a row a wholly new random number.
_SCRAMBLE = 1000


class TwoStepBackend:
    """The backend that ``y ~ x | unit`` selects."""

    name = "exact, in two steps with the split-panel jackknife"
    no_covariance = "the formula for them ignores the estimation of the fixed effects"

    def __init__(self, unit: Array, y: Array) -> None:
        self._unit, self._in_first_half = unit, _halves(unit, y)

    def fit(self, X: Array, y: Array, weights: Array) -> QuantileProcess:
        """See ``Backend``."""
        parts = []
        for rows in (slice(None), self._in_first_half, ~self._in_first_half):
            some, weight, unit = X[rows], weights[rows], self._unit[rows]
            effects = within_effects(some, y[rows], weight, unit)
            parts.append(solve(some, without_effects(y[rows], effects, weight, unit), weight))
        return _combined(parts, (2.0, -0.5, -0.5))


def _halves(unit: Array, y: Array) -> Array:
    """A random half of each unit's rows, the same every time for the same data.

    Rows come in the order of their outcomes. So random numbers alone would give the same ranks to
    the same half in every data set, and that is a bias. The outcomes' low digits scramble them.
    """
    rng, sizes = np.random.default_rng(0), np.bincount(unit)
    deviations = y - (np.bincount(unit, y) / sizes)[unit]
    spread = np.maximum(
        np.bincount(unit, np.abs(deviations)), LONG_ROUNDING * np.abs(y).max() + TINY
    )
    shuffled = np.argsort(unit + (rng.random(len(y)) + _SCRAMBLE * deviations / spread[unit]) % 1)
    place = np.empty(len(unit), int)
    place[shuffled] = np.arange(len(unit)) + np.repeat(rng.integers(2, size=len(sizes)), sizes)
    return place % 2 == 0


def _combined(parts: list[QuantileProcess], factors: tuple[float, ...]) -> QuantileProcess:
    """A weighted sum of step functions, on all their knots."""
    knots = np.unique(np.concatenate([part.knots for part in parts]))
    values = np.zeros((len(knots) - 1, parts[0].values.shape[1]))
    for block in blocks(0, *values.shape):
        for part, factor in zip(parts, factors, strict=True):
            steps = np.searchsorted(part.knots, knots[block], "right") - 1
            values[block] += factor * part.values.take(steps, axis=0)
    return QuantileProcess(knots, values)
