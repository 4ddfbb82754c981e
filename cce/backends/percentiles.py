"""The paper's estimator: regression quantiles at evenly spaced levels, joined by straight lines."""

from abc import ABC, abstractmethod
from numbers import Real

import numpy as np

from cce.core.arrays import USERS_ROUNDING, Array
from cce.quantiles.process import QuantileProcess
from cce.quantiles.solution import AtFixedLevels


class PercentileBackend(ABC):
    """What the backends at fixed levels share."""

    def __init__(self, step: float = 0.01) -> None:
        count = 1 / float(step) if isinstance(step, Real) and 0.001 <= float(step) < 0.34 else 0.5
        if abs(count - round(count)) > USERS_ROUNDING:
            raise ValueError(
                f"step must divide 1 evenly and lie between 0.001 and 1/3, as 0.01 or 0.05 do; "
                f"got {step!r}."
            )
        self._levels = np.arange(1, round(count)) / round(count)

    @abstractmethod
    def fit(self, X: Array, y: Array, weights: Array) -> QuantileProcess:
        """See ``Backend``."""

    def solution(self, X: Array, y: Array, weights: Array) -> AtFixedLevels:
        """See ``SuppliesSolution``."""
        return AtFixedLevels(self.fit(X, y, weights))

    @property
    def _rule(self) -> str:
        return f"trapezoid rule over {len(self._levels)} levels"
