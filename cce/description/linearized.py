"""One variable's totals below the edges, ratios of those totals, and their influences.

For a variable w with edge mean m (see ``partition``), the total below the edge at level p is the
mean of the pseudo-outcome

    psi = (w - m) s + p m,

and a row's influence on it is its psi less that mean. A fraction's mean is a ratio of two such
totals: that of w, over that of the indicator that w is not missing.

A *group* is the rows of one segment that have a value, or those that lack one. Within a group, each
influence is a straight line in d, the row's deviation from the group's mean of w. So a few sums of
powers of d give every variance, in one pass over the rows whatever the number of fractions.
"""

from math import comb
from typing import NamedTuple

import numpy as np

from cce.core.arrays import Array
from cce.description.partition import Partition, between_edges
from cce.design.described import Line
from cce.inference.intervals.degrees import bounded_df, satterthwaite
from cce.runtime.lazy import lazy
from cce.samples.sampling import SamplingDesign


class Linearized(NamedTuple):
    """Estimates of k cells. A row's influence on each is its group's intercept + slope * d."""

    estimate: Array  # (k,)
    intercepts: Array  # (groups, k)
    slopes: Array  # (groups, k)

    def between_edges(self) -> "Linearized":
        """Turn totals below the edges into those of the fractions and the whole grid."""
        return Linearized(*map(between_edges, self))

    def cells(self, kept: slice) -> "Linearized":
        return Linearized(*(part[..., kept] for part in self))

    def over(self, whole: "Linearized") -> "Linearized":
        """Return the ratios to other estimates, by the delta method; NaN where those are zero."""
        divisor = np.where(whole.estimate > 0, whole.estimate, np.nan)
        ratio = self.estimate / divisor
        intercepts = (self.intercepts - ratio * whole.intercepts) / divisor
        return Linearized(ratio, intercepts, (self.slopes - ratio * whole.slopes) / divisor)


class Support(NamedTuple):
    """The numbers of observations behind each fraction and the whole grid, with ties shared."""

    missing: Array
    nonzero: Array
    effective: Array  # Kish's effective number of those that have a value


