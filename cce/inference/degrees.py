"""Degrees of freedom: how well the data pin down a standard error.

A row's influence on a fraction is roughly its least-squares influence on the coefficient, times its
residual clipped to the fraction. That needs only the fitted planes, so it serves every estimator.
Where a few rows or clusters hold most of it, the standard error is itself uncertain.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from cce.core.arrays import TINY, Array, blocks
from cce.core.grid import widths_and_total
from cce.core.integrals import unchanged
from cce.core.process import QuantileProcess
from cce.core.sample import Sample
from cce.core.sampling import IndependentRows
from cce.runtime.work import current_job

# These were chosen by simulation; docs/methods.md has the rules and docs/coverage.md the evidence.
LEAST_DEGREES = 2.0
_ROWS_PER_DEGREE = 3.0
_TAIL_DISCOUNT = 3.0
# Student's t is the normal for all purposes here, and its quantiles are still the larger.
MOST_DEGREES = 1e6


@dataclass(frozen=True, eq=False)
class Degrees:
    """For m contrasts of the terms, (K + 1, m): a row for each fraction, then one for their sum."""

    sample: Sample
    process: QuantileProcess
    edges: Array

    @property
    def widths(self) -> Array:
        """(K + 1,) of the fractions, and of their sum."""
        return widths_and_total(tuple(self.edges))

    def of_sandwich(self, contrasts: Array, inverse: Callable[[Array], Array] = unchanged) -> Array:
        """A sandwich has noise in its filling, from few units, and in its bread, from few rows."""
        filling, rows = self._measured(contrasts, inverse)
        bread = LEAST_DEGREES + np.outer(self.widths, rows) / _ROWS_PER_DEGREE
        return self._bounded(1 / (1 / filling + 1 / bread))

    def of_bootstrap(
        self, contrasts: Array, inverse: Callable[[Array], Array] = unchanged
    ) -> Array:
        """Draws show the noise of the bread, but nothing of a tail beyond the sample's own.

        ``inverse`` takes the outcome to the scale on which the results are reported.
        """
        if not self.sample.design.has_percentiles:
            return self.of_sandwich(contrasts, inverse)
        df = self._measured(contrasts, inverse)[0]
        df[np.unique([0, len(df) - 2, len(df) - 1])] /= _TAIL_DISCOUNT
        return self._bounded(df)

    def _bounded(self, df: Array) -> Array:
        design = self.sample.design
        return np.minimum(np.maximum(df, LEAST_DEGREES), min(max(design.units - 1, 1), design.rank))

    def _measured(self, contrasts: Array, inverse: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Satterthwaite's degrees of freedom over the units, and (m,) the effective rows."""
        sample = self.sample
        rows = sample.coordinates.rows(contrasts)
        rows = rows / np.maximum(np.hypot.reduce(rows, axis=1), TINY)[:, None]
        residuals = _ClippedResiduals(sample, self.process, self.edges, inverse)
        by_row = isinstance(sample.design, IndependentRows)
        second, fourth = _power_sums(self._row_factors(residuals if by_row else None), rows)
        effective_rows = second[0] ** 2 / np.maximum(fourth[0], TINY)
        if by_row:
            return _satterthwaite(second[1:], fourth[1:], sample.size), effective_rows
        design = sample.design
        parts = map(design.deviations, _by_cluster(sample, residuals))
        sums = [_power_sums([(part, np.ones((2, 1, len(part))))], rows) for part in parts]
        second, fourth = np.concatenate(sums, axis=1)
        # Centring within strata leaves fewer independent shares than there are units.
        independent = design.rank / max(design.units - 1, 1)
        return _satterthwaite(second, fourth, design.units) * independent, effective_rows

    def _row_factors(self, residuals: "_ClippedResiduals | None") -> Iterable[tuple[Array, Array]]:
        """Blocks for ``_power_sums``: the weight alone, and then times each clipped residual."""
        sample = self.sample
        for block in blocks(0, len(sample.y), sample.X.shape[1] + len(self.edges)):
            current_job().advance()
            factors = np.ones((1, block.stop - block.start))
            if residuals is not None:
                factors = np.vstack([factors, residuals(block)])
            # A row with count f is f units, each with 1 / f of the row's weight.
            counts = sample.design.counts[block]
            squares = np.square(factors * sample.design.sampling[block])
            powers = np.array([squares * counts, squares * (squares * counts)])
            yield sample.coordinates.design(sample.X[block]), powers


