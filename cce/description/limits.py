"""Confidence limits for a description, whose lines may be rare or mostly zero.

A t interval fails in two cases. For a proportion near 0 or 1 it collapses, so a proportion gets
Wilson's limits. And the mean of a few nonzero values among many zeros is so skewed that no standard
error describes it, so such a cell is marked and gets no interval.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import stdtrit

from cce.core.arrays import Array
from cce.inference.intervals.degrees import MOST_DEGREES
from cce.inference.intervals.estimates import Estimates

SPARSE = "sparse"
# A cell is sparse if fewer than so many of its rows, and under half of them, have a nonzero value.
LEAST_NONZERO = 10


def are_sparse(nonzero: Array, rows: Array) -> Array:
    """Return whether cells with so many rows, and so many nonzero values, get no interval."""
    return np.round(nonzero, 6) < np.round(np.minimum(LEAST_NONZERO, rows / 2), 6)


@dataclass(frozen=True, eq=False)
class DescribedEstimates(Estimates):
    """Estimates of (k, m) cells, each of whose columns has its own range and kind of limits.

    Attributes
    ----------
    ranges : (2, m) the least and the greatest limit that each column can have.
    is_proportion : (m,) whether a column is a proportion, on the scale of its range.
    effective_rows : (k, m) Kish's effective number of rows in each cell.
    is_sparse : (k, m) whether a cell rests on a handful of nonzero values.
    """

    ranges: Array
    is_proportion: Array
    effective_rows: Array
    is_sparse: Array

    @property
    def marks(self) -> Array:
        return np.where(self.is_sparse, SPARSE, "")

    def limits(self, probability: float | Array) -> tuple[Array, Array]:
        limits = np.where(
            self.is_proportion, self._wilson(probability), super().limits(probability)
        )
        low, high = np.clip(limits, *self.ranges)
        return low, high

    def columns(self, kept: Sequence[int]) -> Self:
        kept = list(kept)
        return replace(
            super().columns(kept),
            ranges=self.ranges[:, kept],
            is_proportion=self.is_proportion[kept],
            effective_rows=self.effective_rows[:, kept],
            is_sparse=self.is_sparse[:, kept],
        )

    def in_percent(self) -> Self:
        """Return the estimates with each proportion as a percent."""
        factors = np.where(self.is_proportion, 100.0, 1.0)
        estimate, se, ranges = (part * factors for part in (self.estimate, self.se, self.ranges))
        return replace(self, estimate=estimate, se=se, ranges=ranges)

    def _wilson(self, probability: float | Array) -> Array:
        """Return Wilson's (2, k, m) limits, for as many rows as would give each standard error."""
        whole = np.where(self.is_proportion, self.ranges[1], np.nan)
        p, se = self.estimate / whole, self.se / whole
        is_inside = (se > 0) & (p > 0) & (p < 1)
        rows = np.where(
            is_inside, p * (1 - p) / np.where(is_inside, se, 1) ** 2, self.effective_rows
        )
        # As Korn and Graubard advise, a small standard error is not taken to add rows.
        rows = np.minimum(rows, self.effective_rows)
        t = stdtrit(np.where(is_inside, self.df, MOST_DEGREES), probability)
        pull = np.square(t) / np.where(rows > 0, rows, np.nan)
        reach = np.sqrt(pull * (p * (1 - p) + pull / 4))
        low, high = (p + pull / 2 + np.array([-reach, reach])) / (1 + pull)
        return whole * np.array([np.minimum(low, p), np.maximum(high, p)])
