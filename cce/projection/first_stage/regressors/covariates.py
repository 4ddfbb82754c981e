"""The covariates of the first stage: the terms, any unit effects, and their expansion.

With fixed effects, a row's *unit effect* is the sum of its effects. It follows the terms as one
more column, and the spread of the residuals in each set of effects follows it. The expansion adds
hinges and products, which gives a basis of w columns. The subsample has n effective rows.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cce.core.arrays import Array, Rows
from cce.core.terms import Term
from cce.projection.first_stage.regressors.basis import BasisExpansion
from cce.projection.first_stage.regressors.unit_effects import UnitEffects
from cce.projection.first_stage.subsample import Subsample
from cce.runtime.lazy import lazy

# A quantile is averaged over this many times w / n on each side of its level. The number was chosen
# by simulation.
_WINDOW = 2.0


class Shift(NamedTuple):
    """A change to what the first stage knows of the fixed effects."""

    effect: float = 0.0  # what is added to the unit effect, in its standard errors
    spreads: Array | float = 1.0  # what the spread within each set is multiplied by


class Covariates:
    """The first stage's columns, for any rows of a sample whose design is X."""

    def __init__(
        self,
        X: Array,
        subsample: Subsample,
        terms: Sequence[Term],
        select: Callable[[Subsample, Sequence[Term]], BasisExpansion],
        effects: UnitEffects | None = None,
    ) -> None:
        self._X, self._select, self._effects = X, select, effects
        self._terms = [*terms, *(effects.terms if effects else [])]
        self.subsample = subsample.with_design(self.of(subsample.rows)) if effects else subsample

    @lazy
    def basis(self) -> BasisExpansion:
        """The terms, with the hinges and products that were selected on the subsample."""
        return self._select(self.subsample, self._terms)

    @property
    def window(self) -> float:
        """The half-width of the levels over which a quantile is averaged.

        A regression quantile passes through w of the rows, and one row more can change most of
        them. Within w / n of its level they have all been replaced, so the mean is far steadier.
        """
        return _WINDOW * self.basis.width / self.subsample.size

    def of(self, rows: Rows, shift: Shift | None = None) -> Array:
        """Return the (rows, columns) covariates of some rows, before expansion.

        ``shift`` changes their unit effects and spreads.
        """
        if self._effects is None:
            return self._X[rows]
        columns = np.hstack([self._X[rows], self._effects.columns[rows]])
        q = self._X.shape[1]
        if shift is not None:
            columns[:, q] += shift.effect * self._effects.errors[rows]
            columns[:, q + 1 :] *= shift.spreads
        return columns
