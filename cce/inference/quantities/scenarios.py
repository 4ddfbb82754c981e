"""The means and contributions of one scenario, or of two and their difference, with intervals."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cce.backends.registry import for_one_sample
from cce.core.arrays import LONG_ROUNDING, Array
from cce.core.integrals import FittedQuantiles, contribution_shares, integrate, with_total
from cce.core.process import QuantileProcess
from cce.core.sample import Sample
from cce.inference.diagnostics import Diagnostics
from cce.inference.draws.bootstrap import Bootstrap, Draws, coarse_levels
from cce.inference.intervals.degrees import Degrees
from cce.inference.intervals.estimates import Estimates
from cce.inference.quantities.scenario_curves import Everyone
from cce.inference.quantities.shares import PERCENT, share_degrees, without_rounding
from cce.runtime.work import thread_map

# A scenario has no standard error if it has this cosine with a row that is fitted exactly.
_LEANING = 0.3


class Scenarios:
    """Results are pairs: the means, (K + 1, m), and the percent contributions, (K, m)."""

    def __init__(self, sides: list[Everyone], degrees: Degrees) -> None:
        self._sides, self._degrees, self._edges = sides, degrees, degrees.edges
        self._contrasts = np.array([[1.0]] if len(sides) == 1 else [[1.0, 0], [0, 1], [1, -1]])
        process, weights, edges = degrees.process, degrees.sample.weights, degrees.edges
        parts = thread_map(lambda side: side.estimate(process, weights, edges), sides)
        self._components = np.concatenate([part.components(edges) for part in parts], axis=-1)
        self._noise = LONG_ROUNDING * np.nan_to_num(self._components[1]).sum()

    def without_errors(self) -> list[Estimates]:
        """The estimates alone."""
        net, absolute = self._components
        means, shares = (x @ self._contrasts.T for x in _both(net, absolute, self._edges))
        means[np.abs(means) <= self._noise] = 0.0
        return [Estimates.without_errors(means), Estimates.without_errors(shares)]

    def draws(self, bootstrap: Bootstrap) -> Draws:
        """Each reweights the rows as it did in its own fit.

        Draws are computed more roughly than the estimate. So they are shifted by the error that
        this would make in the estimate itself.
        """
        steps = integrate(self._degrees.process, coarse_levels(self._edges)).as_steps()
        error = np.nan_to_num(self._roughly(steps, self._degrees.sample.weights) - self._components)
        draws = bootstrap.over_rows(self._edges, self._roughly)
        return replace(draws, net=draws.net - error[0], absolute=draws.absolute - error[1])

    def with_errors(self, draws: Draws, diagnostics: Diagnostics) -> list[Estimates]:
        """The degrees of freedom are those of a prediction for the scenario's mean row."""
        contrasts, weights = self._contrasts, self._degrees.sample.weights
        rows = contrasts @ [side.mean_row(weights) for side in self._sides]
        df = self._degrees.of_bootstrap(rows, self._sides[0].back)
        leans = diagnostics.rests_on_one_row(rows, _LEANING)
        means, shares = (each.estimate for each in self.without_errors())
        mean_draws, share_draws = _both(draws.net, draws.absolute, self._edges)

        def se(estimate: Array, values: Array) -> Array:
            found = np.sqrt(draws.variance(values @ contrasts.T))
            return np.where(leans | np.isnan(estimate), np.nan, found)

        mean_se, share_se = se(means, mean_draws), without_rounding(se(shares, share_draws))
        of_shares = draws.estimates(shares, share_se, share_degrees(df), share_draws, contrasts)
        return [
            draws.estimates(means, mean_se * (mean_se > self._noise), df, mean_draws, contrasts),
            replace(of_shares, bounds=PERCENT if len(contrasts) == 1 else (-100.0, 100.0)),
        ]

    def _roughly(self, steps: QuantileProcess, weights: Array) -> Array:
        parts = [side.draw(steps, weights, self._edges) for side in self._sides]
        return np.concatenate([part.components(self._edges) for part in parts], axis=-1)


def observed(sample: Sample, edges: Array, back: Callable[[Array], Array]) -> list[Estimates]:
    """The same of the outcomes themselves; by Kaplan and Meier if they are censored."""
    process = for_one_sample(sample).fit(sample.X, sample.y, sample.weights)
    found = integrate(process, edges, FittedQuantiles(np.ones((1, 1)), back)).components(edges)
    return [Estimates.without_errors(values) for values in _both(*found, edges)]


def _both(net: Array, absolute: Array, edges: Array) -> tuple[Array, Array]:
    means = with_total(net) / with_total(np.diff(edges)[:, None])
    return means, contribution_shares(net, absolute, "absolute")
