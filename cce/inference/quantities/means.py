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

    def value(self, parts: Components) -> Array:
        return with_total(parts.net) / self.analysis.widths

    @lazy
    def rounding(self) -> Array:
        return self.curves.rounding(self.combination)

    @property
    def crosses(self) -> Array:
        """(m,) whether any fraction's mean is below that of the one before."""
        return np.asarray((np.diff(self.estimate[:-1], axis=0) < -self.rounding[1:-1]).any(axis=0))
