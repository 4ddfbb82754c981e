"""From the curves of people who are alike to a curve for all the rows.

Both summaries evaluate every row's curve at many levels, so the process is first cut into *cells*,
and replaced by its mean over each. That keeps the mean of every fraction and of the whole exact.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cce.core.arrays import TINY, Array, blocks
from cce.core.integrals import FittedQuantiles, Integrals, integrate, unchanged
from cce.core.process import QuantileProcess
from cce.runtime.work import current_job
from cce.simplex.compiled.jit import kernel
from cce.simplex.merging import merge_rows

# The estimate takes as many cells as give this many fitted values, and no fewer than the second.
_VALUES, _LEAST_CELLS = 3 * 10**7, 400
# The bins that stand in for sorting those values. A draw only shows a spread, and needs fewer.
_BINS, _BINS_OF_A_DRAW = 2**17, 2**11
# With censoring, the population is identified while at most this share of it is unaccounted for.
_UNPLACED = 0.001


@dataclass(frozen=True, eq=False)
class Everyone:
    """The distinct design rows of a population, and the way back to the outcome's scale.

    Attributes
    ----------
    rows : (m, q)
    row_of : (n,) the place among them of each row of the sample.
    is_mixed : whether the rows' outcomes are ranked together, rather than each row's by itself.
    """

    rows: Array
    row_of: Array
    back: Callable[[Array], Array]
    is_mixed: bool

    @classmethod
    def of(cls, X: Array, back: Callable[[Array], Array], is_mixed: bool) -> "Everyone":
        """From a design with a row for each of the sample's."""
        rows, _, _, row_of = merge_rows(X, np.zeros(len(X)), np.ones(len(X)))
        return cls(rows, row_of, back, is_mixed)

    def mean_row(self, weights: Array) -> Array:
        """(q,)"""
        return self._shares(weights) @ self.rows

    def estimate(self, process: QuantileProcess, weights: Array, edges: Array) -> Integrals:
        """The integrals of the one curve."""
        cells = max(_VALUES // len(self.rows), _LEAST_CELLS)
        if not self._is_linear and (len(process.values) > cells or not process.is_steps):
            cells = min(cells, _LEAST_CELLS * len(process.values))
            # Narrow near the ends, where curves are steep.
            levels = np.sin(np.pi / 2 * (1 - np.cos(np.linspace(0, np.pi, cells))) / 2) ** 2
            process = integrate(process, np.union1d(edges, levels)).as_steps()
        return self._integrals(process, weights, edges, _BINS)

    def draw(self, steps: QuantileProcess, weights: Array, edges: Array) -> Integrals:
        """The same more roughly, from a process that is already cut into cells."""
        return self._integrals(steps, weights, edges, _BINS_OF_A_DRAW)

    @property
    def _is_linear(self) -> bool:
        return not self.is_mixed and self.back is unchanged

    def _shares(self, weights: Array) -> Array:
        return np.bincount(self.row_of, weights / weights.sum(), len(self.rows))

    def _integrals(
        self, process: QuantileProcess, weights: Array, edges: Array, bins: int
    ) -> Integrals:
        if self._is_linear:
            return integrate(process, edges, FittedQuantiles(self.mean_row(weights)[None]))
        shares = self._shares(weights)
        if self.is_mixed:
            itself = FittedQuantiles(np.ones((1, 1)), self.back)
            return integrate(_mixture(process, self.rows, shares, bins), edges, itself)
        heights = np.zeros(len(process.values))
        for block in blocks(0, len(shares), len(heights)):
            current_job().advance()
            heights += (
                FittedQuantiles(self.rows[block], self.back).at(process.values) @ shares[block]
            )
        curve = QuantileProcess(process.knots, heights[:, None], identified=process.identified)
        return integrate(curve, edges)


def _mixture(steps: QuantileProcess, rows: Array, shares: Array, bins: int) -> QuantileProcess:
    """The quantile function of x'b(p), for a random row x and a random level p.

    The values are too many to sort, so they are tallied in narrow bins, each of which keeps its
    mean. Only the bin that holds an edge of the grid is then approximate.
    """
    lengths, values = np.diff(steps.knots), np.ascontiguousarray(steps.values.T)
    some = rows[:: len(rows) // 64 + 1] @ values
    centre = float(np.average(some.mean(axis=0), weights=lengths))
    scale = float(np.average(np.abs(some - centre).mean(axis=0), weights=lengths)) + TINY
    tallies, highest = np.zeros((bins + 1, 2)), np.empty(len(rows))
    for block in blocks(0, len(rows), len(lengths)):
        current_job().advance()
        fitted = rows[block] @ values
        _tally(
            fitted,
            shares[block],
            lengths,
            centre,
            scale,
            np.empty(len(lengths), np.uint32),
            tallies,
        )
        if steps.identified[1] < 1:
            highest[block] = fitted.max(axis=1)
    mass, sums = tallies[tallies[:, 0] > 0].T
    knots = np.minimum(steps.knots[0] + np.append(0, np.cumsum(mass)), steps.knots[-1])
    knots[-1], heights = steps.knots[-1], centre + sums / mass
    end = steps.identified[1]
    if end < 1:
        # Of a row's outcomes past the end, we know only that they exceed its highest quantile.
        order = np.argsort(highest)
        unplaced = (1 - end) * np.cumsum(shares[order])
        ceiling = highest[order[np.searchsorted(unplaced[:-1], _UNPLACED)]]
        end = knots[np.searchsorted(heights, ceiling + scale / bins, "right")]
    return QuantileProcess(knots, heights[:, None], identified=(0.0, end))


@kernel
def _tally(
    fitted: Array,
    shares: Array,
    lengths: Array,
    centre: float,
    scale: float,
    places: Array,
    tallies: Array,
) -> None:
    """Add each value's mass, and its mass times its distance from the centre, to its bin."""
    last = np.uint32(len(tallies) - 1)  # a value that overflowed must not write out of bounds
    half = last / 2
    for i in range(len(shares)):
        # In one loop, each division would wait for the tally before it.
        for j in range(len(lengths)):
            distance = fitted[i, j] - centre
            places[j] = np.int32(half + half * (distance / (abs(distance) + scale)))
        for j in range(len(lengths)):
            place, mass = min(places[j], last), shares[i] * lengths[j]
            tallies[place, 0] += mass
            tallies[place, 1] += mass * (fitted[i, j] - centre)
