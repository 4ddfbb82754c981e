"""Does the model put the right share of each group of rows below each of its quantiles?

A test asks this of several levels at once, in two ways: whether a group's ranks are shifted, and
whether they are spread too widely or narrowly. The fit has already balanced the shares along its
terms, so each group's indicator is first cleared of them. That is done among the rows near each
plane, since it is they that move it. See docs/methods.md.
"""

from dataclasses import dataclass

import numpy as np

from cce.core.arrays import TINY, Array, blocks
from cce.inference.hypotheses.wald import Cells, WaldTest, wald_test
from cce.inference.ranks import Ranks
from cce.quantiles.process import QuantileProcess
from cce.runtime.work import current_job, thread_map
from cce.samples.sample import Sample

_LEVELS = 10
# A row's weight falls by half at this quantile of the distances from a plane, for 1,000 rows.
_NEAR = 0.35
# A column of which the terms leave less than this share is in the model already.
_SPANNED = 1e-9


class Misfit:
    """The tests of one fit, over the levels between the ends of its grid."""

    def __init__(
        self, sample: Sample, process: QuantileProcess, ranks: Ranks, edges: Array
    ) -> None:
        low, high = np.clip(edges[[0, -1]], process.knots[0], process.knots[-1])
        steps = (np.arange(_LEVELS) + 0.5) / _LEVELS
        levels = low + (high - low) * steps
        self._sample, self._Z = sample, sample.coordinates.design(sample.X)
        self._kinds = np.array([np.ones(_LEVELS), steps - 0.5])
        self._excess = (ranks.below(levels) - levels).T.copy()
        self._nearness = np.array([self._weights_near(plane) for plane in process(levels)])
        self._inverses = thread_map(self._inverse_gram, self._nearness)

    def test(self, name: str, columns: Array) -> WaldTest | None:
        """Against (n, m) functions of the covariates. None if the model holds them all already."""
        sample, Z = self._sample, self._Z
        columns = self._beyond_the_terms(columns)
        if columns.shape[1] == 0:
            return None
        scores = np.zeros((len(Z), 2, columns.shape[1]))
        for kinds, excess, near, inverse in zip(
            self._kinds.T, self._excess, self._nearness, self._inverses, strict=True
        ):
            current_job().advance()
            slopes = inverse @ (Z.T @ (columns * near[:, None]))
            for block in blocks(0, len(Z), 2 * columns.shape[1]):
                cleared = (columns[block] - Z[block] @ slopes) * excess[block, None]
                scores[block] += kinds[:, None] * cleared[:, None]
        mean, covariance = sample.sampling.mean_and_covariance(scores.reshape(len(Z), -1))
        # The fit has used up as many rows' worth of noise as it has terms.
        rows, count = sample.sampling.effective_size, len(mean)
        left = max(rows - Z.shape[1], 1.0)
        covariance, max_df = covariance * rows / left, min(sample.sampling.max_df, left)
        names, df = [name] * count, np.full(count, np.inf)
        cells = Cells(names, mean, covariance, df, max_df)
        return wald_test(f"the model fits along {name}", np.eye(count), np.zeros(1), cells)

    def _weights_near(self, plane: Array) -> Array:
        sample = self._sample
        distance = np.abs(sample.y - sample.X @ plane)
        share = min(_NEAR * (1000 / sample.size) ** 0.2, 0.75)
        apart = distance[distance > _SPANNED * distance.mean()]
        width = np.quantile(apart, share) if len(apart) else 1.0
        return sample.weights / (1 + np.square(np.square(distance / width)))

    def _inverse_gram(self, weights: Array) -> Array:
        return np.linalg.pinv((self._Z.T * weights) @ self._Z, hermitian=True)

    def _beyond_the_terms(self, columns: Array) -> Array:
        """An orthogonal basis of what the columns add to the model."""
        shares = self._sample.weights / self._sample.size
        size = shares @ np.square(columns).sum(axis=1) + TINY
        columns = columns - self._Z @ (self._Z.T @ (columns * shares[:, None]))
        values, vectors = np.linalg.eigh((columns.T * shares) @ columns)
        return np.asarray(columns @ vectors[:, values > _SPANNED * size])


@dataclass(frozen=True, eq=False)
class Groups:
    """A division of the rows: (n,) numbers from 0, and a label for each."""

    codes: Array
    labels: list[str]
    is_ordered: bool

    def indicators(self) -> Array:
        """(n, groups)"""
        return np.eye(len(self.labels))[self.codes]

    def contrasts(self) -> Array:
        """The few columns that stand for it in an interaction: a trend, or its indicators."""
        return self.codes[:, None].astype(float) if self.is_ordered else self.indicators()[:, 1:]

    def shares(self, ranks: Ranks, weights: Array, edges: Array) -> Array:
        """(groups, K): the share of each group's weight that ranks in each fraction."""
        below, count = np.zeros((len(self.labels), len(edges))), len(self.labels)
        for block in blocks(0, len(weights), len(edges)):
            members = np.eye(count)[self.codes[block]] * weights[block, None]
            below += members.T @ np.where(edges == 1, 1.0, ranks.below(edges, block))
        return np.diff(below, axis=1) / np.bincount(self.codes, weights)[:, None]
