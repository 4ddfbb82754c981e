"""A rough plane for a solver to start from."""

import numpy as np

from cce.arrays import Array


def rough_plane(Z: Array, y: Array, weights: Array, level: float) -> Array:
    """A few rounds of reweighted least squares on a subsample. Only speed depends on the result."""
    n, q = Z.shape
    stride = max(int(n / (n ** (2 / 3) + 40 * q)), 1)
    columns = np.ascontiguousarray(Z[::stride].T)
    y, weights = np.clip(y[::stride], -100, 100), weights[::stride]
    pull = (2 * level - 1) * (columns @ weights)
    plane = np.zeros(q)
    for _ in range(10 if n > 500 else 2):
        distance = np.abs(y - plane @ columns)
        scaled = columns * (weights / (distance + 0.02 * distance.mean() + 1e-6))
        gram = scaled @ columns.T
        ridge = 1e-6 * np.trace(gram) / q + 1e-300
        plane = np.linalg.solve(gram + ridge * np.eye(q), scaled @ y + pull)
    return plane
