"""The default backend, and the paper's estimator on the same solver."""

from dataclasses import dataclass

from cce.backends.protocol import PercentileBackend
from cce.core.arrays import Array
from cce.exceptions import SolverError
from cce.quantiles.process import LEVEL_TOLERANCE, QuantileProcess
from cce.quantiles.solution import WithJumps
from cce.simplex.refitting import Route
from cce.simplex.solve import solve, solve_with_jumps, with_retries


class ExactBackend:
    """Parametric simplex, integrated with no discretisation."""

    name, has_exact_fractions = "exact (the whole quantile process)", True
    estimator = "integrated linear quantile regression"

    def fit(self, X: Array, y: Array, weights: Array) -> QuantileProcess:
        """See ``Backend``."""
        return solve(X, y, weights)

    def solution(self, X: Array, y: Array, weights: Array) -> WithJumps:
        """See ``SuppliesSolution``."""
        return WithJumps(*solve_with_jumps(X, y, weights))

    def for_draws(self, X: Array, y: Array, weights: Array) -> "_Reweighting":
        """See ``PreparesDraws``: one LP, and one route through it, serve all of them."""
        return with_retries(X, y, weights, lambda lp: _Reweighting(Route.of(lp)))


@dataclass(frozen=True)
class _Reweighting:
    route: Route

    def for_rows(self, kept: Array) -> "ExactBackend":
        """See ``HoldsRows``."""
        return ExactBackend()

    def fit(self, X: Array, y: Array, weights: Array) -> QuantileProcess:
        try:
            return self.route.solve(weights)
        except SolverError:
            return solve(X, y, weights)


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
