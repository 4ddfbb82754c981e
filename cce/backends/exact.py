"""The default backend: every step of the regression quantile process."""

from dataclasses import dataclass

from cce.backends.protocol import EXACT
from cce.core.arrays import Array
from cce.core.process import QuantileProcess
from cce.core.solution import WithJumps
from cce.exceptions import SolverError
from cce.simplex.refitting import Route
from cce.simplex.solve import solve, solve_with_jumps, with_retries


class ExactBackend:
    """Parametric simplex, integrated with no discretisation."""

    name = EXACT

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
