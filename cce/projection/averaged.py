"""Scenarios on the projection: least squares' prediction at the scenario's mean design row.

That prediction is a weighted sum of the outcomes, with the *regression weights* (Kline 2011)
a_i = w_i z_i' (Z'WZ)^-1 z, for the mean row z. They add up to one, and some may be negative.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import numpy as np

from cce.core.arrays import Array, blocks
from cce.core.note import Note
from cce.inference.analysis import Analysis
from cce.inference.quantities.curves import OverRows, Target
from cce.projection.first_stage import PAST
from cce.projection.least_squares import LeastSquares, Ordinary, least_squares
from cce.projection.pseudo_outcomes import pseudo_outcome
from cce.quantiles.integrals import Components
from cce.quantiles.process import QuantileProcess
from cce.runtime.lazy import lazy
from cce.runtime.work import current_job, in_batches, thread_map
from cce.samples.sample import Sample


class Projected(OverRows):
    """Curves that least squares gives, and which therefore have a sandwich."""

    has_covariance = True

    def __init__(
        self, analysis: Analysis, targets: Sequence[Target], back: Callable[[Array], Array]
    ) -> None:
        super().__init__(analysis, targets)
        self._sample, self._targets, self._widths = analysis.sample, targets, analysis.widths[:-1]

    @abstractmethod
    def _regressions(self) -> Sequence[LeastSquares]:
        """For each curve, that of the K outcomes whose prediction it is."""

    @lazy
    def parts(self) -> Components:
        with self.analysis.working():
            return self.drawn(self.analysis.process, self._sample.weights)

    @lazy
    def covariance(self) -> Array:
        return self._sample.sampling.covariance(self.influences())

    def influences(self) -> Iterator[tuple[slice, Array]]:
        """(rows, K r) in blocks. A row acts through its residual, and through the mean row."""
        sample, regressions = self._sample, self._regressions()
        mean_rows = sample.coordinates.rows(self.rows)
        sizes = [sample.weights.sum(where=_counted(each)) / sample.size for each in self._targets]

        def of_rows(rows: slice) -> tuple[slice, Array]:
            current_job().advance()
            found = np.empty((*self.parts.net.shape, rows.stop - rows.start))
            for j, ((X, among), fit) in enumerate(zip(self._targets, regressions, strict=True)):
                found[:, j] = fit.coefficients @ (X[rows] - self.rows[j]).T
                if among is not None:
                    found[:, j] *= among[rows] / sizes[j]
                found[:, j] += [x * (Z @ mean_rows[j]) for x, Z in fit.influences(rows)]
            found *= self._widths[..., None]
            return rows, found.reshape(-1, found.shape[-1]).T

        return in_batches(of_rows, row_blocks(sample), each=4)


def row_blocks(sample: Sample) -> Iterator[slice]:
    """The same for all curves, so that their influences can be set side by side."""
    return blocks(0, len(sample.y), 16)


def _counted(targets: Target) -> Array | bool:
    return True if targets.among is None else targets.among


class ProjectedStandardized(Projected):
    """The mean of the rows' own fraction means."""

    def drawn(self, steps: QuantileProcess, weights: Array) -> Components:
        rows = np.array([each.mean_row(weights) for each in self._targets])
        net = steps.values @ rows.T * self._widths
        return Components(net, np.abs(net))

    def _regressions(self) -> Sequence[LeastSquares]:
        return [cast(Any, self.analysis.fitted).regression] * len(self._targets)


class ProjectedPopulation(Projected):
    """The fractions of the outcomes themselves, under the regression weights.

    The integral of the quantile function up to p is the greatest weighted sum of psi (see
    ``pseudo_outcomes``) over the observed values q.
    """

    is_of_everyone = True

    def __init__(
        self, analysis: Analysis, targets: Sequence[Target], back: Callable[[Array], Array]
    ) -> None:
        super().__init__(analysis, targets, back)
        if not self._sample.coordinates.constant.any():
            raise ValueError("population() on the projection needs an Intercept. Leave out '- 1'.")
        self._pseudo = pseudo_outcome(self._sample)
        self._origin = self._pseudo.origin
        self._values, self._place = np.unique(self._sample.y - self._origin, return_inverse=True)

    def notes(self) -> list[Note]:
        """It does not use the first-stage quantiles."""
        return []

    def drawn(self, steps: QuantileProcess, weights: Array) -> Components:
        edges, columns = self.analysis.edges, []
        for mass in self._own_masses if weights is self._sample.weights else self._masses(weights):
            # The curve changes sign at one level, which may lie inside a fraction.
            zero = np.clip(mass[self._values + self._origin < 0].sum(), edges[0], edges[-1])
            cuts = np.union1d(edges, zero)
            cells = np.diff(self._integrals(mass, cuts)[0]) + self._origin * np.diff(cuts)
            starts = np.searchsorted(cuts, edges[:-1])
            columns.append([np.add.reduceat(each, starts) for each in (cells, np.abs(cells))])
        return Components(*np.transpose(columns, (1, 2, 0)))

    def _regressions(self) -> Sequence[LeastSquares]:
        return thread_map(self._regression, self._own_masses)

    def _regression(self, mass: Array) -> LeastSquares:
        edges = self.analysis.edges
        quantiles = self._integrals(mass, edges)[1][:, None] + self._origin
        return least_squares(self._sample, lambda x: self._pseudo.of_fractions(x, quantiles, edges))

    @lazy
    def _own_masses(self) -> list[Array]:
        return self._masses(self._sample.weights)

    def _masses(self, weights: Array) -> list[Array]:
        """For each curve, the regression weight of each distinct outcome."""
        plane = Ordinary(self._sample, lambda rows: self._sample.y[None, rows], weights)
        each = (plane.regression_weights(target.mean_row(weights)) for target in self._targets)
        return [np.bincount(self._place, found) for found in each]

    def _integrals(self, mass: Array, levels: Array) -> tuple[Array, Array]:
        """Of the quantile function up to each level; and the quantiles that give them."""
        values = self._values
        # The weighted sum of max(q - y, 0), for each q among the values.
        shortfall = np.append(0, np.cumsum(mass.cumsum()[:-1] * np.diff(values)))
        best = [np.argmax((level + PAST) * values - shortfall) for level in levels]
        integrals = levels * values[best] - shortfall[best]
        return np.select([levels == 0, levels == 1], [0, mass @ values], integrals), values[best]
