"""The default backend: every step of the regression quantile process."""

from functools import partial

from cce.arrays import Array
from cce.backends.simplex.solve import solve, solve_with_events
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


def _covariance(events: Events, sample: Sample, edges: Array) -> Covariance:
    bridge = partial(BridgeCovariance, events, sample.size, edges)
    if not sample.needs_sandwich:
        return bridge()
    return SatterthwaiteSandwich(InfluenceScores(events, sample, edges), sample, bridge)
