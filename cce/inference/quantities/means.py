"""The mean of each fraction, and then the Average."""

from typing import Any

import numpy as np

from cce.core.arrays import Array
from cce.core.integrals import Components, with_total
from cce.inference.quantities.curves import Coefficients, ModelCurves
from cce.inference.quantities.quantity import OfCurves
from cce.runtime.lazy import lazy


class Means(OfCurves):
    """(K + 1, m): coefficients, predictions, scenarios and their differences."""

    label = "Mean"

    def __init__(self, curves: ModelCurves, combination: Any = None) -> None:
        super().__init__(curves, combination)
        self.is_linear = isinstance(curves, Coefficients)
        self.has_deviations = curves.has_covariance

    def value(self, parts: Components) -> Array:
        return with_total(parts.net) / self.analysis.widths

    def deviations(self) -> Array:
        values, vectors = np.linalg.eigh(self.curves.covariance)
        root = (vectors * np.sqrt(np.maximum(values, 0))).T.reshape(
            -1, *self.curves.parts.net.shape
        )
        return np.swapaxes(self.value(Components(root, root)) @ self.combination.T, 0, 1)

    @lazy
    def rounding(self) -> Array:
        return self.curves.rounding(self.combination)

    @property
    def crosses(self) -> Array:
        """(m,) whether any fraction's mean is below that of the one before."""
        return np.asarray((np.diff(self.estimate[:-1], axis=0) < -self.rounding[1:-1]).any(axis=0))
