"""Scenarios on the projection: least squares' prediction at the scenario's mean design row."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import numpy as np

from cce.core.arrays import Array, blocks
from cce.inference.analysis import Analysis
from cce.inference.quantities.curves import OverRows, Target
from cce.projection.least_squares import LeastSquares
from cce.quantiles.integrals import Components
from cce.quantiles.process import QuantileProcess
from cce.runtime.lazy import lazy
from cce.runtime.work import current_job, in_batches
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

    def _as_targets(self, j: int, X: Array) -> Array | float:
        """(K, rows): what else these rows do to curve j, as part of its target."""
        return 0.0

    def _add_the_models(self, rows: slice, found: Array) -> None:
        """To (K, r, rows) influences: those through any working model."""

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
                own = slice(None) if among is None else among[rows]
                shifts = fit.coefficients @ (X[rows][own] - self.rows[j]).T
                found[:, j] = [x * (Z @ mean_rows[j]) for x, Z in fit.influences(rows)]
                found[:, j, own] += (shifts + self._as_targets(j, X[rows][own])) / sizes[j]
            self._add_the_models(rows, found)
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

    @lazy
    def covariance(self) -> Array:
        """With any doubt and bias, as the coefficients have it."""
        sampling, doubt = self._sample.sampling, cast(Any, self.analysis.fitted).doubt
        own, mean_rows = (
            sampling.covariance(self.influences()),
            self._sample.coordinates.rows(self.rows),
        )

        def of_doubt(rows: slice) -> tuple[slice, Array]:
            each = zip(doubt.influences(rows), self._widths, strict=True)
            return rows, np.hstack(
                [(x * width)[:, None] * (Z @ mean_rows.T) for (x, Z), width in each]
            )

        bias = cast(Any, self.analysis.fitted).bias @ self.rows.T * self._widths
        own = own + np.outer(bias, bias)
        if doubt is None:
            return own
        return own + sampling.covariance(map(of_doubt, row_blocks(self._sample)))

    def _regressions(self) -> Sequence[LeastSquares]:
        return [cast(Any, self.analysis.fitted).regression] * len(self._targets)
