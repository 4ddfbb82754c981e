"""A rough plane for a solver to start from. Only speed depends on it."""

import numpy as np

from cce.core.arrays import TINY, Array

# From this many cells, a pass over about so many rows costs less than the pivots that it saves.
# A larger sample gives one row in so many.
_POLISH_FROM, _POLISHED_ROWS, _POLISHED_PART = 300_000, 25_000, 16
_GOLDEN = 0.61803398875
# The subsample has n^(2/3) rows and this many more for each term. Its outcomes are clipped here.
_ROWS_PER_TERM, _CLIP = 40, 100
# Rounds of reweighting: a small problem needs few, since its pivots are cheap.
_ROUNDS, _FEW_ROUNDS, _SMALL = 10, 2, 500
# Weights stay finite: a residual counts as at least this share of the mean one, plus a trifle.
_SMOOTHING, _TRIFLE = 0.02, 1e-6


def rough_plane(Z: Array, y: Array, weights: Array, level: float) -> Array:
    """A few rounds of reweighted least squares on a subsample, then Newton steps on more rows."""
    n, q = Z.shape
    few = _spread_out(n, int(n ** (2 / 3)) + _ROWS_PER_TERM * q)
    columns = np.ascontiguousarray(Z[few].T)
    outcome, shares = np.clip(y[few], -_CLIP, _CLIP), weights[few]
    tilt = (2 * level - 1) * (columns @ shares)
    plane = np.zeros(q)
    for _ in range(_ROUNDS if n > _SMALL else _FEW_ROUNDS):
        distance = np.abs(outcome - plane @ columns)
        scaled = columns * (shares / (distance + _SMOOTHING * distance.mean() + _TRIFLE))
        plane = _solve(scaled @ columns.T, scaled @ outcome + tilt)
    if n * q < _POLISH_FROM:
        return plane
    some = _spread_out(n, max(_POLISHED_ROWS, n // _POLISHED_PART))
    return _polished(Z.T[:, some].T, y[some], weights[some], level, plane)


def _spread_out(rows: int, count: int) -> Array | slice:
    """One row from each of so many stretches. A fixed stride could meet the period of a panel."""
    if rows < 2 * count:
        return slice(None)
    numbers = np.arange(count)
    return ((numbers + numbers * _GOLDEN % 1) * (rows / count)).astype(np.intp)


def _polished(Z: Array, y: Array, weights: Array, level: float, plane: Array) -> Array:
    """Newton steps on the check loss, for as long as they lower it."""
    residual = y - Z @ plane
    distance = np.abs(residual)
    width = np.quantile(distance[::8], 0.1) + _TRIFLE
    near = np.flatnonzero(distance < width)
    rows = Z[near]
    hessian = (rows.T * weights[near]) @ rows / (2 * width)
    best, least = plane, np.inf
    for _ in range(4):
        scores = weights * (level - (residual < 0))
        if not (loss := scores @ residual) < least:
            break
        best, least = plane, loss
        plane = plane + _solve(hessian, scores @ Z)
        residual = y - Z @ plane
    return best


def _solve(gram: Array, target: Array) -> Array:
    ridge = _TRIFLE * np.trace(gram) / len(gram) + TINY
    return np.linalg.solve(gram + ridge * np.eye(len(gram)), target)
