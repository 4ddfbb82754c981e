"""The default backend: every step of the regression quantile process."""

from dataclasses import dataclass
from functools import partial

from cce.arrays import Array
from cce.backends.simplex.problem import TOLERANCES, Prepared, prepare
from cce.backends.simplex.solve import solve, solve_prepared, solve_with_events
from cce.exceptions import SolverError
from cce.inference.bridge import BridgeCovariance
from cce.inference.covariance import Covariance, CovarianceSource
from cce.inference.events import Events
from cce.inference.influence import InfluenceScores
from cce.inference.scores import SatterthwaiteSandwich
from cce.process import QuantileProcess
from cce.sample import Sample


class ExactBackend:
    """Parametric simplex, integrated with no discretisation."""

    name = "exact (the whole quantile process)"
    covariance_name = "from the jumps of the process"

    def fit(self, X: Array, y: Array, weights: Array) -> QuantileProcess:
        """See ``Backend``."""
        return solve(X, y, weights)

    def fit_with_covariance(self, sample: Sample) -> tuple[QuantileProcess, CovarianceSource]:
        """See ``AsymptoticBackend``."""
        process, events = solve_with_events(sample.X, sample.y, sample.weights)
        return process, partial(_covariance, events, sample)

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


def _covariance(events: Events, sample: Sample, edges: Array) -> Covariance:
    bridge = partial(BridgeCovariance, events, sample, edges)
    if not sample.needs_sandwich:
        return bridge()
    return SatterthwaiteSandwich(InfluenceScores(events, sample, edges), sample, bridge)
