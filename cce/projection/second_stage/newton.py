"""Newton's method, for the logistic and Poisson regressions of many outcomes at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from cce.core.arrays import ROUNDING, Array, sum_over_rows

_MOST_PASSES = 60
# A penalized regression ends at this Newton decrement: a step's squared length in SEs.
_DECREMENT = 0.01

# From the places of some of the outcomes and their (m, w) coefficients, to their convex losses, the
# scores (minus the gradients) and the information matrices.
Pass = Callable[[Array, Array], tuple[Array, Array, Array]]


class Solution(NamedTuple):
    """For m outcomes."""

    coefficients: Array  # (m, w) short of the last step
    steps: Array  # (m, w) that step
    inverses: Array  # (m, w, w) of the information
    has_converged: Array  # (m,)


def newton(one_pass: Pass, start: Array, is_short: Callable[[Array, Array], Array]) -> Solution:
    """A step is halved until it helps. An outcome is done when ``is_short(steps, scores)``."""
    found, steps, (m, w) = start.copy(), np.zeros(start.shape), start.shape
    inverses, least, active = np.zeros((m, w, w)), np.full(m, np.inf), np.arange(m)
    for _ in range(_MOST_PASSES):
        if not len(active):
            break
        loss, scores, information = one_pass(active, found[active])
        is_better = loss - ROUNDING * np.abs(loss) <= least[active]
        is_better &= np.isfinite(information).all(axis=(1, 2))
        is_better[is_better] = np.linalg.slogdet(information[is_better])[0] > 0
        worse, better = active[~is_better], active[is_better]
        steps[worse] /= 2
        found[worse] -= steps[worse]
        least[better], inverses[better] = loss[is_better], np.linalg.inv(information[is_better])
        steps[better] = np.einsum("jkl,jl->jk", inverses[better], scores[is_better])
        is_done = is_better & is_short(steps[active], scores)
        found[active[is_better & ~is_done]] += steps[active[is_better & ~is_done]]
        active = active[~is_done]
    return Solution(found, steps, inverses, ~np.isin(np.arange(m), active))


def decrement_under(bound: float) -> Callable[[Array, Array], Array]:
    """An ``is_short``."""
    return lambda steps, scores: np.abs((steps * scores).sum(axis=1)) <= bound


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


def penalized(
    family: Family, B: Array, y: Array, weights: Array, ridge: Array, start: Array
) -> Array:
    """The b that maximize the log likelihood less b' ridge b / 2. B is nearly orthonormal."""
    single = B.astype(np.float32)  # the information only steers, so this will do for it

    def one_pass(_: Array, own: Array) -> tuple[Array, Array, Array]:
        def gram(rows: slice) -> Array:
            scaled = single[rows] * roots[rows, None]
            return scaled.T @ scaled

        b = own[0]
        with np.errstate(over="ignore", invalid="ignore"):
            mean = family.mean(predictor := B @ b)
            roots = np.sqrt(weights * np.maximum(family.variance(mean), ROUNDING), dtype=np.float32)
            loss = weights @ (family.cumulant(predictor) - y * predictor) + b @ ridge @ b / 2
            score = (weights * (y - mean)) @ B - ridge @ b
        if not np.isfinite([loss, roots.max()]).all():
            return np.array([np.nan]), 0 * own, ridge[None]
        return loss[None], score[None], sum_over_rows(gram, len(B), len(b) // 4)[None] + ridge

    found = newton(one_pass, start[None], decrement_under(_DECREMENT))
    return found.coefficients[0] + found.steps[0] * found.has_converged[0]
