"""The default backend: every step of the regression quantile process."""

from dataclasses import dataclass

from cce.core.arrays import Array
from cce.core.process import QuantileProcess
from cce.core.solution import WithJumps
from cce.exceptions import SolverError
from cce.simplex.problem import Prepared, prepare
from cce.simplex.solve import solve, solve_prepared, solve_with_jumps
from cce.simplex.tolerances import TOLERANCES


class ExactBackend:
    """Parametric simplex, integrated with no discretisation."""

    name = "exact (the whole quantile process)"

    def fit(self, X: Array, y: Array, weights: Array) -> QuantileProcess:
        """See ``Backend``."""
        return solve(X, y, weights)

    def solution(self, X: Array, y: Array, weights: Array) -> WithJumps:
        """See ``SuppliesSolution``."""
        return WithJumps(*solve_with_jumps(X, y, weights))

    def for_draws(self, X: Array, y: Array, weights: Array) -> "_Reweighting":
        """See ``PreparesDraws``: the LP is set up once for all of them."""
        return _Reweighting(prepare(X, y, weights, TOLERANCES[0]))


@dataclass(frozen=True)
class _Reweighting:
    prepared: Prepared

    def for_rows(self, kept: Array) -> "ExactBackend":
        """See ``HoldsRows``."""
        return ExactBackend()

    def fit(self, X: Array, y: Array, weights: Array) -> QuantileProcess:
        try:
            return solve_prepared(self.prepared.reweighted(weights))
        except SolverError:
            return solve(X, y, weights)
