"""What the rest of the package asks of a covariance, however it was estimated."""

from collections.abc import Callable, Iterable
from typing import Protocol

import numpy as np

from cce.arrays import Array, blocks
from cce.coordinates import Coordinates


class Covariance(Protocol):
    """The covariance of the components B_k, seen through m contrasts of the q terms."""

    @property
    def rank(self) -> float:
        """The number of independent pieces behind it, less one: clusters, draws, or infinity."""

    def variances(self, contrasts: Array) -> Array:
        """(K + 1, m): for each fraction, then for their sum."""

    def joint(self, contrasts: Array) -> Array:
        """(K m, K m), by fraction and then by contrast."""

    def degrees_of_freedom(self, contrasts: Array) -> Array:
        """(K + 1, m), for Student's t."""


# Gives the covariance for the edges of any grid, from one fitted process.
CovarianceSource = Callable[[Array], Covariance]


def quadratic_forms(matrices: Array, contrasts: Array, coordinates: Coordinates) -> Array:
    """c'Vc for each matrix in working coordinates and each contrast; zero if lost in rounding."""
    rows = coordinates.rows(contrasts)
    square = np.einsum("ij,ij->i", rows, rows)
    result = np.array([np.einsum("ij,ij->i", rows @ matrix, rows) for matrix in matrices])
    noise = 1e-14 * np.outer(np.trace(matrices, axis1=1, axis2=2), square)
    return np.where(result > noise, result, 0.0)


def sum_of_squared_shares(pairs: Iterable[tuple[Array, Array]], rows: Array) -> Array:
    """For each c among ``rows``, the sum over j of ((a_j'c)(b_j'c))^2.

    ``pairs`` yields blocks of the a_j and b_j. For very many rows it is cheaper to gather the
    fourth moments once.
    """
    m, q = rows.shape
    by_moments = m > 2 * q * q and q <= 32
    moments, total = np.zeros((q * q, q * q) if by_moments else 0), np.zeros(m)
    for a, b in pairs:
        for block in blocks(0, len(a), q * q if by_moments else m):
            if by_moments:
                products = (a[block, :, None] * b[block, None, :]).reshape(-1, q * q)
                moments += products.T @ products
            else:
                shares = (a[block] @ rows.T) * (b[block] @ rows.T)
                total += np.einsum("ij,ij->j", shares, shares)
    for block in blocks(0, m if by_moments else 0, q * q):
        squares = (rows[block, :, None] * rows[block, None, :]).reshape(-1, q * q)
        total[block] = np.einsum("ij,ij->i", squares @ moments, squares)
    return total


def satterthwaite(variance: Array, squared_shares: Array, count: float, noise: float) -> Array:
    """Degrees of freedom of a variance that is a sum of ``count`` shares.

    Its own variance is ``noise`` times the shares' sum of squared deviations.
    """
    spread = np.maximum(squared_shares - variance**2 / count, 0.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        estimate = 2 * variance**2 / (noise * spread)
    return np.clip(np.nan_to_num(estimate, nan=2.0), 2.0, max(count, 2.0))
