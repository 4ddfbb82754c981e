"""What the first stage regresses on: the terms, any unit effects, and their expansion."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cce.core.arrays import Array, Rows
from cce.core.terms import Term
from cce.projection.first_stage.regressors.basis import BasisExpansion
from cce.projection.first_stage.regressors.unit_effects import UnitEffects
from cce.projection.first_stage.subsample import Subsample
from cce.runtime.lazy import lazy

# A quantile is averaged over so many times w / n on each side of its level, for w columns and n
# rows. This was chosen by simulation.
_WINDOW = 2.0


class Shift(NamedTuple):
    """A change to what the first stage knows of the fixed effects."""

    effect: float = 0.0  # of the unit effect, in its standard errors
    spreads: Array | float = 1.0  # the factors of the spread within each set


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
        """(rows, columns) before expansion."""
        if self._effects is None:
            return self._X[rows]
        found, q = np.hstack([self._X[rows], self._effects.columns[rows]]), self._X.shape[1]
        if shift is not None:
            found[:, q] += shift.effect * self._effects.errors[rows]
            found[:, q + 1 :] *= shift.spreads
        return found
