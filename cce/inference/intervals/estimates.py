"""Estimates with their standard errors, and the t statistics and intervals that follow."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.special import ndtr, stdtr, stdtrit

from cce.core.arrays import LARGEST_WHOLE, Array, blocks
from cce.core.note import Note
from cce.core.options import confidence_level

# Normal draws behind a simultaneous interval: its level is right to about 0.1 points.
_SIMULATIONS = 50_000


@dataclass(frozen=True, eq=False)
class Estimates:
    """Arrays of one shape, with t intervals. Nothing is derived from a standard error of zero."""

    estimate: Array
    se: Array
    df: Array
    bounds: tuple[float, float] = field(default=(-np.inf, np.inf), kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "df", np.where(self.se > 0, self.df, np.nan))

    @classmethod
    def without_errors(cls, estimate: Array) -> "Estimates":
        """Estimates that have no standard errors."""
        return Estimates(estimate, *np.full((2, *estimate.shape), np.nan))

    @property
    def statistic(self) -> Array:
        """Estimate over standard error."""
        return self.estimate / self._usable_se

    @property
    def p_value(self) -> Array:
        """Two-sided, for the hypothesis of zero."""
        return 2 * stdtr(self._finite_df, -np.abs(self.statistic))

    def interval(self, level: float) -> tuple[Array, Array]:
        """The lower and upper limits."""
        return self.limits((1 + confidence_level(level)) / 2)

    def limits(self, probability: float | Array) -> tuple[Array, Array]:
        """The limits that each leave ``1 - probability`` beyond them."""
        reach = stdtrit(self._finite_df, probability) * self._usable_se
        return self._bounded(self.estimate - reach, self.estimate + reach)

    def columns(self, kept: Sequence[int]) -> Self:
        """Some of the columns, in this order."""
        estimate, se, df = (part[:, list(kept)] for part in (self.estimate, self.se, self.df))
        return replace(self, estimate=estimate, se=se, df=df)

    def last_row(self) -> Self:
        """The Average's, if it has one."""
        return replace(self, estimate=self.estimate[-1:], se=self.se[-1:], df=self.df[-1:])

    def limit_caveats(self, probability: float) -> list[Note]:
        """What a table that shows these limits must say about them."""
        return []

    def p_value_caveats(self) -> list[Note]:
        """What a table that shows the p-values must say about them."""
        return []

    def _bounded(self, low: Array, high: Array) -> tuple[Array, Array]:
        return np.clip(low, *self.bounds), np.clip(high, *self.bounds)

    @property
    def _usable_se(self) -> Array:
        return np.where(self.se > 0, self.se, np.nan)

    @property
    def _finite_df(self) -> Array:
        return np.minimum(self.df, LARGEST_WHOLE)


@dataclass(frozen=True, eq=False)
class Exponentiated(Estimates):
    """Ratios, with the delta method's standard errors. Tests and limits are those of their logs."""

    logs: Estimates

    @classmethod
    def of(cls, logs: Estimates) -> "Exponentiated":
        """Exponentiate some logs. One that is too large for a float gives infinity."""
        with np.errstate(over="ignore", invalid="ignore"):
            return cls(np.exp(logs.estimate), np.exp(logs.estimate) * logs.se, logs.df, logs)

    @property
    def statistic(self) -> Array:
        return self.logs.statistic

    @property
    def p_value(self) -> Array:
        """For the hypothesis of one."""
        return self.logs.p_value

    def limits(self, probability: float | Array) -> tuple[Array, Array]:
        low, high = self.logs.limits(probability)
        with np.errstate(over="ignore"):
            return np.exp(low), np.exp(high)

    def columns(self, kept: Sequence[int]) -> Self:
        return replace(super().columns(kept), logs=self.logs.columns(kept))

    def limit_caveats(self, probability: float) -> list[Note]:
        return self.logs.limit_caveats(probability)

    def p_value_caveats(self) -> list[Note]:
        return self.logs.p_value_caveats()


def simultaneous_probability(covariance: Array, level: float) -> float:
    """The quantile at which pointwise intervals all cover at once with probability ``level``.

    It is found for normal variables with this covariance, and each interval then takes that
    quantile of its own t distribution.
    """
    used = np.diag(covariance) > 0
    if used.sum() < 2:
        return (1 + level) / 2
    deviation = np.sqrt(np.diag(covariance)[used])
    values, vectors = np.linalg.eigh(covariance[used][:, used] / np.outer(deviation, deviation))
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    rng = np.random.default_rng(0)
    largest = [
        np.abs(rng.standard_normal((block.stop - block.start, len(root))) @ root).max(axis=1)
        for block in blocks(0, _SIMULATIONS, len(root))
    ]
    return max(float(ndtr(np.quantile(np.concatenate(largest), level))), (1 + level) / 2)
