"""The paper's estimator, on the exact solver."""

from cce.backends.percentiles import PercentileBackend
from cce.core.arrays import Array
from cce.core.process import LEVEL_TOLERANCE, QuantileProcess
from cce.simplex.solve import solve


class TrapezoidBackend(PercentileBackend):
    """The paper's estimator, with the levels read off the exact process."""

    @property
    def name(self) -> str:
        """For tables."""
        return f"trapezoid ({self._rule})"

    def fit(self, X: Array, y: Array, weights: Array) -> QuantileProcess:
        """See ``Backend``. At a breakpoint both sides are optimal, and their mean is taken."""
        exact = solve(X, y, weights)
        values = (exact(self._levels) + exact(self._levels + 3 * LEVEL_TOLERANCE)) / 2
        return QuantileProcess(self._levels, values)
