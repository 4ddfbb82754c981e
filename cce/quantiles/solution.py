"""What a backend returns when a covariance is wanted. The class says how the process was found."""

from dataclasses import dataclass

import numpy as np

from cce.core.arrays import Array
from cce.core.coordinates import Coordinates
from cce.quantiles.process import LEVEL_TOLERANCE, QuantileProcess

# Moves times terms.
_THREADS_PAY_FROM = 400_000


@dataclass(frozen=True, eq=False)
class Jumps:
    """The exact process's own estimate of its sensitivity: E rank-one moves, in order of level.

    Move j stands for M_j = c_j d_j d_j', its share of the integral of H(p)^-1 over the levels, for
    weights that sum to one. See docs/inference.md.

    A move is a pivot or a probe. It first puts one of the solver's rows on a side of the plane.
    The direction of a pivot is read from the process, so that it is not stored twice.
    """

    level: Array  # (E,)
    size: Array  # (E,) the norm of M_j; zero where the plane did not move
    row: Array  # (E,)
    below: Array  # (E,) the side that the row takes
    jumps_before: Array  # (E + 1,) how many of the moves before each moved on a row in `values`
    probes_before: Array  # (E + 1,) likewise in `probes`
    probes: Array  # their directions, in working coordinates
    values: Array  # the steps of the process
    starts_below: Array  # the side of each of the solver's rows at level 0
    row_of: Array  # (n,) the solver's row for each row of the sample, or -1
    coordinates: Coordinates

    @property
    def are_few(self) -> bool:
        """Whether a pass over them is over too soon for threads to help."""
        return len(self.level) * self.values.shape[1] < _THREADS_PAY_FROM

    def span(self, low: float, high: float) -> tuple[int, int]:
        """The moves from ``low`` to ``high``, both included."""
        first, stop = np.searchsorted(self.level, [low - LEVEL_TOLERANCE, high + LEVEL_TOLERANCE])
        return int(first), int(stop)


@dataclass(frozen=True, eq=False)
class Solution:
    """A process, and in each subclass whatever else its covariance needs."""

    process: QuantileProcess


@dataclass(frozen=True, eq=False)
class WithJumps(Solution):
    """Every step of the regression quantile process."""

    jumps: Jumps


class AtFixedLevels(Solution):
    """Regression quantiles at the knots, joined by straight lines."""


class OrderStatistics(Solution):
    """The sorted values of one sample."""
