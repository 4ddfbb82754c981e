"""Wald tests."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import null_space
from scipy.special import chdtrc, fdtrc

from cce.core.arrays import LONG_ROUNDING, ROUNDING, USERS_ROUNDING, Array
from cce.core.options import quoted
from cce.exceptions import NotEstimableWarning, warn
from cce.inference.intervals.degrees import MOST_DEGREES
from cce.inference.intervals.percentiles import one_sided_variance
from cce.inference.intervals.pooling import pooled_df
from cce.runtime.version import Versioned

# An eigenvalue of a correlation matrix below this is zero but for rounding.
_SINGULAR = 1e-10


class Cells(NamedTuple):
    """Some cells of a table, in a row. If pooled, the covariance and df are within imputations."""

    names: list[str]
    estimate: Array
    covariance: Array
    df: Array
    max_df: float  # see ``Spread``
    between: Array | None = None  # a row for each imputation: see ``pooling.deviations``
    shifts: Array | None = None  # a row for each draw: how far it lies from the estimate


@dataclass(frozen=True, repr=False)
class WaldTest(Versioned):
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
    f_statistic : float
        The value that is referred to F: ``statistic / df``, less any allowance for few clusters or
        draws, and for lopsided draws.
    note : str
        What was left out of the test, and any reason not to trust it.
    p_value : float
    """

    hypothesis: str
    statistic: float
    df: int
    df_denominator: float
    p_value: float
    f_statistic: float
    note: str = ""

    def __repr__(self) -> str:
        if np.isnan(self.p_value):
            result = "not estimable"
        elif np.isinf(self.df_denominator):
            result = f"chi-squared = {self.statistic:.2f} on {self.df} df, p = {self.p_value:.3g}"
        else:
            result = (
                f"F = {self.f_statistic:.2f} on {self.df} and {self.df_denominator:.1f} df, "
                f"p = {self.p_value:.3g} (Wald statistic {self.statistic:.2f})"
            )
        return "\n".join(filter(None, [f"Wald test that {self.hypothesis}", result, self.note]))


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


def wald_test(hypothesis: str, R: Array, r: Array, cells: Cells) -> WaldTest:
    """Test ``R @ truth == r``, or warn that this cannot be done."""
    return with_warning(quiet_test(hypothesis, R, r, cells))


def with_warning(test: WaldTest) -> WaldTest:
    """The test, after a warning if it was refused."""
    if np.isnan(test.p_value):
        warn(test.note, NotEstimableWarning)
    return test


