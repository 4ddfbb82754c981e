"""Two-way clusters, in which rows may be dependent if they share either of two clusters.

The covariance is that by the first clustering, plus that by the second, less that by their *cells*:
the pairs of clusters that occur (Cameron, Gelbach and Miller 2011). That difference need not be
positive definite, so its eigenvalues may be raised, which is called *clipping*.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar, NoReturn

import numpy as np
from scipy import sparse

from cce.core.arrays import LONG_ROUNDING, Array, is_positive_semidefinite
from cce.runtime.lazy import lazy
from cce.samples.sampling import Clusters, Estimated, SamplingDesign, add_by_cluster
from cce.samples.within import lies_within


def two_way(counts: Array, weights: Array, first: Array, second: Array) -> Clusters:
    """Return the sampling design for two clusterings, each given as (n,) numbers from 0.

    If one is nested in the other, the formula reduces to one-way clustering by the coarser.
    """
    fewer, more = sorted([first, second], key=np.max)
    if lies_within(more, fewer):
        return Clusters(counts, weights, 0, fewer)
    return TwoWay(counts, weights, 0, fewer, more)


@dataclass(frozen=True, eq=False)
class TwoWay(Clusters):
    """A design that is clustered in two ways, neither of them nested in the other.

    ``cluster`` is the clustering with fewer clusters. Those are the PSUs, which set the degrees of
    freedom.
    """

    other: Array  # (n,) each row's number in the clustering that has more clusters

    no_draws: ClassVar[str] = (
        "Two-way clusters have no bootstrap, which this estimator needs here. Use "
        "backend='projection' and leave se= out, or cluster by one column."
    )

    @property
    def description(self) -> str:
        """The words ", clustered two ways", which follow the kind of standard error in a table."""
        return ", clustered two ways"

    @property
    def clusterings(self) -> list[Array]:
        """The two clusterings, each as the (n,) numbers of the rows' clusters."""
        return [self.cluster, self.other]

    def scores(self, factors: Array, Z: Array) -> Array:
        """Return the scores of the influences ``factors * Z``, with a row for each cell."""
        if self._cells is None:
            return (self.weights / self.size * factors)[:, None] * Z
        return self._cells.scores(factors, Z)

    def deviations(self, scores: Array) -> Array:
        """Return the scaled totals of the cells' scores in each cluster of the first clustering.

        Their squares are those clusters' shares of a variance.
        """
        return super().deviations(self._totals[0] @ scores)

    def estimated(self, scores: Array) -> Estimated:
        """Return the two-way covariance from the scores of the cells where the clusters cross.

        It is the sum of the two one-way covariances less that by cell, with its eigenvalues
        clipped.
        """
        first, second = (_sum_of_squares(summing @ scores) for summing in self._totals)
        return _clipped(first + second, _sum_of_squares(scores))

    def cross_product(self, scores: Array) -> Array:
        """Return the covariance matrix, clipped only if it is not positive definite."""
        clipped, unclipped = self.estimated(scores)
        assert unclipped is not None
        return unclipped if is_positive_semidefinite(unclipped) else clipped

    def covariance(self, influences: Iterable[tuple[slice, Array]]) -> Estimated:
        """Return the clipped two-way cluster covariance, from blocks of the rows' influences."""
        if self._cells is not None:
            return self.estimated(self._cells.totals(influences))
        by_cell, first, second = np.zeros((3, 1))
        # Each row is a cell, so the scores are summed as they come, and never all held at once.
        for rows, block in influences:
            scores = block * (self.weights[rows, None] / self.size)
            if not rows.start:
                first, second = (
                    np.zeros((summing.shape[0], scores.shape[1])) for summing in self._totals
                )
            by_cell = by_cell + scores.T @ scores
            add_by_cluster(first, self.cluster[rows], scores)
            add_by_cluster(second, self.other[rows], scores)
        by_cell *= len(self.other) / (len(self.other) - 1)
        return _clipped(_sum_of_squares(first) + _sum_of_squares(second), by_cell)

    def thinned(self, rows: Array, factors: Array) -> SamplingDesign:
        """Return the two-way design of some rows, with their weights multiplied by ``factors``."""
        design = super().thinned(rows, factors)
        renumbered = (
            np.unique(cluster[rows], return_inverse=True)[1] for cluster in self.clusterings
        )
        return two_way(design.counts, design.sampling_weights, *renumbered)

    def reweighting(self, content: object) -> NoReturn:
        """Raise an error, since there is no bootstrap for two-way clustering."""
        raise ValueError(self.no_draws)

    @lazy
    def _cells(self) -> Clusters | None:
        """A design whose clusters are the cells, or None if each row is a cell by itself."""
        pairs = self.other.astype(np.int64) * self.psus + self.cluster
        if np.diff(np.sort(pairs)).all():
            return None
        return Clusters(
            self.counts, self.sampling_weights, 0, np.unique(pairs, return_inverse=True)[1]
        )

    @lazy
    def _totals(self) -> list[sparse.csc_array]:
        """The two sparse matrices that add up the cells' scores, one for each clustering."""
        rows = np.arange(len(self.other))
        if self._cells is not None:
            rows = np.unique(self._cells.cluster, return_index=True)[1]
        ones, starts = np.ones(len(rows)), np.arange(len(rows) + 1)
        return [sparse.csc_array((ones, cluster[rows], starts)) for cluster in self.clusterings]


def _sum_of_squares(totals: Array) -> Array:
    """Return the cross-product of G clusters' total scores, times G / (G - 1)."""
    return totals.T @ totals * (len(totals) / (len(totals) - 1))


def _clipped(both: Array, by_cell: Array) -> Estimated:
    """Return the two-way covariance ``both - by_cell``, with and without clipping.

    ``both`` is the sum of the two one-way covariances. The difference may have eigenvalues below
    zero, or so near it that tests reject too often. So they are clipped at the covariance by cell:
    no combination is left more precise than if the cells were independent. That rule is our own,
    and depends on no units.
    """
    unclipped = both - by_cell
    scale = np.sqrt(np.diag(by_cell))
    inverse = 1 / np.where(scale > LONG_ROUNDING * scale.max(), scale, np.inf)
    values, vectors = np.linalg.eigh(by_cell * np.outer(inverse, inverse))
    vectors, values = vectors[:, values > LONG_ROUNDING], np.sqrt(values[values > LONG_ROUNDING])
    whiten, root = vectors / values * inverse[:, None], vectors * values * scale[:, None]
    ratios, directions = np.linalg.eigh(whiten.T @ unclipped @ whiten)
    added = root @ directions * np.sqrt(np.maximum(1 - ratios, 0))
    return Estimated(unclipped + added @ added.T, unclipped)
