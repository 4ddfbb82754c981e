"""Estimates with their standard errors, and the t statistics and intervals that follow."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.special import ndtr, stdtr, stdtrit

from cce.core.arrays import LARGEST_WHOLE, Array, blocks
from cce.core.note import Note
from cce.core.options import confidence_level

# With this many normal draws, a simultaneous interval's level is right to about 0.1 points.
_SIMULATIONS = 50_000


@dataclass(frozen=True, eq=False)
class Estimates:
    """Estimates with standard errors and degrees of freedom, which give t intervals and tests.

    The three arrays have one shape. Limits are clipped to ``bounds``. Where a standard error is
    zero, the statistic, the p-value and the limits are NaN.
    """

    estimate: Array
    se: Array
    df: Array
    bounds: tuple[float, float] = field(default=(-np.inf, np.inf), kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "df", np.where(self.se > 0, self.df, np.nan))

    @classmethod
    def without_errors(cls, estimate: Array) -> "Estimates":
        """Return estimates whose standard errors and degrees of freedom are all NaN."""
        return Estimates(estimate, *np.full((2, *estimate.shape), np.nan))

    @property
    def marks(self) -> Array:
        """The word that a table shows in place of each cell's standard error, or "" for none."""
        return np.full(self.estimate.shape, "")

    @property
    def statistic(self) -> Array:
        """The t statistic: each estimate over its standard error."""
        return self.estimate / self._usable_se

    @property
    def p_value(self) -> Array:
        """The two-sided p-value for the hypothesis that the true value is zero."""
        return 2 * stdtr(self._finite_df, -np.abs(self.statistic))

    def interval(self, level: float) -> tuple[Array, Array]:
        """Return the lower and upper limits at a confidence level."""
        return self.limits((1 + confidence_level(level)) / 2)

    def limits(self, probability: float | Array) -> tuple[Array, Array]:
        """Return the lower and upper limits that each leave ``1 - probability`` beyond them."""
        reach = stdtrit(self._finite_df, probability) * self._usable_se
        return self._bounded(self.estimate - reach, self.estimate + reach)

    def columns(self, kept: Sequence[int]) -> Self:
        """Return the estimates of the ``kept`` columns, in that order."""
        estimate, se, df = (part[:, list(kept)] for part in (self.estimate, self.se, self.df))
        return replace(self, estimate=estimate, se=se, df=df)

    def last_row(self) -> Self:
        """Return the estimates of the last row, which is the Average if the table has one."""
        return replace(self, estimate=self.estimate[-1:], se=self.se[-1:], df=self.df[-1:])

    def limit_caveats(self, probability: float) -> list[Note]:
        """Return the notes that a table must carry if it shows the limits at this probability."""
        return []

    def p_value_caveats(self) -> list[Note]:
        """Return the notes that a table must carry if it shows the p-values."""
        return []

    def _bounded(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Return the lower and upper limits, clipped to the values that the quantity can take."""
        return np.clip(low, *self.bounds), np.clip(high, *self.bounds)

    @property
    def _usable_se(self) -> Array:
        """The standard errors, with NaN in place of any that is not positive."""
        return np.where(self.se > 0, self.se, np.nan)

    @property
    def _finite_df(self) -> Array:
        """The degrees of freedom, with a very large number in place of infinity."""
        return np.minimum(self.df, LARGEST_WHOLE)


@dataclass(frozen=True, eq=False)
class Exponentiated(Estimates):
    """Ratios, with the delta method's standard errors. Tests and limits are those of their logs."""

    logs: Estimates

    @classmethod
    def of(cls, logs: Estimates) -> "Exponentiated":
        """Exponentiate estimates of logs. A ratio too large for a float becomes infinity."""
        with np.errstate(over="ignore", invalid="ignore"):
            return cls(np.exp(logs.estimate), np.exp(logs.estimate) * logs.se, logs.df, logs)

    @property
    def statistic(self) -> Array:
        """The t statistic of the log of each ratio."""
        return self.logs.statistic

    @property
    def p_value(self) -> Array:
        """The two-sided p-value for the hypothesis that the true ratio is one."""
        return self.logs.p_value

    def limits(self, probability: float | Array) -> tuple[Array, Array]:
        """Return the lower and upper limits of the ratios: those of the logs, exponentiated."""
        low, high = self.logs.limits(probability)
        with np.errstate(over="ignore"):
            return np.exp(low), np.exp(high)

    def columns(self, kept: Sequence[int]) -> Self:
        """Return the ratios of the ``kept`` columns only, with their logs."""
        return replace(super().columns(kept), logs=self.logs.columns(kept))

    def limit_caveats(self, probability: float) -> list[Note]:
        """Return any notes that the limits are extrapolated from too few draws."""
        return self.logs.limit_caveats(probability)

    def p_value_caveats(self) -> list[Note]:
        """Return any notes that small p-values are extrapolated from too few draws."""
        return self.logs.p_value_caveats()


def simultaneous_probability(covariance: Array, level: float) -> float:
    """Return the probability for ``limits`` at which all intervals cover at once, at ``level``.

    The probability is simulated for normal variables with this covariance. Each interval then takes
    that quantile of its own t distribution.
    """
    used = np.diag(covariance) > 0
    if used.sum() < 2:
        return (1 + level) / 2
    deviation = np.sqrt(np.diag(covariance)[used])
    eigenvalues, vectors = np.linalg.eigh(
        covariance[used][:, used] / np.outer(deviation, deviation)
    )
    root = (vectors * np.sqrt(np.maximum(eigenvalues, 0))) @ vectors.T
    rng = np.random.default_rng(0)
    largest = [
        np.abs(rng.standard_normal((block.stop - block.start, len(root))) @ root).max(axis=1)
        for block in blocks(0, _SIMULATIONS, len(root))
    ]
    return max(float(ndtr(np.quantile(np.concatenate(largest), level))), (1 + level) / 2)
