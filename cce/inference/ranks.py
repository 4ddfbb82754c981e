"""Where each row lies in a quantile process: the levels at which it is above the plane, or on it.

Comparing every row with every piece would take n^2 steps. But over a stretch of levels the plane
stays inside a small box, and a row that the box cannot reach is on one side throughout. So each
stretch passes only its doubtful rows on to its parts.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cce.core.arrays import Array, blocks
from cce.quantiles.process import QuantileProcess
from cce.runtime.work import current_job, thread_map
from cce.samples.sample import Sample

_PARTS = 8
# A stretch with no more pieces than the first, or no more pairs of a row and a piece than the
# second, is compared directly.
_FEW_PIECES, _FEW_PAIRS = 48, 2**17


@dataclass(frozen=True, eq=False)
class Ranks:
    """For each row, (n,), the length of the levels at which it is above the plane, and on it."""

    above: Array
    on: Array

    @property
    def middle(self) -> Array:
        """Levels on the plane count half, as in the mid-rank of ties."""
        return self.above + self.on / 2

    def below(self, levels: Array, rows: slice = slice(None)) -> Array:
        """(rows, levels): how much of each row ranks below each level. A tie is spread evenly."""
        above, on = self.above[rows, None], self.on[rows, None]
        return np.where(
            on > 0, np.clip((levels - above) / np.where(on > 0, on, 1), 0, 1), levels > above
        )


def find_ranks(sample: Sample, process: QuantileProcess, tolerance: float) -> Ranks:
    """A residual within ``tolerance`` is zero. Ends that a backend cuts off are taken as flat."""
    knots, values, (low, high) = process.knots, process.values, process.identified
    lengths = np.diff(np.clip(knots, low, high))
    if process.is_steps:
        lengths[0] += max(knots[0] - low, 0)
        lengths[-1] += max(high - knots[-1], 0)
    else:
        values = np.concatenate([values[:1], values, values[-1:]])
        lengths = np.concatenate([[max(knots[0] - low, 0)], lengths, [max(high - knots[-1], 0)]])
    search = _Search(sample, values, lengths, tolerance)
    everyone, total = np.arange(len(sample.y)), np.zeros((2, len(sample.y)))
    # Pairs of parts keep the memory down, and their fixed order keeps the sums the same.
    parts = _parts(0, len(lengths))
    for first in range(0, len(parts), 2):
        for found in thread_map(lambda ends: search(everyone, *ends), parts[first : first + 2]):
            total += found
    return Ranks(np.minimum(low + total[0], 1.0), total[1])


def _parts(first: int, stop: int) -> list[tuple[int, int]]:
    return list(pairwise(np.unique(np.linspace(first, stop, _PARTS + 1).astype(int)).tolist()))


@dataclass(frozen=True, eq=False)
class _Search:
    sample: Sample
    values: Array  # a row for each piece; or with one more, the ends of straight pieces
    lengths: Array
    tolerance: float

    def __call__(self, rows: Array, first: int, stop: int) -> Array:
        """(2, rows): the lengths above and on the plane, among these pieces."""
        lengths = self.lengths[first:stop]
        planes = self.values[first : stop + len(self.values) - len(self.lengths)]
        if len(lengths) <= _FEW_PIECES or len(rows) * len(lengths) <= _FEW_PAIRS:
            current_job().advance(float(lengths.sum()))
            return self._directly(rows, planes, lengths)
        residual, reach = self._bounds(rows, planes)
        found = np.zeros((2, len(rows)))
        found[0, residual - reach > self.tolerance] = lengths.sum()
        found[1, np.abs(residual) + reach <= self.tolerance] = lengths.sum()
        doubtful = np.flatnonzero(np.abs(np.abs(residual) - self.tolerance) <= reach)
        found[:, doubtful] = sum(self(rows[doubtful], *ends) for ends in _parts(first, stop))
        return found

    def _bounds(self, rows: Array, planes: Array) -> Array:
        """Each row's residual from the middle of the planes, and how far any of them can differ."""
        coordinates, centre = self.sample.coordinates, planes.mean(axis=0)
        moves = (planes - centre) @ coordinates.to_working
        axes = np.linalg.eigh(moves.T @ moves)[1]
        half_widths = np.abs(moves @ axes).max(axis=0)
        found = np.empty((2, len(rows)))
        for block in blocks(0, len(rows), len(centre)):
            X = self.sample.X.take(rows[block], axis=0)
            found[0, block] = self.sample.y[rows[block]] - X @ centre
            found[1, block] = np.abs(coordinates.design(X) @ axes) @ half_widths
        return found

    def _directly(self, rows: Array, planes: Array, lengths: Array) -> Array:
        found = np.empty((2, len(rows)))
        for block in blocks(0, len(rows), len(planes)):
            X, y = self.sample.X.take(rows[block], axis=0), self.sample.y[rows[block]]
            residuals = y[:, None] - X @ planes.T
            is_on, above = np.abs(residuals) <= self.tolerance, residuals > self.tolerance
            if len(planes) > len(lengths):  # a straight piece may pass the row on its way
                residuals[is_on] = 0.0
                left, right = residuals[:, :-1], residuals[:, 1:]
                span = np.abs(left) + np.abs(right)
                is_on = span == 0
                above = (np.maximum(left, 0) + np.maximum(right, 0)) / np.where(is_on, 1, span)
            found[:, block] = above @ lengths, is_on @ lengths
        return found
