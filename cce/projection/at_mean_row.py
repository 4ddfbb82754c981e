"""Scenarios on the projection: least squares' prediction at the scenario's mean design row."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import numpy as np

from cce.core.arrays import Array, blocks
from cce.inference.analysis import Analysis
from cce.inference.quantities.curves import OverRows, Target, as_shares
from cce.projection.estimator import ProjectedGrid
from cce.projection.second_stage.least_squares import EVERY_ROW, SecondStage, least_squares
from cce.quantiles.integrals import Components
from cce.runtime.lazy import lazy
from cce.runtime.work import current_job, in_batches
from cce.samples.absorbed import AbsorbedSample
from cce.samples.sample import Sample
from cce.samples.sampling import Estimated


class Projected(OverRows):
    """Curves that least squares gives, and which therefore have a sandwich."""

    has_covariance = True

    def __init__(
        self, analysis: Analysis, targets: Sequence[Target], back: Callable[[Array], Array]
    ) -> None:
        super().__init__(analysis, targets)
        self._sample, self._widths = analysis.sample, analysis.widths[:-1]

    @abstractmethod
    def _regressions(self) -> Sequence[SecondStage]:
        """For each curve, that whose first K outcomes it predicts."""

    @property
    def _contrasts(self) -> Array:
        """(r, q): how each curve moves with its regression's coefficients."""
        return self.rows

    def _as_target_rows(self, j: int, X: Array) -> Array | float:
        """(K, rows): what else these rows do to curve j, as part of its target."""
        return 0.0

    def _add_nuisance_influences(self, rows: slice, found: Array) -> None:
        """To (K, r, rows) influences: those through any working model."""

    @lazy
    def parts(self) -> Components:
        with self.analysis.working():
            return self.drawn(self.analysis.fitted.means, self._sample.weights)

    @lazy
    def sandwich(self) -> Estimated:
        return self._sample.sampling.covariance(self.influences())

    def influences(self) -> Iterator[tuple[slice, Array]]:
        """(rows, K r) in blocks. A row acts through its residual, and through the mean row."""
        sample, regressions, K = self._sample, self._regressions(), len(self._widths)
        mean_rows = sample.coordinates.rows(self._contrasts)
        sizes = [sample.weights.sum(where=_counted(each)) / sample.size for each in self.targets]

        def of_rows(rows: slice) -> tuple[slice, Array]:
            current_job().advance()
            found = np.empty((*self.parts.net.shape, rows.stop - rows.start))
            for j, ((X, among, _), fit) in enumerate(zip(self.targets, regressions, strict=True)):
                own = slice(None) if among is None else among[rows]
                shifts = fit.coefficients[:K] @ (X[rows][own] - self.rows[j]).T
                found[:, j] = [x * (Z @ mean_rows[j]) for x, Z in islice(fit.influences(rows), K)]
                found[:, j, own] += (shifts + self._as_target_rows(j, X[rows][own])) / sizes[j]
            self._add_nuisance_influences(rows, found)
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

    def drawn(self, refit: Array, weights: Array) -> Components:
        rows = np.array([each.mean_row(weights) for each in self.targets])
        net = refit[:-1] @ rows.T * self._widths
        return Components(net, np.abs(net))

    def _regressions(self) -> Sequence[SecondStage]:
        assert isinstance(self.analysis.fitted, ProjectedGrid)
        return [self.analysis.fitted.regression] * len(self.targets)


class StandardizedInTheirUnits(ProjectedStandardized):
    """With fixed effects, for groups of the rows: each row keeps its own effects.

    Their mean in a group is a weighted sum of y - x'b. The weights are the fitted values of the
    group's indicator, when it is regressed on the fixed effects.
    """

    def drawn(self, refit: Array, weights: Array) -> Components:
        effects = self._effects(EVERY_ROW)
        if weights is not self._sample.weights:
            outcomes = effects + self._regressions()[0].residuals(EVERY_ROW)[:-1]
            effects = least_squares(self._sample, outcomes, weights).row_effects(EVERY_ROW)
        shares = np.array([each.shares(weights) for each in self.targets])
        net = super().drawn(refit, weights).net + effects @ shares.T * self._widths
        return Components(net, np.abs(net))

    def _effects(self, rows: slice) -> Array:
        return self._regressions()[0].row_effects(rows)[:-1]

    @lazy
    def _members(self) -> Array:
        """(r, n) indicators, with a weighted mean of one."""
        weights = self._sample.weights
        return np.array([x.shares(weights) for x in self.targets]) * (weights.sum() / weights)

    @lazy
    def _effect_weights(self) -> Array:
        left = self._members.copy()
        self._sample.effects.absorb(left)
        return self._members - left

    @lazy
    def _contrasts(self) -> Array:  # type: ignore[override]
        return self.rows - self._effect_weights * as_shares(self._sample.weights) @ self._sample.X

    @lazy
    def _mean_effects(self) -> Array:
        return self._effects(EVERY_ROW) @ (self._members * as_shares(self._sample.weights)).T

    def _add_nuisance_influences(self, rows: slice, found: Array) -> None:
        effects = self._effects(rows)[:, None] - self._mean_effects[..., None]
        found += effects * self._members[:, rows]
        found += self._regressions()[0].residuals(rows)[:-1, None] * self._effect_weights[:, rows]


def standardized(
    analysis: Analysis, targets: Sequence[Target], back: Callable[[Array], Array]
) -> ProjectedStandardized:
    """All the rows together are those of the average unit."""
    is_grouped = isinstance(analysis.sample, AbsorbedSample) and targets[0].among is not None
    kind = StandardizedInTheirUnits if is_grouped else ProjectedStandardized
    return kind(analysis, targets, back)
