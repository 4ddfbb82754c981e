"""Draws from a normal distribution with a formula's covariance. They need no new fit."""

import numpy as np

from cce.core.arrays import Array
from cce.core.roots import covariance_root

# They cost so little that this many are made for each draw that is asked for.
_TIMES = 5
_NO_VARIANCE = 1e-10


def normal_shifts(covariance: Array, asked: int, seed: int) -> Array:
    """(draws, m) in mirrored pairs."""
    root = covariance_root(covariance, _NO_VARIANCE)
    half = np.random.default_rng(seed).standard_normal((count_of(asked) // 2, len(root))) @ root
    return np.vstack([half, -half])


def count_of(asked: int) -> int:
    """How many are made."""
    return 2 * (_TIMES * asked // 2)
