"""Newton's method for the logistic and Poisson regressions that the projection uses."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from cce.core.arrays import ROUNDING, Array, sum_over_rows

# No row's linear predictor moves by more than the first in one step, nor in more than so many.
_LONGEST_STEP, _MOST_STEPS = 4.0, 30


class Family(NamedTuple):
    """With its canonical link."""

    mean: Callable[[Array], Array]  # of the linear predictor
    variance: Callable[[Array], Array]  # of the mean


LOGISTIC = Family(expit, lambda mean: mean * (1 - mean))
POISSON = Family(np.exp, lambda mean: mean)


def newton(
    family: Family, B: Array, y: Array, weights: Array, ridge: Array, start: Array, last_step: float
) -> Array:
    """The b that maximize the log likelihood less b' ridge b / 2, on a nearly orthonormal (n, m) B.

    It ends after a step that moves no row's linear predictor by as much as ``last_step``.
    """

    def of_block(rows: slice) -> Array:
        mean = family.mean(B[rows] @ found)
        root = np.sqrt(weights[rows] * np.maximum(family.variance(mean), ROUNDING))
        scaled = B[rows] * root[:, None]
        return np.vstack([scaled.T @ scaled, weights[rows] * (y[rows] - mean) @ B[rows]])

    found = start
    for _ in range(_MOST_STEPS):
        sums = sum_over_rows(of_block, *B.shape)
        step = np.linalg.solve(sums[:-1] + ridge, sums[-1] - ridge @ found)
        length = np.abs(B @ step).max()
        found = found + step * _LONGEST_STEP / max(length, _LONGEST_STEP)
        if length < last_step:
            break
    return found
