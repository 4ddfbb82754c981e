"""The projection's two sources of draws. Neither fits the hidden quantiles again."""

from collections.abc import Callable

import numpy as np

from cce.core.arrays import Array
from cce.core.integrals import Components, Curves, FittedQuantiles, integrate
from cce.core.process import QuantileProcess
from cce.core.sample import Sample
from cce.exceptions import SolverError
from cce.inference.draws import normal
from cce.inference.draws.draws import Draws, Summary, gathered
from cce.inference.projection.regression import Regression, RegressionScores
from cce.inference.sandwich.scores import Sandwich
from cce.runtime.work import Resources, current_job, thread_map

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
        return self.of_summary(
            edges, lambda steps, _: integrate(steps, edges, curves).components(edges)
        )

    def of_summary(self, edges: Array, summary: Summary) -> Draws:
        """See ``DrawSource``."""
        regression, reweighting = self._regressions(edges), self._sample.reweighting()
        seeds = np.random.SeedSequence(self._seed).spawn(self._count)

        def one(number: int) -> Components | str:
            current_job().advance(1 / self._count)
            weights = reweighting.draw(number, np.random.default_rng(seeds[number]))
            try:
                return summary(QuantileProcess(edges, regression.means(weights)), weights)
            except SolverError as error:
                return f"SolverError: {error}"

        with self._resources.job("Bootstrap"):
            return gathered(thread_map(one, range(self._count)), self._sample.design)


class FromTheSandwich:
    """A ``DrawSource`` for the default: the estimates, plus normal noise with their covariance."""

    label = "normal draws"

    def __init__(self, regressions: Regressions, asked: int, seed: int) -> None:
        self._regressions, self._asked, self._seed = regressions, asked, seed
        self.description = (
            f"{normal.count_of(asked):,} normal draws from the sandwich (seed {seed}), "
            "percentile limits"
        )

    def shifts(self, covariance: Array) -> Array:
        """(draws, m)"""
        return normal.normal_shifts(covariance, self._asked, self._seed)

    def of_curves(self, edges: Array, curves: Curves) -> Draws:
        """See ``DrawSource``."""
        fitted = self._regressions(edges).on_grid()
        means, terms = fitted.process.values, np.eye(fitted.sample.X.shape[1])
        shifts = self.shifts(Sandwich(fitted, RegressionScores(fitted)).joint(terms))
        drawn = means + shifts.reshape(-1, *means.shape) / np.diff(edges)[:, None]
        if isinstance(curves, FittedQuantiles) and curves.rearrange:
            each = [integrate(QuantileProcess(edges, b), edges, curves) for b in drawn]
            return Draws(Components(*np.stack([x.components(edges) for x in each], axis=1)))
        net = curves.at(drawn) * np.diff(edges)[:, None]
        return Draws(Components(net, np.abs(net)))

    def of_summary(self, edges: Array, summary: Summary) -> Draws:
        """Scenarios have a sandwich of their own, which allows for the rows' weights."""
        raise NotImplementedError
