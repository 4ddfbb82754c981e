"""The thing estimated, which says only what is its own; and the commonest, the fractions' means."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from cce.core.arrays import Array
from cce.core.note import Note
from cce.inference.allowances import Allowances
from cce.inference.analysis import Analysis
from cce.inference.diagnostics import DEPENDS
from cce.inference.quantities.curves import ModelCurves
from cce.inference.sandwich.covariance import CLIPPED, covariance_root
from cce.quantiles.integrals import Components, unchanged
from cce.runtime.lazy import lazy

_NO_VARIANCE = 1e-13


class Quantity(ABC):
    """A (k, m) table of estimates from one analysis. Its rows are usually the fractions."""

    analysis: Analysis
    label: str  # such as "Contribution (%)"
    bounds: tuple[float, float] = (-np.inf, np.inf)
    # From the fitted scale to its own.
    back: Callable[[Array], Array] = staticmethod(unchanged)
    # A column has no standard error if its design row has this cosine with one fitted exactly.
    lone_cosine: float = DEPENDS
    # Whether it moves with the coefficients alone, by its ``slopes``, so a formula can serve it.
    is_linear: bool = False
    # Whether it is the components of its design rows over their widths, and then the Average.
    is_of_means: bool = False
    # Whether it has a sandwich of its own, in ``variances`` and ``joint``.
    has_sandwich: bool = False
    # Whether that is the delta method's, which sees nothing of a long tail.
    is_linearised: bool = False

    @property
    @abstractmethod
    def estimate(self) -> Array:
        """(k, m); NaN where there is none."""

    @property
    @abstractmethod
    def design_rows(self) -> Array:
        """(m, q): those that the columns rest on, for degrees of freedom and lone rows."""

    @property
    def slopes(self) -> Array:
        """Those of its means in their coefficients: see ``variances_along``."""
        return self.design_rows

    @property
    @abstractmethod
    def rounding(self) -> Array | float:
        """The size of its rounding error, on its own scale. It broadcasts to (k, m)."""

    @property
    def max_df(self) -> Array | float:
        """The most degrees of freedom that each column can have."""
        return np.inf

    def df(self, of_means: Array) -> Array:
        """(k, m) degrees of freedom, from those of its design rows' (K + 1, m) means."""
        return of_means

    @property
    def allowances(self) -> Allowances:
        """What the estimator adds to its variance."""
        return Allowances(self.analysis.fitted)

    def variances(self) -> Array:
        """(k, m)"""
        raise NotImplementedError

    def joint(self, columns: list[int]) -> Array:
        """The covariance of these columns' fractions, by fraction and then by column."""
        raise NotImplementedError

    def sandwich_notes(self) -> list[Note]:
        """What a table must say about those."""
        return []

    def whole(self) -> "Quantity | None":
        """If it is a share, the (1, m) quantity that must differ from zero for it to mean much."""
        return None

    def notes(self) -> list[Note]:
        """What a table must say about its estimates."""
        return []


class OfCurves(Quantity):
    """A function of the components of r curves, which can therefore be drawn.

    Its columns are those of ``value`` times the (m, r) matrix ``combination``, dense or sparse: so
    a prediction combines the coefficients, and a difference has a 1 and a -1.
    """

    def __init__(self, curves: ModelCurves, combination: Any = None) -> None:
        self.curves, self.analysis = curves, curves.analysis
        self.back, self.lone_cosine = curves.back, curves.lone_cosine
        if combination is None:
            combination = sparse.eye_array(len(curves.rows), format="csr")
        self.combination = combination

    @abstractmethod
    def value(self, parts: Components) -> Array:
        """(..., k, r) from (..., K, r) components: the sample's, or those of all the draws."""

    def for_limits(self, parts: Components) -> list[Array] | None:
        """What percentile limits should see, if not the draws' values: both, or each in turn."""
        return None

    @lazy
    def estimate(self) -> Array:
        found = (self.combination @ self._of_curves().T).T
        return np.where(np.abs(found) <= self.rounding / 10, 0.0, found)

    def _of_curves(self) -> Array:
        return self.value(self.curves.parts)

    @lazy
    def design_rows(self) -> Array:
        return self.combination @ self.curves.rows

    @lazy
    def slopes(self) -> Array:
        own = self.curves.slopes
        return self.design_rows if own.ndim == 2 else np.array([self.combination @ x for x in own])

    @property
    def max_df(self) -> Array | float:
        if np.isinf(self.curves.max_df).all():
            return np.inf
        is_used = (self.combination != 0) @ np.eye(len(self.curves.rows))
        return np.where(is_used, self.curves.max_df, np.inf).min(axis=1)

    @property
    def allowances(self) -> Allowances:
        return self.curves.allowances

    def notes(self) -> list[Note]:
        return self.curves.notes()


class Means(OfCurves):
    """(K + 1, m): coefficients, predictions, scenarios and their differences."""

    label, is_of_means = "Mean", True

    def __init__(self, curves: ModelCurves, combination: Any = None) -> None:
        super().__init__(curves, combination)
        self.is_linear = curves.is_linear
        self.has_sandwich = curves.has_covariance
        self.is_linearised = curves.is_linearised

    def value(self, parts: Components) -> Array:
        return self.analysis.as_means(parts)

    def _of_curves(self) -> Array:
        return self.curves.means()

    def df(self, of_means: Array) -> Array:
        return np.minimum(of_means, self.curves.df(self.combination))

    def variances(self) -> Array:
        clipped = np.square(self._deviations(self._root)).sum(axis=0)
        return np.where(self._unclipped > 0, np.minimum(self._unclipped, clipped), clipped)

    def joint(self, columns: list[int]) -> Array:
        deviations = self._deviations(self._root)[:, :-1, columns].reshape(len(self._root), -1)
        return deviations.T @ deviations

    def sandwich_notes(self) -> list[Note]:
        return [CLIPPED] if (self._unclipped < -np.square(self.rounding)).any() else []

    def _deviations(self, root: Array) -> Array:
        """(rows, K + 1, m) from (rows, cells of the curves' covariance)."""
        root = root.reshape(-1, *self.curves.parts.net.shape)
        return self.value(Components(root, root)) @ self.combination.T

    @lazy
    def _unclipped(self) -> Array:
        """The variances before any clipping, which each cell keeps if it can."""
        if (matrix := self.curves.sandwich.unclipped) is None:
            return np.array(np.inf)
        return (self._deviations(matrix) * self._deviations(np.eye(len(matrix)))).sum(axis=0)

    @lazy
    def _root(self) -> Array:
        """So that the difference of two curves which are the same has no variance."""
        return covariance_root(self.curves.covariance, _NO_VARIANCE, self.curves.rounding_of_parts)

    @lazy
    def rounding(self) -> Array:
        return self.curves.rounding(self.combination)

    @property
    def crosses(self) -> Array:
        """(m,) whether any fraction's mean is below that of the one before."""
        return np.asarray((np.diff(self.estimate[:-1], axis=0) < -self.rounding[1:-1]).any(axis=0))
