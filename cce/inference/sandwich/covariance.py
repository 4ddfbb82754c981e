"""What is asked of a formula's covariance."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from cce.core.arrays import Array
from cce.core.coordinates import Coordinates
from cce.core.fitted_grid import FittedGrid
from cce.core.note import Note
from cce.inference.intervals.degrees import sandwich_df

# A variance below this share of its matrix's trace is lost in rounding.
_LOST = 1e-14


class Covariance(ABC):
    """The covariance of the components B_k, seen through (m, q) contrasts of the terms."""

    failures: Sequence[Note] = ()  # of any draws that it has used

    def __init__(self, fitted: FittedGrid) -> None:
        self.fitted = fitted

    @abstractmethod
    def variances(self, contrasts: Array) -> Array:
        """(K + 1, m): for each fraction, then for their sum."""

    @abstractmethod
    def joint(self, contrasts: Array) -> Array:
        """(K m, K m), by fraction and then by contrast."""

    def df(self, contrasts: Array) -> Array:
        """(K + 1, m): the degrees of freedom of ``variances``."""
        return sandwich_df(self.fitted, contrasts)


def quadratic_forms(matrices: Array, contrasts: Array, coordinates: Coordinates) -> Array:
    """c'Vc for each matrix in working coordinates and each contrast; zero if lost in rounding."""
    rows = coordinates.rows(contrasts)
    square = np.einsum("ij,ij->i", rows, rows)
    result = np.array([np.einsum("ij,ij->i", rows @ matrix, rows) for matrix in matrices])
    noise = _LOST * np.outer(np.trace(matrices, axis1=1, axis2=2), square)
    return np.where(result > noise, result, 0.0)
