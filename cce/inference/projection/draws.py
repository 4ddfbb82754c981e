"""The projection's two sources of draws. Neither fits the hidden quantiles again."""

from collections.abc import Callable

import numpy as np

from cce.core.arrays import Array
from cce.core.integrals import Components, Curves, FittedQuantiles, integrate
from cce.core.process import QuantileProcess
from cce.core.sample import Sample
from cce.core.scatter import Scatter
from cce.inference.draws import normal
from cce.inference.draws.draws import Draws, OfRows, under_each_weighting
from cce.inference.projection.regression import Regression, RegressionScores
from cce.inference.sandwich.scores import Sandwich
from cce.runtime.work import Resources

Regressions = Callable[[Array], Regression]


class Reweighted:
    """A ``DrawSource`` for ``se="bootstrap"`` and replicates: least squares under other weights."""

    def __init__(
        self, regressions: Regressions, sample: Sample, count: int, seed: int, resources: Resources
    ) -> None:
        self._regressions, self._sample, self._resources = regressions, sample, resources
        self._count, self._seed = sample.design.count_draws(count), seed
        self.description = sample.design.describe_draws(self._count, seed)
        self.label = sample.design.draws_label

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


class FromTheSandwich:
    """A ``DrawSource`` for the default: the estimates, plus normal noise with their covariance."""

    label = "normal draws"

    def __init__(self, regressions: Regressions, asked: int, seed: int) -> None:
        self._regressions, self._asked, self._seed = regressions, asked, seed
        self.description = (
            f"{normal.count_of(asked):,} normal draws from the sandwich (seed {seed}), "
            "percentile limits"
        )

    def of_curves(self, edges: Array, curves: Curves) -> Draws:
        """See ``DrawSource``."""
        fitted = self._regressions(edges).on_grid()
        means, terms = fitted.process.values, np.eye(fitted.sample.X.shape[1])
        shifts = self._shifts(Sandwich(fitted, RegressionScores(fitted)).joint(terms))
        drawn = means + shifts.reshape(-1, *means.shape) / np.diff(edges)[:, None]
        if isinstance(curves, FittedQuantiles) and curves.rearrange:
            each = [integrate(QuantileProcess(edges, b), edges, curves) for b in drawn]
            return Draws(
                Components(*np.stack([x.components(edges) for x in each], axis=1)),
                Scatter.of(len(drawn)),
            )
        net = curves.at(drawn) * np.diff(edges)[:, None]
        return Draws(Components(net, np.abs(net)), Scatter.of(len(net)))

    def of_rows(self, edges: Array, curves: OfRows) -> Draws:
        """See ``DrawSource``."""
        net, absolute = curves.parts
        drawn = net + self._shifts(curves.covariance).reshape(-1, *net.shape)
        return Draws(
            Components(drawn, np.abs(drawn) + absolute - np.abs(net)), Scatter.of(len(drawn))
        )

    def _shifts(self, covariance: Array) -> Array:
        return normal.normal_shifts(covariance, self._asked, self._seed)
