"""Wald tests of linear restrictions, ``R @ truth == r``, on the cells of a table.

A *cell* is one estimate, such as a term's coefficient in one fraction. Each row of R is a
*restriction*. The statistic is referred to F, with allowances for few clusters or draws, for
lopsided draws and for imputation. "df" stands for degrees of freedom. docs/inference.md gives the
rules, under "Tests and simultaneous intervals".
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import null_space
from scipy.special import chdtrc, fdtrc, stdtrit

from cce.core.arrays import LONG_ROUNDING, ROUNDING, USERS_ROUNDING, Array
from cce.core.options import quoted, short
from cce.exceptions import NotEstimableWarning, warn
from cce.inference.intervals.degrees import MOST_DEGREES
from cce.inference.intervals.percentiles import one_sided_variance
from cce.inference.intervals.pooling import pooled_df
from cce.runtime.version import Versioned

# An eigenvalue of a correlation matrix below this is zero but for rounding.
_SINGULAR = 1e-10


class Cells(NamedTuple):
    """Some cells of a table as one vector, with all that a test of them needs.

    If the cells are pooled over imputations, ``covariance`` and ``df`` are those within
    imputations.
    """

    names: list[str]
    estimate: Array
    covariance: Array
    df: Array
    max_df: float  # the number of clusters or draws less one, or infinity: see ``Spread``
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
    estimate, std_error, conf_low, conf_high : float
        For one restriction: its left side less its right, with the 95% interval that the test does
        not reject. A test of two fractions gives the higher less the lower. With several
        restrictions, they are NaN.
    """

    hypothesis: str
    statistic: float
    df: int
    df_denominator: float
    p_value: float
    f_statistic: float
    note: str = ""
    estimate: float = np.nan
    std_error: float = np.nan
    conf_low: float = np.nan
    conf_high: float = np.nan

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
        if np.isfinite(self.estimate):
            numbers = map(short, (self.estimate, self.std_error, self.conf_low, self.conf_high))
            result += "\nEstimate {} (SE {}), 95% CI {} to {}".format(*numbers)
        return "\n".join(filter(None, [f"Wald test that {self.hypothesis}", result, self.note]))


def restrictions(R: ArrayLike, r: ArrayLike, size: int) -> tuple[Array, Array]:
    """Check the user's ``R`` and ``r`` against ``size`` estimates, and return them as arrays."""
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
    """Warn if a test could not be done, and return the test either way."""
    if np.isnan(test.p_value):
        warn(test.note, NotEstimableWarning)
    return test


def quiet_test(hypothesis: str, R: Array, r: Array, cells: Cells) -> WaldTest:
    """Test ``R @ truth == r``, and raise no warning.

    A test that cannot be done has NaN as its p-value, and the reason as its note.
    """

    def refused(reason: str) -> WaldTest:
        note = f"No test that {hypothesis}: {reason}"
        return WaldTest(hypothesis, np.nan, len(R), np.nan, np.nan, np.nan, note)

    used = np.asarray(R.any(axis=0))
    max_df = cells.max_df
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
    # These combinations of the restrictions involve known constants alone.
    on_constants = null_space(matrix.T).T if fixed.any() else np.empty((0, len(R)))
    notes = []
    if fixed.any():
        names = quoted(np.array(cells.names)[fixed])
        notes.append(f"Taken as known, as the standard error is zero: {names}.")
    rounding = USERS_ROUNDING * np.abs(cells.estimate[fixed]).max(initial=0.0)
    rounding += LONG_ROUNDING * np.abs(distance).max()
    if np.linalg.norm(on_constants @ distance) > rounding:
        note = f"{notes[0]} Those alone contradict the hypothesis."
        return WaldTest(hypothesis, np.inf, len(R), np.inf, 0.0, np.inf, note)
    if (wanted := len(R) - len(on_constants)) > max_df:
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
    # Hotelling's correction allows for a covariance that is built from few clusters or draws.
    hotelling_df = max_df - count + 1
    hotelling_factor = hotelling_df / max_df if np.isfinite(max_df) else 1.0
    # The noise in several variances partly cancels. The cube root was chosen by simulation.
    inverse_df = float(np.mean(1 / cells.df[free]))
    # A reference is a factor on F, and the denominator's df. The largest p-value among them counts.
    references = [
        (
            hotelling_factor,
            min(count ** (1 / 3) / inverse_df if inverse_df > 0 else np.inf, hotelling_df),
        )
    ]
    if cells.shifts is not None and statistic > 0:
        # Few rows make the draws lopsided too, so the test allows for one or the other, not both.
        kept_share = _share_left_by_lopsided_draws(
            matrix, distance, covariance, cells.shifts[:, free]
        )
        references.append((hotelling_factor * kept_share, hotelling_df))
    increase = 0.0
    if cells.between is not None:
        # A few imputations show only the mean increase in variance.
        increase = float(np.square(cells.between[:, free] @ matrix.T).sum()) / count
        statistic = statistic / (1 + increase)
        share = increase / (1 + increase)
        references = [
            (factor, pooled_df(df, share, len(cells.between), count)) for factor, df in references
        ]
    p, f_statistic, denominator = max(
        _f_test(statistic / count * factor, count, df) for factor, df in references
    )
    if count < wanted:
        notes.append(f"Left out, as their covariance is singular: {wanted - count} df.")
    test = WaldTest(hypothesis, statistic, count, denominator, p, f_statistic, " ".join(notes))
    if len(R) > 1:
        return test
    estimate = (R[:, used] @ cells.estimate[used] - r).item()
    se = float(lengths[0] / abs(whiten[0, 0]) * np.sqrt(1 + increase))
    # The interval is widened by any allowance that the test's F has.
    widening = np.sqrt(statistic / f_statistic) if f_statistic > 0 else 1.0
    reach = float(stdtrit(min(denominator, MOST_DEGREES), 0.975) * se * widening)
    low, high = estimate - reach, estimate + reach
    return replace(test, estimate=estimate, std_error=se, conf_low=low, conf_high=high)