class _ClippedResiduals:
    """Each outcome less its fitted median, after both are clipped to a fraction's two planes."""

    def __init__(
        self,
        sample: Sample,
        process: QuantileProcess,
        edges: Array,
        inverse: Callable[[Array], Array],
    ) -> None:
        self._sample, self._inverse = sample, inverse
        low = max(process.knots[0], process.identified[0])
        high = min(process.knots[-1], process.identified[1])
        self._planes = process(np.clip(np.append(edges, 0.5), low, high))
        self.fractions = len(edges) - 1
        # Any common unit will do, and this one keeps fourth powers in range.
        self._unit = float(np.ptp(inverse(sample.y.copy()))) or 1.0

    def __call__(self, rows: slice, fractions: slice = slice(None)) -> Array:
        """(fractions + 1, rows): the last is the sum of the others."""
        first, stop, _ = fractions.indices(self.fractions)
        fitted = self._planes[[*range(first, stop + 1), -1]] @ self._sample.X[rows].T
        low, high = fitted[:-2], fitted[1:-1]
        with np.errstate(all="ignore"):
            outcome, median = (
                self._inverse(np.minimum(np.maximum(values, low), high))
                for values in (self._sample.y[rows], fitted[-1])
            )
            parts = np.nan_to_num((outcome - median) / self._unit, posinf=0.0, neginf=0.0)
        return np.vstack([parts, parts.sum(axis=0)])


def _by_cluster(sample: Sample, residuals: _ClippedResiduals) -> Iterable[Array]:
    """For each fraction and then their sum, (clusters, q) sums of the rough influences."""
    Z, total = sample.coordinates.design(sample.X), np.zeros(1)
    for k in range(residuals.fractions):
        values = residuals(slice(None), slice(k, k + 1))[0]
        part = sample.design.scores(values - np.average(values, weights=sample.weights), Z)
        total = total + part
        yield part
    yield total


def _power_sums(parts: Iterable[tuple[Array, Array]], rows: Array) -> Array:
    """(2, J, m): for each c among ``rows``, weighted sums of (z'c)^2 and of (z'c)^4.

    ``parts`` yields blocks of the z, (n, q), each with J weights for either power, (2, J, n).
    """
    m, q = rows.shape
    if m > q**3:  # as when predicting for every row
        return _power_sums_by_moments(parts, rows)
    sums = np.zeros(1)
    for Z, weights in parts:
        found = np.empty((2, weights.shape[1], m))
        for block in blocks(0, m, len(Z)):
            squares = np.square(Z @ rows[block].T)
            found[:, :, block] = weights[0] @ squares, weights[1] @ np.square(squares)
        sums = sums + found
    return sums


def _power_sums_by_moments(parts: Iterable[tuple[Array, Array]], rows: Array) -> Array:
    """The same from the moments of z, which are gathered once however many c there are."""
    i, j = np.triu_indices(rows.shape[1])
    second = fourth = np.zeros(1)
    for Z, weights in parts:
        pairs = Z[:, i] * Z[:, j]
        second = second + weights[0] @ pairs
        fourth = fourth + np.array([(pairs.T * each) @ pairs for each in weights[1]])
    pairs = rows[:, i] * rows[:, j] * np.where(i == j, 1.0, 2.0)
    return np.array([second @ pairs.T, [((pairs @ each) * pairs).sum(axis=1) for each in fourth]])


def _satterthwaite(variance: Array, squared_shares: Array, units: int) -> Array:
    """The degrees of freedom of a variance that is the sum of one share from each unit."""
    spread = squared_shares - variance**2 / units
    df = 2 * variance**2 / np.where(spread > 0, spread, np.nan)
    return np.clip(np.nan_to_num(df, nan=MOST_DEGREES), LEAST_DEGREES, MOST_DEGREES)
