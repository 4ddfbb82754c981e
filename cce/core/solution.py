"""What a backend returns when a covariance is wanted. The class says how the process was found."""

from dataclasses import dataclass

from cce.core.jumps import Jumps
from cce.core.process import QuantileProcess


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