def _f_test(f_statistic: float, count: int, df: float) -> tuple[float, float, float]:
    """Refer an F statistic to ``count`` and ``df`` degrees of freedom.

    Return the p-value, the statistic and ``df``. The p-value is first, so that ``max`` picks the
    most cautious of several tests.
    """
    p = chdtrc(count, f_statistic * count) if np.isinf(df) else fdtrc(count, df, f_statistic)
    return float(p), f_statistic, float(df)


def _share_left_by_lopsided_draws(
    matrix: Array, distance: Array, covariance: Array, shifts: Array
) -> float:
    """Return the share of Wald's statistic that is left once lopsided draws are allowed for.

    At a kink or in a long tail, the draws spread farther on one side. Each cell takes their
    variance on the side where the hypothesis lies, if that is larger. The restrictions in
    ``matrix`` must be uncorrelated, with unit variance. ``distance`` is how far the estimates miss
    them.
    """
    to_null = -covariance @ matrix.T @ distance
    null_side_variance = one_sided_variance(np.nan_to_num(shifts) * np.sign(to_null))
    added = np.maximum(null_side_variance - np.diag(covariance), 0)
    widened = np.eye(len(matrix)) + (matrix * added) @ matrix.T
    return float(distance @ np.linalg.solve(widened, distance) / (distance @ distance))


def _without_zeros_within(cells: Cells, used: Array) -> Cells:
    """Return the cells, with a variance for any cell that varies only between imputations.

    Such a cell takes the variance between imputations, and its df, as if they were within. ``used``
    marks the cells that the test involves.
    """
    if cells.between is None:
        return cells
    is_zero = np.diag(cells.covariance) == 0
    moved = cells.between * is_zero
    return cells._replace(
        covariance=cells.covariance + moved.T @ moved,
        df=np.where(is_zero, pooled_df(MOST_DEGREES, 1.0, len(moved)), cells.df),
        between=None if is_zero[used].all() else cells.between - moved,
    )


def _whitening(matrix: Array, cell_covariance: Array) -> Array:
    """Return the matrix that makes the restrictions uncorrelated, with a variance of one.

    It has a row for each combination of the restrictions that varies.
    """
    covariance = matrix @ cell_covariance @ matrix.T
    # Cells that move together leave only rounding error in their difference.
    varies = np.diag(covariance) > ROUNDING * np.square(matrix) @ np.diag(cell_covariance)
    scale = np.where(varies, np.diag(covariance), np.inf) ** -0.5
    values, vectors = np.linalg.eigh(covariance * np.outer(scale, scale))
    varies = values > _SINGULAR
    return (vectors[:, varies] / np.sqrt(values[varies])).T * scale
