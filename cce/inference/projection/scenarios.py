"""Scenarios on the projection: least squares' prediction at the scenario's mean design row.

That prediction is a weighted sum of the outcomes, with the *regression weights* (Kline 2011)
a_i = w_i z_i' (Z'WZ)^-1 z, for the mean row z. They add up to one, and some may be negative.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterable

import numpy as np

from cce.core.arrays import Array
from cce.core.integrals import Components
from cce.core.note import Note
from cce.core.pseudo_outcomes import pseudo_outcomes
from cce.inference.analysis import Analysis
from cce.inference.draws.draws import Draws
from cce.inference.projection.draws import FromTheSandwich
from cce.inference.projection.regression import Regression, origin_of, solve_weighted
from cce.inference.quantities.curves import ModelCurves
from cce.inference.quantities.scenarios import LEANING
from cce.runtime.lazy import lazy

# A level is passed by this much, so that a step which ends on it is settled in one way.
_PAST = 1e-10


class _Projected(ModelCurves):
    """A curve for each (n, q) design."""

    leaning = LEANING
    has_covariance = True

    def __init__(
        self, analysis: Analysis, designs: Iterable[Array], back: Callable[[Array], Array]
    ) -> None:
        self.analysis, self._sample, self._designs = analysis, analysis.sample, list(designs)
        self.rows = np.array([self._sample.weights @ X / self._sample.size for X in self._designs])
        self._widths = analysis.widths[:-1]

    @abstractmethod
    def _components(self, means: Array, weights: Array) -> Components:
        """(K, r) under these weights, which give the (K, q) coefficients ``means``."""

    @abstractmethod
    def _regression(self, j: int) -> tuple[Array, Array]:
        """The (K, q) coefficients and (K, n) residuals whose prediction is scenario j's."""

    @lazy
    def parts(self) -> Components:
        with self.analysis.working():
            return self._components(self.analysis.means[:-1], self._sample.weights)

    @lazy
    def covariance(self) -> Array:
        """A row moves the prediction through its residual, and through the mean row itself."""
        sample, design = self._sample, self._sample.design
        influences = np.empty((len(sample.y), *self.parts.net.shape))
        for j, (X, row) in enumerate(zip(self._designs, self.rows, strict=True)):
            means, residuals = self._regression(j)
            pull = sample.coordinates.design(sample.X) @ sample.coordinates.rows(row[None])[0]
            influences[..., j] = ((residuals * pull + means @ (X - row).T) * self._widths).T
        ones = np.ones(len(sample.y))
        return design.cross_product(design.scores(ones, influences.reshape(len(ones), -1)))

    @lazy
    def draws(self) -> Draws:
        source, (net, absolute) = self.analysis.uncertainty.draws, self.parts
        assert source is not None
        if not isinstance(source, FromTheSandwich):
            return source.of_summary(
                self.analysis.edges, lambda b, w: self._components(b.values, w)
            )
        drawn = net + source.shifts(self.covariance).reshape(-1, *net.shape)
        return Draws(Components(drawn, np.abs(drawn) + absolute - np.abs(net)))


class ProjectedStandardized(_Projected):
    """The mean of the rows' own fraction means."""

    def _components(self, means: Array, weights: Array) -> Components:
        rows = np.array([weights @ X / weights.sum() for X in self._designs])
        net = means @ rows.T * self._widths
        return Components(net, np.abs(net))

    def _regression(self, j: int) -> tuple[Array, Array]:
        assert self.analysis.fitted.residuals is not None
        return self.analysis.means[:-1], self.analysis.fitted.residuals


class ProjectedPopulation(_Projected):
    """The fractions of the outcomes themselves, under the regression weights.

    The integral of the quantile function up to p is the greatest weighted sum of psi (see
    ``pseudo_outcomes``) over the observed values q.
    """

    is_of_everyone = True

    def __init__(
        self, analysis: Analysis, designs: Iterable[Array], back: Callable[[Array], Array]
    ) -> None:
        super().__init__(analysis, designs, back)
        if not self._sample.coordinates.constant.any():
            raise ValueError("population() on the projection needs an Intercept. Leave out '- 1'.")
        self._origin = origin_of(self._sample)
        self._values, self._place = np.unique(self._sample.y - self._origin, return_inverse=True)

    def notes(self) -> list[Note]:
        """It does not use the hidden quantiles."""
        return []

    def _components(self, means: Array, weights: Array) -> Components:
        edges, columns = self.analysis.edges, []
        for mass in self._masses(weights):
            # The curve changes sign at one level, which may lie inside a fraction.
            zero = np.clip(mass[self._values + self._origin < 0].sum(), edges[0], edges[-1])
            cuts = np.union1d(edges, zero)
            cells = np.diff(self._integrals(mass, cuts)[0]) + self._origin * np.diff(cuts)
            starts = np.searchsorted(cuts, edges[:-1])
            columns.append([np.add.reduceat(each, starts) for each in (cells, np.abs(cells))])
        return Components(*np.transpose(columns, (1, 2, 0)))

    def _regression(self, j: int) -> tuple[Array, Array]:
        sample, edges = self._sample, self.analysis.edges
        quantiles = self._integrals(self._masses(sample.weights)[j], edges)[1]
        outcomes = pseudo_outcomes(sample.y - self._origin, quantiles[:, None], edges)
        found = Regression(sample, outcomes, edges, self._origin)
        return found.means(), found.residuals

    def _masses(self, weights: Array) -> list[Array]:
        """For each scenario, the regression weight of each distinct outcome."""
        coordinates = self._sample.coordinates
        Z = coordinates.design(self._sample.X)
        rows = coordinates.rows(np.array([weights @ X / weights.sum() for X in self._designs]))
        pulls = Z @ solve_weighted((Z.T * weights) @ Z, rows.T)
        return [np.bincount(self._place, weights * pull) for pull in pulls.T]

    def _integrals(self, mass: Array, levels: Array) -> tuple[Array, Array]:
        """Of the quantile function up to each level; and the quantiles that give them."""
        values = self._values
        shortfall = np.append(
            0, np.cumsum(mass.cumsum()[:-1] * np.diff(values))
        )  # of max(q - y, 0)
        best = [np.argmax((level + _PAST) * values - shortfall) for level in levels]
        integrals = levels * values[best] - shortfall[best]
        return np.select([levels == 0, levels == 1], [0, mass @ values], integrals), values[best]
