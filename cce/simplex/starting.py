"""A rough regression quantile, as a plane for a solver to start from.

Only the solver's speed depends on this plane. Z is the (n, q) design, with n rows and q terms.
"""

import numpy as np

from cce.core.arrays import TINY, Array

# Once Z has this many entries, Newton steps cost less than the pivots that they save.
_POLISH_FROM = 300_000
# The Newton steps use about this many rows.
_POLISHED_ROWS = 25_000
# They use one row in this many instead, if that gives more rows.
_POLISHED_PART = 16
# Multiples of the golden ratio have fractional parts that spread evenly, with no period.
_GOLDEN = 0.61803398875
# The subsample for least squares has n^(2/3) rows, and this many more for each term.
_ROWS_PER_TERM = 40
# The subsample's outcomes are clipped at plus and minus this.
_CLIP = 100
# Least squares is reweighted this many times.
_ROUNDS = 10
# A small problem needs only this many rounds, since its pivots are cheap.
_FEW_ROUNDS = 2
# A problem is small if it has at most this many rows.
_SMALL = 500
# Each absolute residual is raised by this share of their mean, so that the weights stay finite.
_SMOOTHING = 0.02
# This small amount keeps a divisor above zero. It is also the relative size of a ridge.
_TRIFLE = 1e-6


def rough_plane(Z: Array, y: Array, weights: Array, level: float) -> Array:
    """Return (q,) coefficients that are near the regression quantile at this level.

    They come from a few rounds of reweighted least squares on a subsample. In a large problem,
    Newton steps on more rows follow.
    """
    n, q = Z.shape
    subsample = _spread_out(n, int(n ** (2 / 3)) + _ROWS_PER_TERM * q)
    columns = np.ascontiguousarray(Z[subsample].T)
    outcome, shares = np.clip(y[subsample], -_CLIP, _CLIP), weights[subsample]
    tilt = (2 * level - 1) * (columns @ shares)
    plane = np.zeros(q)
    for _ in range(_ROUNDS if n > _SMALL else _FEW_ROUNDS):
        distance = np.abs(outcome - plane @ columns)
        scaled = columns * (shares / (distance + _SMOOTHING * distance.mean() + _TRIFLE))
        plane = _solve_with_ridge(scaled @ columns.T, scaled @ outcome + tilt)
    if n * q < _POLISH_FROM:
        return plane
    larger_subsample = _spread_out(n, max(_POLISHED_ROWS, n // _POLISHED_PART))
    return _polished(
        Z.T[:, larger_subsample].T, y[larger_subsample], weights[larger_subsample], level, plane
    )


def _spread_out(rows: int, count: int) -> Array | slice:
    """Return an index that picks one row from each of ``count`` equal stretches of the rows.

    The place within each stretch varies, since a fixed stride could meet the period of a panel.
    With fewer than twice ``count`` rows, all are picked.
    """
    if rows < 2 * count:
        return slice(None)
    numbers = np.arange(count)
    return ((numbers + numbers * _GOLDEN % 1) * (rows / count)).astype(np.intp)


def _polished(Z: Array, y: Array, weights: Array, level: float, plane: Array) -> Array:
    """Return the plane after Newton steps on the check loss, taken for as long as they lower it."""
    residual = y - Z @ plane
    distance = np.abs(residual)
    width = np.quantile(distance[::8], 0.1) + _TRIFLE
    near = np.flatnonzero(distance < width)
    rows = Z[near]
    hessian = (rows.T * weights[near]) @ rows / (2 * width)
    best, least_loss = plane, np.inf
    for _ in range(4):
        scores = weights * (level - (residual < 0))
        if not (loss := scores @ residual) < least_loss:
            break
        best, least_loss = plane, loss
        plane = plane + _solve_with_ridge(hessian, scores @ Z)
        residual = y - Z @ plane
    return best


def _solve_with_ridge(gram: Array, target: Array) -> Array:
    """Solve ``gram @ b = target``, with a tiny ridge added in case ``gram`` is singular."""
    ridge = _TRIFLE * np.trace(gram) / len(gram) + TINY
    return np.linalg.solve(gram + ridge * np.eye(len(gram)), target)
