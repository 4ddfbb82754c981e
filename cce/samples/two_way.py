"""Two-way clusters (Cameron, Gelbach and Miller 2011): rows may be dependent if they share either.

The covariance is that by the first, plus that by the second, less that by their *cells*: the pairs
that occur.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar, NoReturn

import numpy as np
from scipy import sparse

from cce.core.arrays import LONG_ROUNDING, Array, is_positive_definite
from cce.runtime.lazy import lazy
from cce.samples.sampling import Clusters, Estimated, SamplingDesign, add_by_cluster
from cce.samples.within import lies_within


def two_way(counts: Array, weights: Array, first: Array, second: Array) -> Clusters:
    """From (n,) numbers from 0. Where one nests in the other, the formula leaves the coarser."""
    fewer, more = sorted([first, second], key=np.max)
    if lies_within(more, fewer):
        return Clusters(counts, weights, 0, fewer)
    return TwoWay(counts, weights, 0, fewer, more)


@dataclass(frozen=True, eq=False)
class TwoWay(Clusters):
    """Its PSUs, which set the degrees of freedom, are the clusters of which there are fewer."""

    other: Array  # (n,)

    no_draws: ClassVar[str] = (
        "Two-way clusters have no bootstrap, which this estimator needs here. Use "
        "backend='projection' and leave se= out, or cluster by one column."
    )

    @property
    def description(self) -> str:
        return ", clustered two ways"

    @property
    def clusterings(self) -> list[Array]:
        return [self.cluster, self.other]

    def scores(self, factors: Array, Z: Array) -> Array:
        """A row for each cell."""
        if self._cells is None:
            return (self.weights / self.size * factors)[:, None] * Z
        return self._cells.scores(factors, Z)

    def deviations(self, scores: Array) -> Array:
        return super().deviations(self._totals[0] @ scores)

    def estimated(self, scores: Array) -> Estimated:
        first, second = (_sum_of_squares(each @ scores) for each in self._totals)
        return _clipped(first + second, _sum_of_squares(scores))

    def cross_product(self, scores: Array) -> Array:
        """Clipped only if it is not positive definite."""
        clipped, found = self.estimated(scores)
        assert found is not None
        return found if is_positive_definite(found) else clipped

    def covariance(self, influences: Iterable[tuple[slice, Array]]) -> Estimated:
        if self._cells is not None:
            return self.estimated(self._cells.totals(influences))
        by_cell, first, second = np.zeros((3, 1))
        for rows, block in influences:  # no row's are held
            own = block * (self.weights[rows, None] / self.size)
            if not rows.start:
                first, second = (np.zeros((x.shape[0], own.shape[1])) for x in self._totals)
            by_cell = by_cell + own.T @ own
            add_by_cluster(first, self.cluster[rows], own)
            add_by_cluster(second, self.other[rows], own)
        by_cell *= len(self.other) / (len(self.other) - 1)
        return _clipped(_sum_of_squares(first) + _sum_of_squares(second), by_cell)

    def thinned(self, rows: Array, factors: Array) -> SamplingDesign:
        own = super().thinned(rows, factors)
        each = (np.unique(x[rows], return_inverse=True)[1] for x in self.clusterings)
        return two_way(own.counts, own.sampling_weights, *each)

    def reweighting(self, content: object) -> NoReturn:
        raise ValueError(self.no_draws)

    @lazy
    def _cells(self) -> Clusters | None:
        """None if each row is one."""
        pairs = self.other.astype(np.int64) * self.psus + self.cluster
        if np.diff(np.sort(pairs)).all():
            return None
        return Clusters(
            self.counts, self.sampling_weights, 0, np.unique(pairs, return_inverse=True)[1]
        )

    @lazy
    def _totals(self) -> list[sparse.csc_array]:
        """Each adds up the cells' scores by cluster."""
        rows = np.arange(len(self.other))
        if self._cells is not None:
            rows = np.unique(self._cells.cluster, return_index=True)[1]
        ones, starts = np.ones(len(rows)), np.arange(len(rows) + 1)
        return [sparse.csc_array((ones, each[rows], starts)) for each in self.clusterings]


def _sum_of_squares(totals: Array) -> Array:
    return totals.T @ totals * (len(totals) / (len(totals) - 1))


def _clipped(both: Array, by_cell: Array) -> Estimated:
    """The difference may have eigenvalues below zero, or so near it that tests reject too often.

    So they are clipped at the covariance by cell: no combination is left more precise than if the
    cells were independent. That rule is our own, and depends on no units.
    """
    found, scale = both - by_cell, np.sqrt(np.diag(by_cell))
    inverse = 1 / np.where(scale > LONG_ROUNDING * scale.max(), scale, np.inf)
    values, vectors = np.linalg.eigh(by_cell * np.outer(inverse, inverse))
    vectors, values = vectors[:, values > LONG_ROUNDING], np.sqrt(values[values > LONG_ROUNDING])
    whiten, root = vectors / values * inverse[:, None], vectors * values * scale[:, None]
    ratios, directions = np.linalg.eigh(whiten.T @ found @ whiten)
    added = root @ directions * np.sqrt(np.maximum(1 - ratios, 0))
    return Estimated(found + added @ added.T, found)
