"""Draws from a normal distribution with a formula's covariance. They need no new fit."""

import numpy as np

from cce.core.arrays import Array

# They cost so little that this many are made for each draw that is asked for.
_TIMES = 5


def normal_shifts(covariance: Array, asked: int, seed: int) -> Array:
    """(draws, m) in mirrored pairs. The root is symmetric, and so moves smoothly with the data."""
    deviation = np.sqrt(np.maximum(np.diag(covariance), 0))
    # A cell that is fixed but for rounding has an arbitrary correlation, and must not spread it.
    scale = np.where(deviation > 1e-9 * deviation.max(), deviation, np.inf)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    root = (vectors * np.sqrt(np.where(values > 1e-10, values, 0))) @ vectors.T
    half = np.random.default_rng(seed).standard_normal((count_of(asked) // 2, len(root))) @ root
    return np.vstack([half, -half]) * deviation


def count_of(asked: int) -> int:
    """How many are made."""
    return 2 * (_TIMES * asked // 2)
