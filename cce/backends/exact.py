"""The default backend: every step of the regression quantile process."""

from dataclasses import dataclass
from functools import partial

from cce.core.arrays import Array
from cce.core.process import QuantileProcess
from cce.core.sample import Sample
from cce.exceptions import SolverError
from cce.inference.covariance import CovarianceSource
from cce.inference.sandwich import exact_sandwich
from cce.simplex.problem import TOLERANCES, Prepared, prepare
from cce.simplex.solve import solve, solve_prepared, solve_with_events


class ExactBackend:
    """Parametric simplex, integrated with no discretisation."""

    name = "exact (the whole quantile process)"

    def covariance_name(self, sample: Sample) -> str:
        """See ``AsymptoticBackend``."""
        return "sandwich"

    def fit(self, X: Array, y: Array, weights: Array) -> QuantileProcess:
        """See ``Backend``."""
        return solve(X, y, weights)

    def fit_with_covariance(self, sample: Sample) -> tuple[QuantileProcess, CovarianceSource]:
        """See ``AsymptoticBackend``."""
        process, events = solve_with_events(sample.X, sample.y, sample.weights)
        return process, partial(exact_sandwich, events)

    def for_draws(self, sample: Sample) -> "_Reweighting":
        """A backend for bootstrap draws, which sets the LP up once for all of them."""
        return _Reweighting(prepare(sample.X, sample.y, sample.weights, TOLERANCES[0]))


@dataclass(frozen=True)
class _Reweighting:
    prepared: Prepared

    def fit(self, X: Array, y: Array, weights: Array) -> QuantileProcess:
        try:
            return solve_prepared(self.prepared.reweighted(weights))
        except SolverError:
            return solve(X, y, weights)
