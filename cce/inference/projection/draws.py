"""The projection's bootstrap, which does not fit the first-stage quantiles again."""

from collections.abc import Callable

from cce.core.arrays import Array
from cce.inference.draws.draws import Draws, OfRows, under_each_weighting
from cce.inference.projection.regression import Regression
from cce.quantiles.integrals import Components, Curves, integrate
from cce.quantiles.process import QuantileProcess
from cce.runtime.work import Resources
from cce.samples.sample import Sample

Regressions = Callable[[Array], Regression]


class Reweighted:
    """A ``DrawSource`` for ``se="bootstrap"`` and replicates: least squares under other weights."""

    def __init__(
        self, regressions: Regressions, sample: Sample, count: int, seed: int, resources: Resources
    ) -> None:
        self._regressions, self._sample, self._resources = regressions, sample, resources
        self._count, self._seed = sample.sampling.count_draws(count), seed
        self.description = sample.sampling.describe_draws(self._count, seed)
        self.label = sample.sampling.draws_label

    def of_curves(self, edges: Array, curves: Curves) -> Draws:
        """See ``DrawSource``."""
        return self._each(edges, lambda steps, _: integrate(steps, edges, curves).components(edges))

    def of_rows(self, edges: Array, curves: OfRows) -> Draws:
        """See ``DrawSource``."""
        return self._each(edges, curves.drawn)

    def _each(self, edges: Array, drawn: Callable[[QuantileProcess, Array], Components]) -> Draws:
        regression = self._regressions(edges)

        def one(_: int, weights: Array) -> Components:
            return drawn(QuantileProcess(edges, regression.means(weights)), weights)

        with self._resources.job("Bootstrap"):
            return under_each_weighting(self._sample, self._count, self._seed, one)
