"""Koenker's (2004) penalised fixed effects, as a sparse program. Importing this loads cvxpy."""

import numpy as np
from scipy import sparse

from cce.backends.convex.pooled_lp import CVXPY_LOCK, cp
from cce.core.arrays import Array, median
from cce.core.coordinates import robust_scale, working_coordinates
from cce.exceptions import SolverError

_LEVELS = np.array([0.25, 0.5, 0.75])


def penalised_effects(X: Array, y: Array, weights: Array, unit: Array, penalty: float) -> Array:
    """Solve the dual program, whose multipliers for the units are their effects."""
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
