"""Newton's method for the logistic and Poisson regressions that the projection uses."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from cce.core.arrays import ROUNDING, Array, sum_over_rows

# It ends after a step whose Newton decrement, the squared length in standard errors, is under the
# first; or else after so many steps.
_DECREMENT, _MOST_STEPS = 0.01, 50


class Family(NamedTuple):
    """With its canonical link."""

    cumulant: Callable[[Array], Array]  # of the linear predictor
    mean: Callable[[Array], Array]  # its derivative
    variance: Callable[[Array], Array]  # of the mean


def _softplus(odds: Array) -> Array:
    return np.maximum(odds, 0) + np.log1p(np.exp(-np.abs(odds)))


def _binomial_variance(mean: Array) -> Array:
    return mean * (1 - mean)


LOGISTIC = Family(_softplus, expit, _binomial_variance)
POISSON = Family(np.exp, np.exp, np.positive)


def newton(family: Family, B: Array, y: Array, weights: Array, ridge: Array, start: Array) -> Array:
    """The b that maximize the log likelihood less b' ridge b / 2, on a nearly orthonormal (n, m) B.

    A step is halved until it helps.
    """

    def loss(b: Array, predictor: Array) -> float:
        with np.errstate(over="ignore"):
            return float(weights @ (family.cumulant(predictor) - y * predictor) + b @ ridge @ b / 2)

    def gram(rows: slice) -> Array:
        scaled = single[rows] * roots[rows, None]
        return scaled.T @ scaled

    # The information only steers, so single precision will do for it.
    found, predictor, single = start, B @ start, B.astype(np.float32)
    least = loss(found, predictor)
    for _ in range(_MOST_STEPS):
        mean = family.mean(predictor)
        roots = np.sqrt(weights * np.maximum(family.variance(mean), ROUNDING), dtype=np.float32)
        information = sum_over_rows(gram, len(B), B.shape[1] // 4) + ridge
        gradient = (weights * (y - mean)) @ B - ridge @ found
        step = np.linalg.solve(information, gradient)
        if step @ gradient < _DECREMENT:
            return found + step
        change = B @ step
        for length in 0.5 ** np.arange(_MOST_STEPS):
            if (own := loss(found + length * step, predictor + length * change)) < least:
                found, predictor, least = found + length * step, predictor + length * change, own
                break
    return found
