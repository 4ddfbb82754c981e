"""Each row's pseudo-outcome for each fraction, whose mean is that fraction's mean.

For an edge at level p and a guess q at its quantile, let psi = p q - max(q - y, 0), with psi = 0 at
level 0 and y at level 1. At the true quantile the mean of psi is the integral of Q from 0 to p,
ties or not. That mean is at its greatest there, so an error in q matters only to second order.
"""

import numpy as np

from cce.core.arrays import Array

# A level is passed by this much, so that a step which ends on it is settled in one way.
PAST = 1e-10
# A guess goes to the higher of two outcomes from this share of the way. Half would leave a guess
# that lies just between them to rounding error.
_NEARLY_HALF = 0.5000123


def pseudo_outcomes(y: Array, quantiles: Array, edges: Array) -> Array:
    """(K, n): psi at each upper edge less psi at the lower, over the width.

    ``quantiles`` is (K + 1, n), or (K + 1, 1) if all the rows share them.
    """
    return np.diff(psi(y, quantiles, edges), axis=0) / np.diff(edges)[:, None]


def psi(y: Array, quantiles: Array, edges: Array) -> Array:
    """(K + 1, n) at each edge."""
    found = np.minimum(y - quantiles, 0)
    found += edges[:, None] * quantiles
    if edges[0] == 0:
        found[0] = 0.0
    if edges[-1] == 1:
        found[-1] = y
    return found


class SortedOutcomes:
    """Gives the quantiles of some of the rows, under any weights."""

    def __init__(self, y: Array, rows: Array) -> None:
        self._order = np.flatnonzero(rows)[np.argsort(y[rows])]
        self._sorted = y[self._order]

    def quantiles(self, levels: Array, weights: Array) -> Array:
        """``weights`` has one for each of all the rows."""
        reached = np.cumsum(weights[self._order])
        return self._sorted[np.searchsorted(reached[:-1], (levels + PAST) * reached[-1])]


class Observed:
    """The distinct outcomes. A true quantile can occur, so guesses are moved to these."""

    def __init__(self, y: Array) -> None:
        self._values = np.unique(y)
        self._bounds = self._values[:-1] + _NEARLY_HALF * np.diff(self._values)

    def nearest(self, guesses: Array) -> Array:
        """For an array of any shape."""
        return self._values[np.searchsorted(self._bounds, guesses)]
