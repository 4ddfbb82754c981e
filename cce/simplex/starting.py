"""A rough plane for a solver to start from. Only speed depends on it."""

import numpy as np

from cce.core.arrays import Array

# From this many cells, a pass over all rows costs less than the pivots that it saves.
_POLISH_FROM = 300_000


def rough_plane(Z: Array, y: Array, weights: Array, level: float) -> Array:
    """A few rounds of reweighted least squares on a subsample, then Newton steps on all rows."""
    n, q = Z.shape
    stride = max(int(n / (n ** (2 / 3) + 40 * q)), 1)
    columns = np.ascontiguousarray(Z[::stride].T)
    outcome, shares = np.clip(y[::stride], -100, 100), weights[::stride]
    pull = (2 * level - 1) * (columns @ shares)
    plane = np.zeros(q)
    for _ in range(10 if n > 500 else 2):
        distance = np.abs(outcome - plane @ columns)
        scaled = columns * (shares / (distance + 0.02 * distance.mean() + 1e-6))
        plane = _solve(scaled @ columns.T, scaled @ outcome + pull)
    return _polished(Z, y, weights, level, plane) if n * q >= _POLISH_FROM else plane


def _polished(Z: Array, y: Array, weights: Array, level: float, plane: Array) -> Array:
    """Newton steps on the check loss, for as long as they lower it."""
    residual = y - Z @ plane
    distance = np.abs(residual)
    width = np.quantile(distance[::8], 0.1) + 1e-6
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
    ridge = 1e-6 * np.trace(gram) / len(gram) + 1e-300
    return np.linalg.solve(gram + ridge * np.eye(len(gram)), target)
