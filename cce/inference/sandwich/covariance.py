"""What the rest of the package asks of a covariance, however it was estimated."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from cce.core.arrays import Array
from cce.core.coordinates import Coordinates
from cce.inference.intervals.degrees import Degrees
from cce.inference.intervals.estimates import Estimates

# A variance below this share of its matrix's trace is lost in rounding.
_LOST = 1e-14


class Covariance(Protocol):
    """The covariance of the components B_k, seen through m contrasts of the q terms."""

    @property
    def max_df(self) -> float:
        """The number of independent pieces behind it, less one: clusters, draws, or infinity."""

    def variances(self, contrasts: Array) -> Array:
        """(K + 1, m): for each fraction, then for their sum."""

    def joint(self, contrasts: Array) -> Array:
        """(K m, K m), by fraction and then by contrast."""

    def estimates(self, estimate: Array, se: Array, contrasts: Array) -> Estimates:
        """The (K + 1, m) means and standard errors, with what their intervals need."""


# Gives the covariance on any grid, from one fitted process.
CovarianceSource = Callable[[Degrees], Covariance]


def quadratic_forms(matrices: Array, contrasts: Array, coordinates: Coordinates) -> Array:
    """c'Vc for each matrix in working coordinates and each contrast; zero if lost in rounding."""
    rows = coordinates.rows(contrasts)
    square = np.einsum("ij,ij->i", rows, rows)
    result = np.array([np.einsum("ij,ij->i", rows @ matrix, rows) for matrix in matrices])
    noise = _LOST * np.outer(np.trace(matrices, axis1=1, axis2=2), square)
    return np.where(result > noise, result, 0.0)