def quiet_test(hypothesis: str, R: Array, r: Array, cells: Cells) -> WaldTest:
    """A test that cannot be done has no p-value, and the reason as its note."""

    def refused(reason: str) -> WaldTest:
        note = f"No test that {hypothesis}: {reason}"
        return WaldTest(hypothesis, np.nan, len(R), np.nan, np.nan, np.nan, note)

    used, max_df = np.asarray(R.any(axis=0)), cells.max_df
    cells = _without_zeros_within(cells, used)
    variances = np.diag(cells.covariance)
    if np.isnan(cells.estimate[used]).any() or np.isnan(variances[used]).any():
        return refused(
            "it needs a fraction or a standard error that is not estimable. Use another grid."
        )
    # A cell whose standard error is zero is a known constant.
    fixed, free = used & (variances <= 0), used & (variances > 0)
    if not free.any():
        return refused("the standard errors are zero, as on tied outcomes. Use wider fractions.")
    lengths = np.linalg.norm(R, axis=1)
    matrix = R[:, free] / lengths[:, None]
    distance = (R[:, used] @ cells.estimate[used] - r) / lengths
    of_constants = null_space(matrix.T).T if fixed.any() else np.empty((0, len(R)))
    notes = []
    if fixed.any():
        names = quoted(np.array(cells.names)[fixed])
        notes.append(f"Taken as known, as the standard error is zero: {names}.")
    rounding = USERS_ROUNDING * np.abs(cells.estimate[fixed]).max(initial=0.0)
    rounding += LONG_ROUNDING * np.abs(distance).max()
    if np.linalg.norm(of_constants @ distance) > rounding:
        note = f"{notes[0]} Those alone contradict the hypothesis."
        return WaldTest(hypothesis, np.inf, len(R), np.inf, 0.0, np.inf, note)
    if (wanted := len(R) - len(of_constants)) > max_df:
        return refused(
            f"{wanted} restrictions need more than {max_df + 1:.0f} clusters or draws. "
            "Use fewer fractions, or more draws."
        )
    covariance = cells.covariance[free][:, free]
    whiten = _whitening(matrix, covariance)
    if (count := len(whiten)) == 0:
        return refused("the restrictions have no variance. Use wider fractions.")
    matrix, distance = whiten @ matrix, whiten @ distance
    statistic = float(distance @ distance)
    # Hotelling's correction, for a covariance built from few clusters or draws.
    left = max_df - count + 1
    allowance = left / max_df if np.isfinite(max_df) else 1.0
    # The noise in several variances partly cancels. The cube root was chosen by simulation.
    noise = float(np.mean(1 / cells.df[free]))
    references = [(allowance, min(count ** (1 / 3) / noise if noise > 0 else np.inf, left))]
    if cells.shifts is not None and statistic > 0:
        # Few rows make the draws lopsided too, so the test allows for one or the other, not both.
        kept_share = _on_the_nulls_side(matrix, distance, covariance, cells.shifts[:, free])
        references.append((allowance * kept_share, left))
    if cells.between is not None:
        # A few imputations show only the mean increase in variance.
        increase = float(np.square(cells.between[:, free] @ matrix.T).sum()) / count
        statistic, share = statistic / (1 + increase), increase / (1 + increase)
        references = [(a, pooled_df(df, share, len(cells.between), count)) for a, df in references]
    p, ratio, denominator = max(_referred(statistic / count * a, count, df) for a, df in references)
    if count < wanted:
        notes.append(f"Left out, as their covariance is singular: {wanted - count} df.")
    return WaldTest(hypothesis, statistic, count, denominator, p, ratio, " ".join(notes))


def _referred(ratio: float, count: int, df: float) -> tuple[float, float, float]:
    """The p-value of F on these degrees of freedom; and F and the denominator's again."""
    p = chdtrc(count, ratio * count) if np.isinf(df) else fdtrc(count, df, ratio)
    return float(p), ratio, float(df)


def _on_the_nulls_side(matrix: Array, distance: Array, covariance: Array, shifts: Array) -> float:
    """The share of Wald's statistic that is left once lopsided draws are allowed for.

    At a kink or in a long tail, the draws spread farther on one side. Each cell takes their
    variance on the side where the hypothesis lies, if that is larger. The restrictions are
    uncorrelated, with unit variance.
    """
    to_null = -covariance @ matrix.T @ distance
    that_way = one_sided_variance(np.nan_to_num(shifts) * np.sign(to_null))
    added = np.maximum(that_way - np.diag(covariance), 0)
    widened = np.eye(len(matrix)) + (matrix * added) @ matrix.T
    return float(distance @ np.linalg.solve(widened, distance) / (distance @ distance))


def _without_zeros_within(cells: Cells, used: Array) -> Cells:
    """A cell that varies only between imputations takes that variance, and its df, as its own."""
    if cells.between is None:
        return cells
    is_zero = np.diag(cells.covariance) == 0
    moved = cells.between * is_zero
    return cells._replace(
        covariance=cells.covariance + moved.T @ moved,
        df=np.where(is_zero, pooled_df(MOST_DEGREES, 1.0, len(moved)), cells.df),
        between=None if is_zero[used].all() else cells.between - moved,
    )


def _whitening(matrix: Array, of_cells: Array) -> Array:
    """A row for each combination of the restrictions that varies, scaled to a variance of one."""
    covariance = matrix @ of_cells @ matrix.T
    # Cells that move together leave only rounding error in their difference.
    varies = np.diag(covariance) > ROUNDING * np.square(matrix) @ np.diag(of_cells)
    scale = np.where(varies, np.diag(covariance), np.inf) ** -0.5
    values, vectors = np.linalg.eigh(covariance * np.outer(scale, scale))
    varies = values > _SINGULAR
    return (vectors[:, varies] / np.sqrt(values[varies])).T * scale