class GroupedValues:
    """The values of one line, with each row's group and its deviation d.

    The first G groups have a value, and the other G lack one. The deviations are in units of the
    largest, which keeps their fourth powers in range.
    """

    def __init__(self, partition: Partition, line: Line) -> None:
        self._partition, self._is_missing = partition, line.is_missing
        self._sampling, self._segments = partition.sample.sampling, len(partition.below)
        self.values, self._group = line.values(), partition.segment
        if line.is_missing is not None:
            self._group = self._group + self._segments * line.is_missing
        self._shares = self._sums(self._sampling.weights) / self._sampling.size
        totals = self._sums(self._sampling.weights * self.values) / self._sampling.size
        self._means = totals / np.where(self._shares > 0, self._shares, 1.0)
        self._deviations = self.values - self._means[self._group]
        self._unit = max(self._deviations.max(), -self._deviations.min()) or 1.0
        self._deviations /= self._unit

    def means(self) -> Linearized:
        """Return the mean in each fraction, and then in the whole grid."""
        has_value = np.repeat([1.0, 0.0], self._segments)
        at_edges = np.ones(len(self._partition.edges))
        if self._is_missing is not None:
            at_edges = self._partition.edge_means(~self._is_missing)
        counted = self._below_edges(has_value, at_edges, 0.0)
        return self._totals.between_edges().over(counted.between_edges())

    def shares(self, are_cumulative: bool) -> Linearized:
        """Return the (K,) percent of the total in each fraction, or below its upper edge."""
        parts = self._totals.cells(slice(1, None))
        if not are_cumulative:
            parts = self._totals.between_edges().cells(slice(-1))
        total, of_groups = self._shares @ self._means, self._means[:, None]
        whole = Linearized(
            np.array([total]), of_groups - total, np.full_like(of_groups, self._unit)
        )
        return parts.over(Linearized(*(part / 100 for part in whole)))

    def influences(self, cells: Linearized, rows: slice) -> Array:
        """Return the (rows, k) influences of some rows."""
        group = self._group[rows]
        return cells.intercepts[group] + cells.slopes[group] * self._deviations[rows, None]

    def variances(self, cells: Linearized) -> tuple[Array, Array]:
        """Return the cells' (k,) variances under the sampling design, and degrees of freedom."""
        if self._sampling.is_by_row_alone:
            return self._from_power_sums(cells)
        one_cell = (cells.cells(slice(k, k + 1)) for k in range(len(cells.estimate)))
        pairs = [
            variance_and_df(self._sampling, self.influences(cell, slice(None))) for cell in one_cell
        ]
        variances, df = np.transpose(pairs)
        return variances, df

    def support(self) -> Support:
        sampling, membership = self._sampling, self._partition.membership
        missing = self._sums(sampling.counts)[self._segments :] @ membership
        nonzero = self._sums(sampling.counts * (self.values != 0))[: self._segments] @ membership
        squares = self._sums(sampling.weights * sampling.sampling_weights)[: self._segments]
        squares = squares @ np.square(membership)
        weight = sampling.size * self._shares[: self._segments] @ membership
        return Support(missing, nonzero, np.square(weight) / np.where(squares > 0, squares, np.inf))

    @lazy
    def _totals(self) -> Linearized:
        """The variable's total below each edge, over the size of the sample."""
        return self._below_edges(self._means, self._partition.edge_means(self.values), self._unit)

    def _below_edges(self, of_groups: Array, at_edges: Array, slope: float) -> Linearized:
        """Return the totals below the edges of a variable that is ``of_groups + slope * d``."""
        below = np.tile(self._partition.below, (2, 1))
        totals = (self._shares * of_groups) @ below
        psi = (of_groups[:, None] - at_edges) * below + self._partition.edges * at_edges
        return Linearized(totals, psi - totals, slope * below)

    def _from_power_sums(self, cells: Linearized) -> tuple[Array, Array]:
        """Return the variances and degrees of freedom for independent rows."""
        sampling = self._sampling
        scale = np.abs(np.vstack([cells.intercepts, cells.slopes])).max(axis=0)
        a, b = (part / np.where(scale > 0, scale, 1.0) for part in cells[1:])
        squared_weights = sampling.weights * sampling.sampling_weights
        if sampling.is_weighted:
            second = self._power_sums(squared_weights, 2)
            fourth = self._power_sums(squared_weights * np.square(sampling.sampling_weights), 4)
        else:
            second = fourth = self._power_sums(squared_weights, 4)
        squares = np.maximum(_sum_of_powers(a, b, second[:3]), 0)
        fourth_powers = _sum_of_powers(a, b, fourth)
        df = bounded_df(satterthwaite(squares, fourth_powers, sampling.size), sampling)
        return squares * np.square(scale / sampling.size) * sampling.correction, df

    def _power_sums(self, weights: Array, highest: int) -> list[Array]:
        """Return each group's weighted sums of the powers of d, from 0 to ``highest``."""
        terms, sums = weights.copy(), [self._sums(weights)]
        for _ in range(highest):
            terms *= self._deviations
            sums.append(self._sums(terms))
        return sums

    def _sums(self, values: Array) -> Array:
        """Return the sum of (n,) values in each group."""
        return np.bincount(self._group, values, 2 * self._segments)


def _sum_of_powers(intercepts: Array, slopes: Array, sums: list[Array]) -> Array:
    """Return the (k,) sums of (intercept + slope * d)^p, from the groups' sums of d^0 to d^p."""
    p = len(sums) - 1
    terms = [comb(p, j) * sums[j] @ (intercepts ** (p - j) * slopes**j) for j in range(p + 1)]
    return np.sum(terms, axis=0)


def variance_and_df(sampling: SamplingDesign, influences: Array) -> tuple[float, float]:
    """Return the variance of one estimate from its (n, 1) influences, and Satterthwaite's df."""
    scale = np.abs(influences).max() or 1.0
    if np.isnan(scale):
        return np.nan, np.nan
    influences = influences / scale
    scores = sampling.scores(np.ones(len(influences)), influences)
    if sampling.psu_of_rows is None:
        squares = np.square(influences[:, 0] * sampling.sampling_weights)
        df = satterthwaite(sampling.counts @ squares, sampling.counts @ squares**2, sampling.size)
    else:
        squares = np.square(sampling.deviations(scores))
        df = satterthwaite(squares.sum(), np.square(squares).sum(), sampling.psus)
        # Centring within strata leaves fewer independent shares than there are PSUs.
        df = df * sampling.max_df / max(sampling.psus - 1, 1)
    return sampling.cross_product(scores).item() * scale**2, float(bounded_df(df, sampling))
