"""Degrees of freedom: how well the data pin down a standard error.

A row's influence on a fraction is roughly its least-squares influence on the coefficient, times a
residual. Where a few rows or clusters hold most of it, the standard error is itself uncertain.
"""

from collections.abc import Callable, Iterable
from weakref import WeakKeyDictionary

import numpy as np

from cce.core.arrays import TINY, Array, blocks, distinct_rows, sum_over_rows
from cce.inference.fitted_grid import FittedGrid, Residuals
from cce.quantiles.integrals import unchanged
from cce.runtime.work import in_batches
from cce.samples.sample import Sample
from cce.samples.sampling import SamplingDesign

# These were chosen by simulation: docs/inference.md has the rules, docs/coverage.md the evidence.
LEAST_DEGREES = 2.0
_ROWS_PER_DEGREE = 3.0
_TAIL_DISCOUNT = 3.0
# Student's t is the normal for all purposes here, and its quantiles are still the larger.
MOST_DEGREES = 1e6

_Back = Callable[[Array], Array]
_OF_THE_TERMS = WeakKeyDictionary[FittedGrid, tuple[Array, Array]]()


def sandwich_df(fitted: FittedGrid, contrasts: Array, back: _Back = unchanged) -> Array:
    """(K + 1, m), for the means of m contrasts, on the scale that ``back`` takes the outcome to.

    A sandwich has noise in its meat, from few PSUs, and in its bread, from few rows.
    """
    return _with_bread(fitted, *_measured(fitted, contrasts, back))


def bootstrap_df(fitted: FittedGrid, contrasts: Array, back: _Back = unchanged) -> Array:
    """Draws show the noise of the bread, but nothing of a tail beyond the sample's own."""
    return _with_tails(fitted, _measured(fitted, contrasts, back)[0])


def normal_df(fitted: FittedGrid, contrasts: Array, back: _Back = unchanged) -> Array:
    """Draws from the sandwich show neither."""
    meat, rows = _measured(fitted, contrasts, back)
    return np.minimum(_with_bread(fitted, meat, rows), _with_tails(fitted, meat))


class RowDegrees:
    """Satterthwaite's, from the influences themselves, as if the rows were independent."""

    def __init__(self, sample: Sample) -> None:
        self._sampling, self._sums = sample.sampling, np.zeros(1)
        self._unit = np.ptp(sample.y) or 1.0  # keeps fourth powers in range

    def add(self, rows: slice, influences: Array) -> None:
        """(rows, m) of one block."""
        squares = np.square(influences * (self._sampling.sampling_weights[rows, None] / self._unit))
        self._sums = self._sums + self._sampling.counts[rows] @ np.array([squares, squares**2])

    def result(self) -> Array:
        """(m,)"""
        return _satterthwaite(self._sums[0], self._sums[1], self._sampling.size)


def _with_bread(fitted: FittedGrid, meat: Array, rows: Array) -> Array:
    if fitted.has_known_bread:
        return _bounded(meat, fitted.sample.sampling)
    bread = LEAST_DEGREES + fitted.widths * rows / _ROWS_PER_DEGREE
    return _bounded(1 / (1 / meat + 1 / bread), fitted.sample.sampling)


def _with_tails(fitted: FittedGrid, meat: Array) -> Array:
    df = meat.copy()
    df[np.unique([0, len(df) - 2, len(df) - 1])] /= _TAIL_DISCOUNT
    return _bounded(df, fitted.sample.sampling)


def _bounded(df: Array, sampling: SamplingDesign) -> Array:
    return np.minimum(
        np.maximum(df, LEAST_DEGREES), min(max(sampling.psus - 1, 1), sampling.max_df)
    )


def _measured(fitted: FittedGrid, contrasts: Array, back: _Back) -> tuple[Array, Array]:
    """The terms' own are kept, since the coefficients and their contributions all need them."""
    if back is not unchanged or not np.array_equal(contrasts, np.eye(contrasts.shape[1])):
        return _measure(fitted, contrasts, back)
    if fitted not in _OF_THE_TERMS:
        _OF_THE_TERMS[fitted] = _measure(fitted, contrasts, back)
    return _OF_THE_TERMS[fitted]


