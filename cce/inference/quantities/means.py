"""The mean of each fraction, and then the Average."""

from typing import Any

import numpy as np

from cce.core.arrays import Array
from cce.inference.quantities.curves import Coefficients, ModelCurves
from cce.inference.quantities.quantity import OfCurves
from cce.inference.sandwich.covariance import covariance_root
from cce.quantiles.integrals import Components, with_total
from cce.runtime.lazy import lazy

_NO_VARIANCE = 1e-13


class Means(OfCurves):
    """(K + 1, m): coefficients, predictions, scenarios and their differences."""

    label = "Mean"

    def __init__(self, curves: ModelCurves, combination: Any = None) -> None:
        super().__init__(curves, combination)
        self.is_linear = isinstance(curves, Coefficients)
        self.has_deviations = curves.has_covariance
        self.is_linearised = curves.is_linearised

    def value(self, parts: Components) -> Array:
        return with_total(parts.net) / self.analysis.widths

    def deviations(self) -> Array:
        root = self._root.reshape(-1, *self.curves.parts.net.shape)
        return np.swapaxes(self.value(Components(root, root)) @ self.combination.T, 0, 1)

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
