"""What a backend returns when a covariance is wanted: the process, and how it was found.

The subclass of ``Solution`` says how the process was found, and so which covariance suits it.
"""

from dataclasses import dataclass

import numpy as np

from cce.core.arrays import Array
from cce.core.coordinates import Coordinates
from cce.quantiles.process import LEVEL_TOLERANCE, QuantileProcess

# Threads speed up a pass over the moves once the number of moves times terms reaches this.
_THREADS_PAY_FROM = 400_000


@dataclass(frozen=True, eq=False)
class Jumps:
    """The E moves of the exact solver, which measure how sensitive the process is to the rows.

    The moves are in order of level. Let H(p) be the mean of x x' times the outcome's density at its
    quantile of level p, for weights that sum to one. Move j stands for a rank-one matrix M_j = c_j
    d_j d_j', with direction d_j and scale c_j. That is its share of the integral of H(p)^-1 over
    the levels. See docs/inference.md.

    A move is a *pivot*, which the process takes, or a *probe*, which is measured but not taken.
    Each first puts one of the solver's rows on a side of the plane. The direction of a pivot is
    read from the process, so that it is not stored twice.
    """

    level: Array  # (E,) the quantile level of each move
    size: Array  # (E,) the norm of M_j; zero where the plane did not move
    row: Array  # (E,) the solver's row that the move puts on a side
    below: Array  # (E,) whether that side is below the plane
    jumps_before: Array  # (E + 1,) how many earlier moves were jumps, to the next row of `values`
    probes_before: Array  # (E + 1,) how many earlier moves were probes, each a row of `probes`
    probes: Array  # the directions of the probes, in working coordinates
    values: Array  # the steps of the process
    starts_below: Array  # the side of each of the solver's rows at level 0
    row_of: Array  # (n,) the solver's row for each row of the sample, or -1
    coordinates: Coordinates

    @property
    def has_few_moves(self) -> bool:
        """Whether the moves are so few that threads would not speed up a pass over them."""
        return len(self.level) * self.values.shape[1] < _THREADS_PAY_FROM

    def span(self, low: float, high: float) -> tuple[int, int]:
        """Return the start and stop indices of the moves at levels in [``low``, ``high``]."""
        first, stop = np.searchsorted(self.level, [low - LEVEL_TOLERANCE, high + LEVEL_TOLERANCE])
        return int(first), int(stop)


@dataclass(frozen=True, eq=False)
class Solution:
    """A quantile process, to which a subclass adds whatever its covariance needs."""

    process: QuantileProcess


@dataclass(frozen=True, eq=False)
class WithJumps(Solution):
    """A solution that has every step of the regression quantile process, and the solver's moves."""

    jumps: Jumps


class AtFixedLevels(Solution):
    """Regression quantiles at the knots, joined by straight lines."""


class OrderStatistics(Solution):
    """The sorted values of one sample."""