def _measure(fitted: FittedGrid, contrasts: Array, back: _Back) -> tuple[Array, Array]:
    """Satterthwaite's degrees of freedom over the PSUs, and (m,) the effective rows."""
    scores, sampling = fitted.scores, fitted.sample.sampling
    sample = fitted.sample if scores else fitted.sample.varying
    distinct, place = distinct_rows(contrasts)
    rows = sample.coordinates.rows(distinct)
    rows = rows / np.maximum(np.hypot.reduce(rows, axis=1), TINY)[:, None]
    residuals, count, by_row = (
        fitted.residuals(back),
        len(fitted.edges),
        sampling.psu_of_rows is None,
    )
    second, fourth = _over_rows(sample, residuals, count if by_row else 0, rows)
    effective_rows = second[0] ** 2 / np.maximum(fourth[0], TINY)
    if by_row:
        return _satterthwaite(second[1:], fourth[1:], sample.size)[:, place], effective_rows[place]
    # Each is put on a scale that keeps fourth powers in range.
    each = scores or _by_cluster(sample, residuals, count)
    parts = (sampling.deviations(x / (np.abs(x).max() or 1.0)) for x in each)
    sums = [_power_sums(part, np.ones((2, 1, len(part))), rows) for part in parts]
    second, fourth = np.concatenate(sums, axis=1)
    # Centring within strata leaves fewer independent shares than there are PSUs.
    df = _satterthwaite(second, fourth, sampling.psus) * sampling.max_df / max(sampling.psus - 1, 1)
    return df[:, place], effective_rows[place]


def _over_rows(sample: Sample, residuals: Residuals, count: int, rows: Array) -> Array:
    """``_power_sums`` with the weight alone, and then times each of so many residuals."""
    sampling, (m, q) = sample.sampling, rows.shape
    by_moments = m > q**3  # as when predicting for every row
    kinds = 1 + count

    def sums(block: slice) -> Array:
        powers = np.ones((2, kinds, block.stop - block.start))
        if count:
            np.square(residuals(block, slice(count)), out=powers[0, 1:])
        if sampling.is_weighted:
            powers[0] *= np.square(sampling.sampling_weights[block])
        np.square(powers[0], out=powers[1])
        if sampling.has_counts:  # a row with count f is f PSUs, each with 1 / f of its weight
            powers *= sampling.counts[block]
        Z = sample.coordinates.columns(sample.X[block]).T
        return _moments(Z, powers) if by_moments else _power_sums(Z, powers, rows)

    total = sum_over_rows(sums, len(sample.y), q + kinds)
    return _from_moments(total, rows) if by_moments else total


def _by_cluster(sample: Sample, residuals: Residuals, count: int) -> Iterable[Array]:
    """For each fraction and then the whole, (clusters, q) sums of the rough influences."""
    Z = sample.coordinates.design(sample.X)

    def scores(k: int) -> Array:
        values = np.hstack([residuals(x, slice(k, k + 1))[0] for x in blocks(0, len(Z), count)])
        return sample.sampling.scores(values - values @ sample.weights / sample.size, Z)

    return in_batches(scores, range(count))


def _power_sums(Z: Array, weights: Array, rows: Array) -> Array:
    """(2, J, m): for each c among ``rows``, weighted sums of (z'c)^2 and of (z'c)^4.

    The z are the rows of Z, (n, q), and there are J weights for either power, (2, J, n).
    """
    found = np.empty((2, weights.shape[1], len(rows)))
    for block in blocks(0, len(rows), len(Z)):
        squares = np.square(rows[block] @ Z.T)
        found[0, :, block] = weights[0] @ squares.T
        found[1, :, block] = weights[1] @ np.square(squares, out=squares).T
    return found


def _moments(Z: Array, weights: Array) -> Array:
    """(J, 1 + pairs, pairs): the second and fourth moments of z, for any number of c."""
    i, j = np.triu_indices(Z.shape[1])
    pairs = Z[:, i] * Z[:, j]
    return np.array(
        [
            np.vstack([second, pairs.T * fourth]) @ pairs
            for second, fourth in zip(*weights, strict=True)
        ]
    )


def _from_moments(moments: Array, rows: Array) -> Array:
    """What ``_power_sums`` would give."""
    i, j = np.triu_indices(rows.shape[1])
    pairs = rows[:, i] * rows[:, j] * np.where(i == j, 1.0, 2.0)
    fourth = [((pairs @ each) * pairs).sum(axis=1) for each in moments[:, 1:]]
    return np.array([moments[:, 0] @ pairs.T, fourth])


def _satterthwaite(variance: Array, squared_shares: Array, psus: int) -> Array:
    """The degrees of freedom of a variance that is the sum of one share from each PSU."""
    spread = squared_shares - variance**2 / psus
    df = 2 * variance**2 / np.where(spread > 0, spread, np.nan)
    return np.clip(np.nan_to_num(df, nan=MOST_DEGREES), LEAST_DEGREES, MOST_DEGREES)
