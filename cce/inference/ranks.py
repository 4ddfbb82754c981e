"""Where each row lies in a quantile process: the levels at which it is above the plane, or on it.

The *plane* is the fitted quantile at one level. A row's conditional *rank* is the total length of
the levels at which it lies above the plane. A *piece* is the process between two of its knots, and
a *stretch* is a run of pieces.

Comparing each of n rows with every piece would take n^2 steps. But over a stretch the plane stays
inside a small box, and a row that the box cannot reach is on one side throughout. So each stretch
passes only its doubtful rows on to its parts.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cce.core.arrays import Array, blocks
from cce.quantiles.process import QuantileProcess
from cce.runtime.work import current_job, thread_map
from cce.samples.sample import Sample

# A stretch is split into this many parts.
_PARTS = 8
# A stretch with no more pieces than this is compared with its rows directly.
_FEW_PIECES = 48
# So is a stretch with no more pairs of a row and a piece than this.
_FEW_PAIRS = 2**17


@dataclass(frozen=True, eq=False)
class Ranks:
    """The conditional ranks of n rows. A row that stays on the plane has a range of ranks."""

    above: Array  # (n,) the length of the levels at which the row is above the plane
    on: Array  # (n,) the length of the levels at which it is on the plane

    @property
    def middle(self) -> Array:
        """The (n,) mid-ranks, in which the levels spent on the plane count half, as for ties."""
        return self.above + self.on / 2

    def below(self, levels: Array, rows: slice = slice(None)) -> Array:
        """Return the (rows, levels) share of each row that ranks below each level.

        A row is spread evenly over the levels at which it lies on the plane.
        """
        above, on = self.above[rows, None], self.on[rows, None]
        return np.where(
            on > 0, np.clip((levels - above) / np.where(on > 0, on, 1), 0, 1), levels > above
        )


def find_ranks(sample: Sample, process: QuantileProcess, tolerance: float) -> Ranks:
    """Return the conditional rank of each of the sample's rows in a fitted process.

    A residual within ``tolerance`` counts as zero. Where a backend cuts off the ends of the
    process, they are taken as flat.
    """
    knots, values = process.knots, process.values
    low, high = process.identified
    lengths = np.diff(np.clip(knots, low, high))
    if process.is_steps:
        lengths[0] += max(knots[0] - low, 0)
        lengths[-1] += max(high - knots[-1], 0)
    else:
        values = np.concatenate([values[:1], values, values[-1:]])
        lengths = np.concatenate([[max(knots[0] - low, 0)], lengths, [max(high - knots[-1], 0)]])
    search = _Search(sample, values, lengths, tolerance)
    all_rows = np.arange(len(sample.y))
    total = np.zeros((2, len(sample.y)))
    # Two parts at a time keep the memory down, and their fixed order keeps the sums reproducible.
    parts = _parts(0, len(lengths))
    for first in range(0, len(parts), 2):
        for above_and_on in thread_map(
            lambda ends: search(all_rows, *ends), parts[first : first + 2]
        ):
            total += above_and_on
    return Ranks(np.minimum(low + total[0], 1.0), total[1])


def _parts(first: int, stop: int) -> list[tuple[int, int]]:
    """Split a stretch of pieces into at most ``_PARTS`` parts, each as (first, stop)."""
    return list(pairwise(np.unique(np.linspace(first, stop, _PARTS + 1).astype(int)).tolist()))


@dataclass(frozen=True, eq=False)
class _Search:
    """The recursive search for the levels at which rows are above the plane, or on it."""

    sample: Sample
    values: Array  # (pieces, q) planes of steps, or (pieces + 1, q) ends of straight pieces
    lengths: Array  # (pieces,) the length of the levels that each piece spans
    tolerance: float  # a residual no larger than this counts as zero

    def __call__(self, rows: Array, first: int, stop: int) -> Array:
        """Return the lengths of the levels at which rows are above the plane, and on it.

        The result is (2, rows), and counts only the pieces from ``first`` up to ``stop``.
        """
        lengths = self.lengths[first:stop]
        planes = self.values[first : stop + len(self.values) - len(self.lengths)]
        if len(lengths) <= _FEW_PIECES or len(rows) * len(lengths) <= _FEW_PAIRS:
            current_job().advance(float(lengths.sum()))
            return self._compare_directly(rows, planes, lengths)
        residual, reach = self._residual_and_reach(rows, planes)
        above_and_on = np.zeros((2, len(rows)))
        above_and_on[0, residual - reach > self.tolerance] = lengths.sum()
        above_and_on[1, np.abs(residual) + reach <= self.tolerance] = lengths.sum()
        doubtful = np.flatnonzero(np.abs(np.abs(residual) - self.tolerance) <= reach)
        above_and_on[:, doubtful] = sum(self(rows[doubtful], *ends) for ends in _parts(first, stop))
        return above_and_on

    def _residual_and_reach(self, rows: Array, planes: Array) -> Array:
        """Return each row's residual from the planes' mean, and a bound on how far it can differ.

        The result is (2, rows). The bound holds for the residual from any of the planes. It comes
        from a box around them, along their principal axes.
        """
        coordinates, centre = self.sample.coordinates, planes.mean(axis=0)
        moves = (planes - centre) @ coordinates.to_working
        axes = np.linalg.eigh(moves.T @ moves)[1]
        half_widths = np.abs(moves @ axes).max(axis=0)
        residual_and_reach = np.empty((2, len(rows)))
        for block in blocks(0, len(rows), len(centre)):
            X = self.sample.X.take(rows[block], axis=0)
            residual_and_reach[0, block] = self.sample.y[rows[block]] - X @ centre
            residual_and_reach[1, block] = np.abs(coordinates.design(X) @ axes) @ half_widths
        return residual_and_reach

    def _compare_directly(self, rows: Array, planes: Array, lengths: Array) -> Array:
        """Return the (2, rows) lengths above and on the plane, by examining every piece."""
        above_and_on = np.empty((2, len(rows)))
        for block in blocks(0, len(rows), len(planes)):
            X, y = self.sample.X.take(rows[block], axis=0), self.sample.y[rows[block]]
            residuals = y[:, None] - X @ planes.T
            is_on, above = np.abs(residuals) <= self.tolerance, residuals > self.tolerance
            if len(planes) > len(lengths):  # A straight piece may pass the row on its way.
                residuals[is_on] = 0.0
                left, right = residuals[:, :-1], residuals[:, 1:]
                span = np.abs(left) + np.abs(right)
                is_on = span == 0
                above = (np.maximum(left, 0) + np.maximum(right, 0)) / np.where(is_on, 1, span)
            above_and_on[:, block] = above @ lengths, is_on @ lengths
        return above_and_on
