"""The rows' places among the fractions of an outcome y, formed among everyone.

A row lies below the edge at level p to a degree s: 1 if its outcome is under the quantile q, and 0
if it is over. The rows tied at q share what is left of p in proportion.

The edges are estimates. As an edge moves, it takes in rows whose outcome is near q, so the total of
a variable w below it moves by the mean of w there. That *edge mean* is found from a straight line
in y through the nearby rows. For w = y it is q itself.

Rows that have the same s at all K + 1 edges form a *segment*. There are G of them, at most 2 K + 3.
"""

from typing import NamedTuple

import numpy as np

from cce.core.arrays import ROUNDING, Array
from cce.samples.sample import Sample

# An edge mean uses the rows within this many times sqrt(p (1 - p)) n^(-1/3) of p in rank.
_WINDOW = 2.0


class Ranking:
    """A sample's rows, sorted by outcome and gathered into runs of tied values.

    Attributes
    ----------
    order : (n,) the rows, from the least outcome to the greatest.
    starts : (runs + 1,) the place in ``order`` at which each run starts, and then n.
    values : (runs,) the distinct outcomes.
    ranks : (runs + 1,) the share of the weight below each run, and then 1.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample, self.order = sample, np.argsort(sample.y)
        ordered = sample.y[self.order]
        self.starts = np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1], True])
        self.values = ordered[self.starts[:-1]]
        below = np.append(0.0, self.totals(sample.weights).cumsum())
        self.ranks = below / below[-1]

    def totals(self, values: Array) -> Array:
        """Return the (runs,) sums of (n,) values."""
        return np.add.reduceat(values[self.order], self.starts[:-1])

    def for_rows(self, of_runs: Array) -> Array:
        """Give each row its run's entry."""
        of_rows = np.empty(len(self.order), of_runs.dtype)
        of_rows[self.order] = np.repeat(of_runs, np.diff(self.starts))
        return of_rows

    def run_at(self, levels: Array) -> Array:
        """Return the run that holds each level. A level on a boundary belongs to the lower run."""
        return np.searchsorted(self.ranks[1:-1], levels - ROUNDING)

    def degrees_below(self, runs: Array, levels: Array) -> Array:
        """Return the (runs, levels) degrees s to which these runs lie below these levels."""
        low, high = self.ranks[runs, None], self.ranks[runs + 1, None]
        degrees = np.divide(
            levels - low, high - low, out=np.zeros((len(runs), len(levels))), where=high > low
        )
        is_under, is_over = high <= levels + ROUNDING, low >= levels - ROUNDING
        return np.select([is_under, is_over], [1.0, 0.0], degrees)


class Window(NamedTuple):
    """The rows near an edge, and the coefficients that turn their values into an edge mean."""

    rows: Array
    coefficients: Array


class Partition:
    """The segments of a ranked sample, for one grid.

    Attributes
    ----------
    segment : (n,) each row's segment.
    below : (G, K + 1) the degree to which each segment lies below each edge.
    ranges : (K + 1, 2) the least and the greatest outcome in each fraction, and in the whole grid.
    """

    def __init__(self, ranking: Ranking, edges: Array) -> None:
        self.ranking, self.sample, self.edges = ranking, ranking.sample, edges
        at_edges, runs = ranking.run_at(edges), len(ranking.values)
        bounds = np.unique([0, *at_edges, *at_edges + 1, runs])
        self.segment = ranking.for_rows(np.repeat(np.arange(len(bounds) - 1), np.diff(bounds)))
        self.below = ranking.degrees_below(bounds[:-1], edges)
        is_in = self.membership > 0
        first, last = is_in.argmax(axis=0), len(is_in) - 1 - is_in[::-1].argmax(axis=0)
        self.ranges = ranking.values[np.column_stack([bounds[first], bounds[last + 1] - 1])]
        self._windows = list(map(self._window, edges, at_edges))

    @property
    def membership(self) -> Array:
        """The (G, K + 1) share of each segment that lies in each fraction, and in the grid."""
        return between_edges(self.below)

    @property
    def counts(self) -> Array:
        """The (K + 1,) observations in each fraction and in the whole grid, with ties shared."""
        return np.bincount(self.segment, self.sample.sampling.counts) @ self.membership

    def edge_means(self, values: Array) -> Array:
        """Return the (K + 1,) means of (n,) values at the edges."""
        return np.array([window.coefficients @ values[window.rows] for window in self._windows])

    def _window(self, level: float, run: int) -> Window:
        """Return the weighted least-squares line through the rows near a level, at its quantile."""
        ranking = self.ranking
        if level in (0, 1):  # These edges do not move.
            return Window(np.empty(0, int), np.empty(0))
        reach = (
            _WINDOW * np.sqrt(level * (1 - level)) / self.sample.sampling.effective_size ** (1 / 3)
        )
        ends = np.clip([level - reach, level + reach], 0, 1)
        first, last = ranking.run_at(ends)
        runs = np.arange(first, last + 1)
        inside = np.diff(ranking.degrees_below(runs, ends))[:, 0]
        rows = ranking.order[ranking.starts[first] : ranking.starts[last + 1]]
        weights = self.sample.weights[rows] * np.repeat(inside, np.diff(ranking.starts)[runs])
        weights /= weights.sum()
        distances = self.sample.y[rows] - ranking.values[run]
        distances /= np.abs(distances).max() or 1.0
        centre = weights @ distances
        variance = weights @ np.square(distances - centre)
        slope = centre / variance if variance > 0 else 0.0
        return Window(rows, weights * (1 - slope * (distances - centre)))


def between_edges(cumulative: Array) -> Array:
    """Turn (..., K + 1) totals below the edges into those of the fractions and the whole grid."""
    return np.concatenate([np.diff(cumulative), cumulative[..., -1:] - cumulative[..., :1]], -1)
