"""The rows that the first stage is fitted to: all of them, unless they are very many.

Beyond that it is a Poisson sample with *permanent random numbers*. A row is kept if its number is
below its inclusion probability. The number is a rapidly varying function of the row's own content,
which other rows move only slightly. So one row more or less leaves the sample nearly as it was.

The whole sample has n rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cce.core.arrays import Array, mid_ranks, over_rows
from cce.projection.second_stage.least_squares import least_squares
from cce.projection.second_stage.pseudo_outcomes import pseudo_outcome
from cce.samples.sample import Sample
from cce.simplex.merging import merge_rows

# All the rows are used up to the greatest of three limits. The first limit is this many rows.
_ROWS = 50_000
# The second limit is this many times the square root of the sample's size.
_ROWS_BY_ROOT = 60
# The third limit is this many rows for each term.
_ROWS_PER_TERM = 100
# A row's random number runs from 0 to 1 this many times while its outcome's rank does so once.
_CYCLES = 127


@dataclass(frozen=True, eq=False)
class Subsample:
    """Some of a sample's rows, with weights that make them stand for all."""

    rows: Array  # the positions of these rows in the sample
    X: Array
    y: Array
    weights: Array
    size: float  # the effective number of rows
    place: Array  # (n,) each sample row's position here, or -1; identical rows may share one
    parts: Array  # (n,) what each sample row adds to the weight at that position

    def reweighted(self, factors: Array) -> "Subsample":
        """Return the subsample with the sample's weights multiplied by (n,) factors.

        A row whose weight is then zero is dropped.
        """
        parts = self.parts * factors
        weights = np.bincount(self.place + 1, parts, len(self.y) + 1)[1:]
        kept = weights > 0
        size = self.size * weights.sum() / self.weights.sum()
        place = np.append(np.where(kept, kept.cumsum() - 1, -1), -1)[self.place]
        return Subsample(
            self.rows[kept], self.X[kept], self.y[kept], weights[kept], size, place, parts
        )

    def with_design(self, X: Array) -> "Subsample":
        """Return the same rows, with the columns X in place of their design."""
        return replace(self, X=X)


def draw_subsample(sample: Sample, further: Array | None = None) -> Subsample:
    """Draw the first stage's rows from among the uncensored ones.

    ``further`` holds any (n, columns) covariates that fixed effects add.
    """
    X, y, weights = sample.X, sample.y, pseudo_outcome(sample).weights
    most_rows = max(_ROWS, _ROWS_BY_ROOT * sample.size**0.5, _ROWS_PER_TERM * X.shape[1])
    size = min(weights.sum() ** 2 / (weights @ (weights / sample.sampling.counts)), most_rows)
    group = np.arange(len(y))
    chance = 1.0 * (weights > 0)
    numbers = np.zeros(len(y))
    if sample.size > most_rows:
        # Identical rows have the same number. So they are drawn as one, with the sum of their
        # probabilities, and counts give the same sample as repeated rows.
        group = merge_rows(X if further is None else np.hstack([X, further]), y, weights)[3]
        numbers, leverage = _numbers_and_leverage(sample, weights, further)
        chance *= np.maximum(sample.sampling.counts, weights * leverage) * (most_rows / sample.size)
    # Each group of identical rows is represented by its first row.
    first = np.empty(group.max() + 1, np.intp)
    first[group[::-1]] = np.arange(len(y))[::-1]
    chance = np.minimum(np.bincount(group, chance), 1)
    if len(first) <= most_rows:  # The distinct rows are few enough to keep them all.
        chance = np.ceil(chance)
    is_kept = numbers[first] < chance
    place = np.where(is_kept, is_kept.cumsum() - 1, -1).astype(np.int32)[group]
    rows = first[is_kept]
    parts = weights / np.where(is_kept, chance, np.inf)[group]
    kept_weights = np.bincount(place + 1, parts)[1:]
    return Subsample(rows, X[rows], y[rows], kept_weights, round(size, 7), place, parts)


def thinned(sample: Sample, most: int, groups: Sequence[Array | None]) -> tuple[Array, Array]:
    """Draw about ``most`` rows, and return them with their inverse inclusion probabilities.

    Rows of high leverage are kept more often, and so are those of any small group. Each of
    ``groups`` is an (n,) mask, or None.
    """
    leverage = np.hstack(
        over_rows(
            lambda rows: np.square(sample.coordinates.columns(sample.X[rows])).mean(axis=0),
            *sample.X.shape,
        )
    )
    chance = np.maximum(leverage * sample.weights / sample.weights.mean(), 1) * (
        most / len(leverage)
    )
    for is_in in (group for group in groups if group is not None):
        chance[is_in] = np.maximum(chance[is_in], most / len(groups) / 2 / is_in.sum())
    # A plain seed would repeat the very numbers that made a column of someone's simulated data.
    rows = np.flatnonzero(np.random.default_rng(list(b"thinned")).random(len(chance)) < chance)
    return rows, 1 / np.minimum(chance[rows], 1)


def _numbers_and_leverage(
    sample: Sample, weights: Array, further: Array | None
) -> tuple[Array, Array]:
    """Return the rows' (n,) random numbers in [0, 1), and their (n,) leverage over its mean.

    Neither depends on the order of the rows, the coding of the terms, or the outcome's origin, unit
    or sign.
    """
    ranks = mid_ranks(sample.y, weights) - 0.5
    without_effects = Sample(sample.X, sample.y, sample.coordinates, sample.sampling)
    slopes = least_squares(without_effects, lambda rows: ranks[None, rows]).working[0]
    numbers, leverage = np.empty((2, len(ranks)))

    def fill(rows: slice) -> None:
        Z = sample.coordinates.columns(sample.X[rows])
        leverage[rows] = distance = np.einsum("ij,ij->j", Z, Z) / len(Z)
        if further is not None:
            distance = distance + np.einsum("ij,ij->i", further[rows], further[rows])
        phase = _CYCLES * (np.abs(ranks[rows] + slopes @ Z) + np.log1p(distance))
        numbers[rows] = phase - np.floor(phase)

    over_rows(fill, *sample.X.shape)
    return numbers, leverage
