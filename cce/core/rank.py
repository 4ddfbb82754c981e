"""The one rule for the rank of a design.

A column is *aliased* if it is a linear combination of the columns before it. In floating point that
never holds exactly, so a tolerance must decide, and every part of the package uses this one.

Each function takes a *factor* F of the design's q columns, with F'F their weighted cross-product. F
has few rows, and a QR decomposition gives it without squaring the condition number. ``noise`` is
the (r, q) factor of the columns' rounding errors, which have r sources.
"""

from collections.abc import Iterator

import numpy as np

from cce.core.arrays import ROUNDING, Array

# A column is aliased when the others leave less than this share of its length, as in R's lm.
TOLERANCE = 1e-7


def aliased_columns(factor: Array, noise: Array) -> Iterator[tuple[int, Array]]:
    """Yield each aliased column's position, and its (q,) coefficients on the earlier columns.

    ``factor`` is (q, q). A column is aliased if its residual on the earlier columns is under
    ``TOLERANCE`` of its length, or is no longer than that residual's rounding error. An aliased
    column is set aside before the later ones are judged.
    """
    kept = list(range(factor.shape[1]))
    while kept:
        triangle = np.asarray(np.linalg.qr(factor[:, kept], mode="r"))
        is_aliased = np.abs(np.diag(triangle)) <= TOLERANCE * np.hypot.reduce(triangle, axis=0)
        j = int(np.append(is_aliased, True).argmax())
        errors = noise[:, kept[:j]] @ np.linalg.inv(triangle[:j, :j])
        j = int(np.append(np.hypot.reduce(errors, axis=0, initial=0.0) >= 1, True).argmax())
        if j == len(kept):
            return
        coefficients = np.zeros(factor.shape[1])
        coefficients[kept[:j]] = np.linalg.solve(triangle[:j, :j], triangle[:j, j])
        yield kept.pop(j), coefficients


def involved(factor: Array, noise: Array, null: Array) -> list[int]:
    """Return the positions of the columns that matter in a linear dependence.

    ``null`` holds the (q,) coefficients of a combination that is zero but for rounding.
    """
    contributions = np.abs(null) * np.hypot.reduce(factor, axis=0)
    error = max(ROUNDING * contributions.max(), np.hypot.reduce(noise @ null, initial=0.0))
    # On a log scale, a contribution that matters is nearer to the largest than to the error.
    return np.flatnonzero(contributions > error**0.5 * contributions.max() ** 0.5).tolist()
