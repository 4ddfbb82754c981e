"""Wald tests."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc, fdtrc

from cce.arrays import Array
from cce.exceptions import NotEstimableWarning, warn


@dataclass(frozen=True, repr=False)
class WaldTest:
    """The result of a Wald test.

    Attributes
    ----------
    hypothesis : str
    statistic : float
        The Wald statistic, on the chi-squared scale.
    df : int
        The number of restrictions.
    df_denominator : float
        The degrees of freedom of the covariance. The p-value comes from F on the two.
    p_value : float
    """

    hypothesis: str
    statistic: float
    df: int
    df_denominator: float
    p_value: float

    def __repr__(self) -> str:
        return (
            f"Wald test that {self.hypothesis}\n"
            f"statistic = {self.statistic:.2f} on {self.df} df, p = {self.p_value:.3g}"
        )


def restrictions(R: ArrayLike, r: ArrayLike, size: int) -> tuple[Array, Array]:
    """Check the user's ``R`` and ``r`` for a vector of ``size`` estimates."""
    matrix, values = np.atleast_2d(np.asarray(R, dtype=float)), np.asarray(r, dtype=float).ravel()
    if matrix.ndim != 2 or matrix.shape[1] != size or len(values) not in (1, len(matrix)):
        raise ValueError(
            f"R has shape {matrix.shape} and r has {len(values)} values. R needs {size} columns, "
            "one for each row of tidy(), and r one value or one for each row of R."
        )
    if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise ValueError("R and r must be finite.")
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    if not lengths.all() or np.linalg.matrix_rank(matrix / lengths) < len(matrix):
        raise ValueError("The rows of R are linearly dependent. Remove the redundant ones.")
    return matrix, values


def wald_test(
    hypothesis: str,
    R: Array,
    r: Array,
    estimate: Array,
    covariance: Array,
    df: Array,
    rank: float,
    rows: float,
) -> WaldTest:
    """Test ``R @ truth == r``.

    ``df`` holds each estimate's degrees of freedom, ``rank`` the covariance's, and ``rows`` the
    effective number of rows behind the tested terms in one fraction.
    """
    used = R.any(axis=0)
    R, estimate, covariance, df = R[:, used], estimate[used], covariance[used][:, used], df[used]
    count = len(R)
    middle = R @ covariance @ R.T
    reason = _obstacle(estimate, covariance, middle, rank)
    if reason:
        warn(f"No test that {hypothesis}: {reason}", NotEstimableWarning)
        return WaldTest(hypothesis, np.nan, count, np.nan, np.nan)
    deviation = np.sqrt(np.diag(middle))
    distance = (R @ estimate - r) / deviation
    statistic = float(distance @ np.linalg.solve(middle / np.outer(deviation, deviation), distance))
    # Hotelling's correction, for a covariance built from few clusters or draws.
    left = rank - count + 1
    shrunk = statistic * (left / rank if np.isfinite(rank) else 1.0)
    noise = float(np.mean(1 / df))
    each = 1 / noise if noise > 0 else np.inf
    # The noise in several variances partly cancels, as far as there are rows to tell them apart.
    denominator = min(max(each, min(count * each, rows)), left)
    if np.isinf(denominator):
        p_value = chdtrc(count, shrunk)
    else:
        p_value = fdtrc(count, denominator, shrunk / count)
    return WaldTest(hypothesis, statistic, count, denominator, float(p_value))


def _obstacle(estimate: Array, covariance: Array, middle: Array, rank: float) -> str | None:
    if np.isnan(estimate).any() or np.isnan(covariance).any():
        return "it needs a fraction or a standard error that is not estimable. Use another grid."
    if len(middle) > rank:
        return (
            f"{len(middle)} restrictions need more than {rank + 1:.0f} clusters or draws. "
            "Use fewer fractions, or more draws."
        )
    variances = np.diag(middle)
    if (np.diag(covariance) <= 0).any() or (variances <= 0).any():
        return "a standard error is zero, as on tied outcomes. Use wider fractions."
    if np.linalg.eigvalsh(middle / np.sqrt(np.outer(variances, variances)))[0] < 1e-10:
        return "the covariance of the restrictions is singular. Use wider fractions."
    return None
