"""A model on a grid: the source of its estimates, their covariance and their degrees of freedom.

``FittedGrid`` is what every estimator supplies for a grid. ``ProcessGrid`` supplies it by
integrating a quantile process.

There are K fractions and q terms. A *component* is the integral of a curve, such as a coefficient,
over a fraction. The *Average* is the mean over the whole grid.
"""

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

# With fewer effective rows than this in a fraction, its intervals are rough.
LEAST_ROWS = 10
# This function takes a slice of the rows, and a slice of the K fractions followed by the whole
# grid. It returns their (fractions, rows) residuals, on a common scale.
Residuals = Callable[[slice, slice], Array]


@dataclass(frozen=True, eq=False)
class FittedGrid(ABC):
    """A model's estimates for one sample, in the K fractions between K + 1 edges."""

    sample: Sample
    edges: Array

    # Whether the sandwich's outer matrices, its bread, are free of noise, as least squares' are.
    has_known_bread: ClassVar[bool] = False
    # Whether the Average is the mean of the fractions. Under a log link it is a separate fit,
    # whose components come in an extra row after the fractions'.
    fractions_add_up: ClassVar[bool] = True

    @property
    @abstractmethod
    def means(self) -> Array:
        """The (K + 1, q) coefficients of each fraction, and then of the whole grid."""

    @abstractmethod
    def components(self, curves: Curves, edges: Array | None = None) -> Components:
        """Return the integrals of these curves over each fraction.

        A quantile process can also give them on ``edges``, a coarser grid than its own.
        """

    @abstractmethod
    def residuals(self, back: Callable[[Array], Array]) -> Residuals:
        """Return a function that gives the rows' residuals in each fraction.

        A row's residual, times its least-squares influence, is roughly its influence on a
        component. ``back`` takes values from the fitted scale to the outcome's own.
        """

    @property
    def scores(self) -> list[Array] | None:
        """The scores behind each row of ``means``, or None if ``residuals`` can stand for them.

        They are given where fixed effects keep the residuals from showing the scores.
        """
        return None

    @property
    def is_withheld(self) -> Array:
        """A (K,) mask of the fractions with no coefficients, as their mean has no logarithm."""
        return np.zeros(len(self.edges) - 1, bool)

    def notes(self) -> list[Note]:
        """Return the notes that explain any withheld fractions.

        A fraction is withheld if its mean has no logarithm, so that it gets no coefficients.
        """
        return []

    @property
    def level_range(self) -> LevelRange:
        """The quantile levels that the fit covers, and those that the data identify."""
        return LevelRange((self.edges[0], self.edges[-1]), (0.0, 1.0))

    @property
    def widths(self) -> Array:
        """The (K + 1, 1) widths of each fraction, and then of the whole grid."""
        return widths_and_total(tuple(self.edges))[:, None]

    @property
    def least_rows(self) -> int:
        """The fewest effective rows that a fraction should have."""
        return max(LEAST_ROWS, self.sample.X.shape[1])

    @property
    def has_few_rows(self) -> Array:
        """A (K,) mask of the fractions with under ``least_rows`` rows, allowing for any weights."""
        rows = self.sample.sampling.effective_size * np.diff(self.edges)
        return rows < self.least_rows - USERS_ROUNDING


@dataclass(frozen=True, eq=False)
class ProcessGrid(FittedGrid):
    """A fit whose fractions are the integrals of a quantile process."""

    process: QuantileProcess

    @property
    def means(self) -> Array:
        """The (K + 1, q) means of the coefficients over each fraction, then the whole grid."""
        return with_total(self._coefficient_components.net) / self.widths

    def components(self, curves: Curves, edges: Array | None = None) -> Components:
        """Return the curves' net and absolute integrals by fraction, or between ``edges``."""
        if curves is COEFFICIENTS and edges is None:
            return self._coefficient_components
        edges = self.edges if edges is None else edges
        return integrate(self.process, edges, curves).components(edges)

    @lazy
    def _coefficient_components(self) -> Components:
        """The (K, q) net and absolute integrals of the coefficients over each fraction."""
        return self.components(COEFFICIENTS, self.edges)

    @property
    def level_range(self) -> LevelRange:
        """The range of quantile levels that the process covers, and that the data identify."""
        return LevelRange.of(self.process)

    def residuals(self, back: Callable[[Array], Array]) -> Residuals:
        """Return a function that gives each outcome less its fitted median, in each fraction.

        Both are first clipped to lie between the planes at the fraction's edges.
        """
        sample, process = self.sample, self.process
        K = len(self.edges) - 1
        known = np.clip(process.knots[[0, -1]], *process.identified)
        planes = process(np.clip(np.append(self.edges, 0.5), *known))
        # Any common scale will do, and this one keeps fourth powers in range.
        scale = float(np.ptp(back(sample.y.copy()))) or 1.0

        def of_rows(rows: slice, fractions: slice) -> Array:
            first, stop, _ = fractions.indices(K + 1)
            needed_edges = range(K + 1) if stop > K else range(first, stop + 1)
            fitted = planes[[*needed_edges, -1]] @ sample.X[rows].T
            with np.errstate(all="ignore"):
                outcome, median = (
                    back(np.minimum(np.maximum(values, fitted[:-2]), fitted[1:-1]))
                    for values in (sample.y[rows], fitted[-1])
                )
                residuals = (outcome - median) / scale
            if back is not unchanged:
                np.nan_to_num(residuals, copy=False, posinf=0.0, neginf=0.0)
            return with_total(residuals)[fractions] if stop > K else residuals

        return of_rows
