"""Koenker's (2004) penalised fixed effects, as a sparse program in cvxpy."""

import copy
from numbers import Real

import numpy as np
from scipy import sparse

from cce.core.arrays import Array, median
from cce.core.coordinates import robust_scale, working_coordinates
from cce.core.process import QuantileProcess
from cce.core.within import without_effects
from cce.exceptions import SolverError
from cce.simplex.solve import solve

_LEVELS = np.array([0.25, 0.5, 0.75])


class KoenkerBackend:
    """Fixed effects that the three quartiles share, for a formula such as ``"y ~ x | patient"``.

    The effects minimise the mean of the quartiles' check losses, plus ``penalty / 2`` times the sum
    of their own absolute values. The exact process is then fitted to what they leave.

    Parameters
    ----------
    penalty : float
        Larger values shrink the effects towards zero, and so towards the fit that ignores them.

    Examples
    --------
    >>> from cce import KoenkerBackend
    >>> KoenkerBackend(penalty=0.1).name
    "exact, after Koenker's fixed effects (penalty 0.1)"
    """

    parallel_preference = "processes"  # see ``CvxpyBackend``
    no_covariance = "the formula for them ignores the estimation of the fixed effects"

    def __init__(self, penalty: float = 0.1) -> None:
        if not (isinstance(penalty, Real) and 0 <= penalty < np.inf):
            raise ValueError(f"penalty must be a number, zero or more; got {penalty!r}.")
        self._penalty: float = float(penalty)
        self._unit: Array = np.empty(0, int)
        self.name = f"exact, after Koenker's fixed effects (penalty {penalty:g})"

    def for_units(self, unit: Array) -> "KoenkerBackend":
        """A copy for rows that belong to these units."""
        bound = copy.copy(self)
        bound._unit = unit
        return bound

    def fit(self, X: Array, y: Array, weights: Array) -> QuantileProcess:
        """Estimate the process from an (n, q) design, n outcomes and n positive weights."""
        if len(self._unit) != len(y):
            raise ValueError("KoenkerBackend needs units: write the formula as 'y ~ x | patient'.")
        effects = self.effects(X, y, weights)
        return solve(X, without_effects(y, effects, weights, self._unit), weights)

    def effects(self, X: Array, y: Array, weights: Array) -> Array:
        """See ``EstimatesEffects``."""
        return penalised_effects(X, y, weights, self._unit, self._penalty)


def penalised_effects(X: Array, y: Array, weights: Array, unit: Array, penalty: float) -> Array:
    """Solve the dual program, whose multipliers for the units are their effects."""
    from cce.backends.convex.pooled_lp import CVXPY_LOCK, cp

    weights, centred = weights / weights.mean(), y - median(y)
    Z, scale = working_coordinates(X, weights).design(X), robust_scale(centred)
    members = sparse.csc_array((np.ones(len(y)), unit, np.arange(len(y) + 1)))
    limit = penalty / 2 * np.bincount(unit, weights) / np.bincount(unit)
    bounds = [np.outer(weights, _LEVELS - side) / len(_LEVELS) for side in (1, 0)]
    with CVXPY_LOCK:
        scores = cp.Variable((len(y), len(_LEVELS)), bounds=bounds)
        by_row, shrinkage = cp.sum(scores, axis=1), cp.Variable(len(limit), bounds=[-limit, limit])
        balance = members @ by_row == shrinkage
        problem = cp.Problem(cp.Maximize(centred / scale @ by_row), [Z.T @ scores == 0, balance])
        try:
            problem.solve(solver="HIGHS")
        except (cp.SolverError, ValueError) as error:
            raise SolverError(f"HiGHS failed on Koenker's program: {error}") from None
    if problem.status != cp.OPTIMAL:
        raise SolverError(f"HiGHS left Koenker's program {problem.status}. Rescale the outcome.")
    return scale * np.asarray(balance.dual_value)
