"""The projection on one grid: least squares of each fraction's pseudo-outcome on the terms."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cce.core.arrays import Array, Rows, sum_over_rows
from cce.inference.allowances import Allowance
from cce.inference.fitted_grid import FittedGrid, Residuals
from cce.projection.effect_corrections import EffectCorrections
from cce.projection.first_stage.cells import SortedOutcomes
from cce.projection.first_stage.quantile_regression import Predictor
from cce.projection.first_stage.regressors.covariates import Shift
from cce.projection.regression_sandwich import BiasAllowance, PointMassAllowance
from cce.projection.second_stage.least_squares import SecondStage, least_squares
from cce.projection.second_stage.pseudo_outcomes import pseudo_outcome
from cce.projection.variance_floor import variance_floor
from cce.quantiles.integrals import Components, Curves, components_of_steps
from cce.runtime.lazy import lazy
from cce.samples.sample import Sample

# The share of the change in the pseudo-outcomes that the allowance for a point mass takes as noise.
# It was chosen by simulation.
_POINT_MASS_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class ProjectedGrid(FittedGrid):
    """Nothing is known of a curve inside a fraction."""

    regression: SecondStage
    near_point_mass: SecondStage | None  # see ``PointMassAllowance``
    attenuation: Array | None  # (K + 1, q) what has been taken out, with fixed effects

    has_known_bread = True

    @lazy
    def means(self) -> Array:  # type: ignore[override]
        stage = self.regression
        return stage.coefficients + stage.origin * self.sample.coordinates.constant

    def components(self, curves: Curves, edges: Array | None = None) -> Components:
        return self.components_at(self.means, curves)

    def components_at(self, means: Array, curves: Curves) -> Components:
        """If these were its (K + 1, q) coefficients."""
        return components_of_steps(means[:-1], self.edges, curves)

    def residuals(self, back: Callable[[Array], Array]) -> Residuals:
        """The second stage's, which are the true ones."""
        factors = self.widths / (np.ptp(self.sample.y) or 1.0)
        return lambda rows, which: self.regression.residuals(rows)[which] * factors[which]

    @lazy
    def scores(self) -> list[Array] | None:  # type: ignore[override]
        has_effects = self.sample.varying is not self.sample
        return list(self.regression.scores(self.sample.sampling)) if has_effects else None

    @lazy
    def of_first_stage(self) -> list[Allowance]:
        """The allowances for its errors."""
        found = list[Allowance]()
        if self.near_point_mass is not None:
            found.append(PointMassAllowance(self, self.near_point_mass))
        if self.attenuation is not None:
            found.append(BiasAllowance(self.attenuation * self.widths))
        return found

    @lazy
    def floor(self) -> list[Allowance]:
        """The allowance for few rows, if it needs one."""
        return variance_floor(self.sample, self.edges, self.regression, self.regression)

    @lazy
    def marginal_floor(self) -> list[Allowance]:
        """The same, in the fractions of everyone that have few rows behind them."""
        sample, pseudo = self.sample, pseudo_outcome(self.sample)
        everyone = SortedOutcomes(sample.y, np.ones(len(sample.y), bool))
        quantiles = everyone.quantiles(self.edges, pseudo.weights)[:, None]
        theirs = least_squares(sample, lambda x: pseudo.with_whole(x, quantiles, self.edges))
        return variance_floor(sample, self.edges, self.regression, theirs)


def project(
    sample: Sample,
    edges: Array,
    quantiles: Predictor,
    corrections: EffectCorrections | None = None,
    regress: Callable[[Array], SecondStage] | None = None,
    kind: type[ProjectedGrid] = ProjectedGrid,
) -> ProjectedGrid:
    """From first-stage quantiles at the K + 1 edges.

    Near a point mass, K + 1 more follow at lower levels, and K + 1 at higher. ``regress`` is
    the second stage, if that is not least squares.
    """
    pseudo, levels = pseudo_outcome(sample), len(quantiles(slice(1), None))
    has_point_mass = levels > len(edges)
    outcomes = np.empty((1 + has_point_mass, len(edges), len(sample.y)))

    def shifted(rows: Rows, shift: Shift) -> Array:
        return pseudo.with_whole(rows, quantiles(rows, shift)[: len(edges)], edges)

    def fill(rows: slice) -> Array:
        each = quantiles(rows, None).reshape(1 + 2 * has_point_mass, len(edges), -1)
        outcomes[0, :, rows], *nearby = (pseudo.with_whole(rows, x, edges) for x in each)
        if nearby:
            outcomes[1, :, rows] = _POINT_MASS_SHARE * (nearby[1] - nearby[0])
        return (
            corrections.of_rows(rows, outcomes[0, :, rows], shifted) if corrections else np.zeros(1)
        )

    # A block takes many short numpy calls, so threads would contend over blocks of the usual size.
    sums, attenuation = sum_over_rows(fill, len(sample.y), levels // 3 + 1), None
    found = regress(outcomes[0]) if regress else least_squares(sample, outcomes[0])
    found.origin = pseudo.origin
    if corrections:
        attenuation = sums[0] @ sample.coordinates.to_original
        found.depends_on = corrections.mean, sums[1:].transpose(1, 2, 0)
    near_point_mass = found.linearized(sample, outcomes[1]) if has_point_mass else None
    return kind(sample, edges, found, near_point_mass, attenuation)
