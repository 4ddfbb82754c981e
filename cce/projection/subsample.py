"""The rows that quantiles are guessed from. An error in a guess matters only to second order."""

from typing import NamedTuple

import numpy as np

from cce.core.arrays import Array, over_rows
from cce.projection.least_squares import Ordinary
from cce.projection.pseudo_outcomes import pseudo_outcome
from cce.samples.sample import Sample

# This many times the root of the rows are enough, but no fewer than so many, or so many to a term.
_ROWS_BY_ROOT, _LEAST_ROWS, _ROWS_PER_TERM = 40, 5000, 100
# Numbers that set the order are rounded to so many decimals, so that rounding error cannot.
_DECIMALS = 7


class Subsample(NamedTuple):
    """Some of a sample's rows, with weights that make them stand for all."""

    rows: Array | slice
    X: Array
    y: Array
    weights: Array
    size: float  # the effective number of rows

    def among(self, X: Array, kept: Array) -> "Subsample":
        """Those where (n,) ``kept`` is True, with their rows of another design."""
        own = kept[self.rows]
        rows, size = np.arange(len(X))[self.rows][own], self.size * (self.weights @ own)
        return Subsample(rows, X[rows], self.y[own], self.weights[own], size / self.weights.sum())


def subsample(sample: Sample, levels: Array | None = None) -> Subsample:
    """The uncensored rows; or of many, an even sample in which rare rows count for more.

    Rows are lined up by content, so that neither their order nor counts make a difference. That
    includes the (n, m) ``levels`` from any fixed effects.
    """
    X, y, weights, (n, q) = sample.X, sample.y, pseudo_outcome(sample).weights, sample.X.shape
    count = max(_ROWS_BY_ROOT * sample.size**0.5, _LEAST_ROWS, _ROWS_PER_TERM * q)
    size = min(weights.sum() ** 2 / (weights @ (weights / sample.sampling.counts)), count)
    if sample.size <= count:
        seen = slice(None) if weights.all() else np.flatnonzero(weights)
        return Subsample(seen, X[seen], y[seen], weights[seen], round(size, _DECIMALS))
    squares = over_rows(lambda b: np.square(sample.coordinates.columns(X[b])).sum(axis=0), n, q)
    appeal = 1 + (np.concatenate(squares) / q).round(_DECIMALS)
    fitted = X @ Ordinary(sample, lambda rows: y[None, rows]).coefficients[0]
    if levels is not None:
        fitted = _scaled(fitted) + sum(map(_scaled, levels.T))
    order = _lined_up(y, _scaled(fitted), appeal)
    reached = np.cumsum((weights * appeal)[order])
    # The offset is irrational, so that no row ends just at a mark.
    marks = (np.arange(round(count)) + 0.5**0.5) * reached[-1] / round(count)
    rows, hits = np.unique(order[np.searchsorted(reached, marks)], return_counts=True)
    return Subsample(rows, X[rows], y[rows], hits / appeal[rows], size)


def _scaled(values: Array) -> Array:
    return (values - values.min()) / (np.ptp(values) or 1)


def _lined_up(y: Array, fitted: Array, appeal: Array) -> Array:
    """The order by each in turn. ``fitted`` runs from 0 to 1, so one sort serves for two."""
    key = np.unique(y, return_inverse=True)[1] * (10**_DECIMALS + 1)
    key += np.rint(fitted * 10**_DECIMALS).astype(np.int64)
    order = np.argsort(key)
    is_same = np.diff(key[order]) == 0
    is_tied = np.append(is_same, False) | np.append(False, is_same)
    tied = np.sort(order[is_tied])
    order[is_tied] = tied[np.lexsort([appeal[tied], key[tied]])]
    return order
