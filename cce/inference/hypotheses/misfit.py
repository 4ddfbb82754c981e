"""Tests of whether the model puts the right share of each group of rows below its quantiles.

A test asks this of several levels at once, in two ways: whether a group's ranks are shifted, and
whether they are spread too widely or narrowly. The fit has already balanced the shares along its
terms, so each group's indicator is first cleared of them, by a regression. That is done among the
rows near each level's fitted plane, since it is they that move it. See docs/methods.md.

There are n rows and K fractions. Z is the design in working coordinates, where its columns are
orthonormal.
"""

from dataclasses import dataclass

import numpy as np

from cce.core.arrays import TINY, Array, blocks
from cce.inference.hypotheses.wald import Cells, WaldTest, wald_test
from cce.inference.ranks import Ranks
from cce.quantiles.process import QuantileProcess
from cce.runtime.work import current_job, thread_map
from cce.samples.sample import Sample

# A test looks at this many evenly spaced levels.
_LEVELS = 10
# With 1,000 rows, a row's weight falls by half at this quantile of the distances from a plane.
_NEAR = 0.35
# A column is in the model already if the terms leave less than this share of it unexplained.
_SPANNED = 1e-9


class Misfit:
    """The score tests of one fit, over the levels between the ends of its grid."""

    def __init__(
        self, sample: Sample, process: QuantileProcess, ranks: Ranks, edges: Array
    ) -> None:
        low, high = np.clip(edges[[0, -1]], process.knots[0], process.knots[-1])
        steps = (np.arange(_LEVELS) + 0.5) / _LEVELS
        levels = low + (high - low) * steps
        self._sample = sample
        self._Z = sample.coordinates.design(sample.X)
        # Even weights over the levels detect a shift in the ranks. Rising ones detect their spread.
        self._level_weights = np.array([np.ones(_LEVELS), steps - 0.5])
        # A row's indicator of ranking below a level has that level as its mean, under the model.
        self._excess_below = (ranks.below(levels) - levels).T.copy()
        self._nearness = np.array([self._weights_near(plane) for plane in process(levels)])
        self._inverse_grams = thread_map(self._inverse_gram, self._nearness)

    def test(self, name: str, columns: Array) -> WaldTest | None:
        """Test whether the ranks depend on ``columns``, which are (n, m) functions of covariates.

        Return None if the model's terms already span all the columns.
        """
        sample, Z = self._sample, self._Z
        columns = self._beyond_the_terms(columns)
        if columns.shape[1] == 0:
            return None
        scores = np.zeros((len(Z), 2, columns.shape[1]))
        for level_weights, excess, near, inverse in zip(
            self._level_weights.T,
            self._excess_below,
            self._nearness,
            self._inverse_grams,
            strict=True,
        ):
            current_job().advance()
            slopes = inverse @ (Z.T @ (columns * near[:, None]))
            for block in blocks(0, len(Z), 2 * columns.shape[1]):
                cleared = (columns[block] - Z[block] @ slopes) * excess[block, None]
                scores[block] += level_weights[:, None] * cleared[:, None]
        mean, covariance = sample.sampling.mean_and_covariance(scores.reshape(len(Z), -1))
        # The fit has used up as many rows' worth of noise as it has terms.
        rows = sample.sampling.effective_size
        count = len(mean)
        residual_df = max(rows - Z.shape[1], 1.0)
        covariance = covariance * rows / residual_df
        max_df = min(sample.sampling.max_df, residual_df)
        names, df = [name] * count, np.full(count, np.inf)
        cells = Cells(names, mean, covariance, df, max_df)
        return wald_test(f"the model fits along {name}", np.eye(count), np.zeros(1), cells)

    def _weights_near(self, plane: Array) -> Array:
        """Return the (n,) rows' weights, times a kernel that falls with distance from the plane."""
        sample = self._sample
        distance = np.abs(sample.y - sample.X @ plane)
        share = min(_NEAR * (1000 / sample.size) ** 0.2, 0.75)
        off_plane = distance[distance > _SPANNED * distance.mean()]
        bandwidth = np.quantile(off_plane, share) if len(off_plane) else 1.0
        return sample.weights / (1 + np.square(np.square(distance / bandwidth)))

    def _inverse_gram(self, weights: Array) -> Array:
        """Return the pseudo-inverse of Z'WZ, where W has these weights on its diagonal."""
        return np.linalg.pinv((self._Z.T * weights) @ self._Z, hermitian=True)

    def _beyond_the_terms(self, columns: Array) -> Array:
        """Return an orthogonal basis of what the columns add to the model's terms."""
        shares = self._sample.weights / self._sample.size
        size = shares @ np.square(columns).sum(axis=1) + TINY
        columns = columns - self._Z @ (self._Z.T @ (columns * shares[:, None]))
        values, vectors = np.linalg.eigh((columns.T * shares) @ columns)
        return np.asarray(columns @ vectors[:, values > _SPANNED * size])


@dataclass(frozen=True, eq=False)
class Groups:
    """A division of the rows into groups, whose ranks can be compared."""

    codes: Array  # (n,) each row's group, numbered from 0
    labels: list[str]  # one for each group
    is_ordered: bool

    def indicators(self) -> Array:
        """Return an (n, groups) matrix with a 1 in the column of each row's group."""
        return np.eye(len(self.labels))[self.codes]

    def contrasts(self) -> Array:
        """Return the few columns that stand for the groups in an interaction.

        Ordered groups give one linear trend. Others give the indicators of all groups but the
        first.
        """
        return self.codes[:, None].astype(float) if self.is_ordered else self.indicators()[:, 1:]

    def shares(self, ranks: Ranks, weights: Array, edges: Array) -> Array:
        """Return the (groups, K) share of each group's weight that ranks in each fraction."""
        below = np.zeros((len(self.labels), len(edges)))
        count = len(self.labels)
        for block in blocks(0, len(weights), len(edges)):
            members = np.eye(count)[self.codes[block]] * weights[block, None]
            below += members.T @ np.where(edges == 1, 1.0, ranks.below(edges, block))
        return np.diff(below, axis=1) / np.bincount(self.codes, weights)[:, None]
