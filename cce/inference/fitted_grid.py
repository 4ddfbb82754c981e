"""A model on a grid: what its estimates, their covariance and its degrees of freedom come from."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cce.core.arrays import USERS_ROUNDING, Array
from cce.core.note import Note
from cce.quantiles.grid import widths_and_total
from cce.quantiles.integrals import (
    COEFFICIENTS,
    Components,
    Curves,
    integrate,
    unchanged,
    with_total,
)
from cce.quantiles.process import LevelRange, QuantileProcess
from cce.runtime.lazy import lazy
from cce.samples.sample import Sample

LEAST_ROWS = 10
# From some rows, and some of the K fractions and the whole, to their residuals on a common scale.
Residuals = Callable[[slice, slice], Array]


@dataclass(frozen=True, eq=False)
class FittedGrid(ABC):
    """A sample, and the K + 1 edges of the fractions."""

    sample: Sample
    edges: Array

    # Whether the outer matrices of its sandwich are free of noise, as least squares' are.
    has_known_bread: ClassVar[bool] = False
    # Whether the Average is the mean of the fractions. Under a log link it is a fit of its own,
    # whose components follow theirs.
    fractions_add_up: ClassVar[bool] = True

    @property
    @abstractmethod
    def means(self) -> Array:
        """(K + 1, q) the coefficients of each fraction, and then of the whole grid."""

    @abstractmethod
    def components(self, curves: Curves, edges: Array | None = None) -> Components:
        """Of some curves. A process also has them on a coarser grid than its own."""

    @abstractmethod
    def residuals(self, back: Callable[[Array], Array]) -> Residuals:
        """Times a row's least-squares influence, each is roughly its influence on a component."""

    @property
    def scores(self) -> list[Array] | None:
        """Those of ``means``, where fixed effects keep the residuals from showing them."""
        return None

    @property
    def is_withheld(self) -> Array:
        """(K,) whether a fraction has no coefficients, because its mean has no logarithm."""
        return np.zeros(len(self.edges) - 1, bool)

    def notes(self) -> list[Note]:
        """Of those."""
        return []

    @property
    def level_range(self) -> LevelRange:
        """The levels that it covers."""
        return LevelRange((self.edges[0], self.edges[-1]), (0.0, 1.0))

    @property
    def widths(self) -> Array:
        """(K + 1, 1) of each fraction, and then of the whole grid."""
        return widths_and_total(tuple(self.edges))[:, None]

    @property
    def least_rows(self) -> int:
        """That a fraction should have."""
        return max(LEAST_ROWS, self.sample.X.shape[1])

    @property
    def has_few_rows(self) -> Array:
        """(K,) allowing for any weights."""
        rows = self.sample.sampling.effective_size * np.diff(self.edges)
        return rows < self.least_rows - USERS_ROUNDING


@dataclass(frozen=True, eq=False)
class ProcessGrid(FittedGrid):
    """Its fractions are the integrals of a quantile process."""

    process: QuantileProcess

    @property
    def means(self) -> Array:
        return with_total(self._own.net) / self.widths

    def components(self, curves: Curves, edges: Array | None = None) -> Components:
        if curves is COEFFICIENTS and edges is None:
            return self._own
        edges = self.edges if edges is None else edges
        return integrate(self.process, edges, curves).components(edges)

    @lazy
    def _own(self) -> Components:
        return self.components(COEFFICIENTS, self.edges)

    @property
    def level_range(self) -> LevelRange:
        return LevelRange.of(self.process)

    def residuals(self, back: Callable[[Array], Array]) -> Residuals:
        """Each outcome less its fitted median, after both are clipped to a fraction's planes."""
        sample, process, K = self.sample, self.process, len(self.edges) - 1
        known = np.clip(process.knots[[0, -1]], *process.identified)
        planes = process(np.clip(np.append(self.edges, 0.5), *known))
        # Any common scale will do, and this one keeps fourth powers in range.
        scale = float(np.ptp(back(sample.y.copy()))) or 1.0

        def of_rows(rows: slice, which: slice) -> Array:
            first, stop, _ = which.indices(K + 1)
            needed = range(K + 1) if stop > K else range(first, stop + 1)
            fitted = planes[[*needed, -1]] @ sample.X[rows].T
            with np.errstate(all="ignore"):
                outcome, median = (
                    back(np.minimum(np.maximum(values, fitted[:-2]), fitted[1:-1]))
                    for values in (sample.y[rows], fitted[-1])
                )
                parts = (outcome - median) / scale
            if back is not unchanged:
                np.nan_to_num(parts, copy=False, posinf=0.0, neginf=0.0)
            return with_total(parts)[which] if stop > K else parts

        return of_rows
