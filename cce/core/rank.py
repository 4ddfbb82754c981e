"""The one rule for the rank of a design.

Each function takes a *factor* F of the design, with F'F its weighted cross-product. F has few rows,
and a QR decomposition gives it without squaring the condition number.
"""

from collections.abc import Iterator

import numpy as np

from cce.core.arrays import ROUNDING, Array

# A column is aliased when the others leave less than this share of its length, as in R's lm.
TOLERANCE = 1e-7


def aliased_columns(factor: Array, noise: Array) -> Iterator[tuple[int, Array]]:
    """Each column that the earlier ones give, with the (q,) coefficients by which they give it.

    ``factor`` is (q, q), and ``noise`` is the (r, q) factor of the columns' rounding errors. What
    the earlier columns leave of a column must be longer than its own rounding error too.
    """
    kept = list(range(factor.shape[1]))
    while kept:
        own = np.asarray(np.linalg.qr(factor[:, kept], mode="r"))
        is_lost = np.abs(np.diag(own)) <= TOLERANCE * np.hypot.reduce(own, axis=0)
        j = int(np.append(is_lost, True).argmax())
        errors = noise[:, kept[:j]] @ np.linalg.inv(own[:j, :j])
        j = int(np.append(np.hypot.reduce(errors, axis=0, initial=0.0) >= 1, True).argmax())
        if j == len(kept):
            return
        coefficients = np.zeros(factor.shape[1])
        coefficients[kept[:j]] = np.linalg.solve(own[:j, :j], own[:j, j])
        yield kept.pop(j), coefficients


def involved(factor: Array, noise: Array, null: Array) -> list[int]:
    """The columns that matter in a combination ``null`` which is zero but for rounding."""
    parts = np.abs(null) * np.hypot.reduce(factor, axis=0)
    error = max(ROUNDING * parts.max(), np.hypot.reduce(noise @ null, initial=0.0))
    # On a log scale, a part that matters is nearer to the largest than to the error.
    return np.flatnonzero(parts > error**0.5 * parts.max() ** 0.5).tolist()
