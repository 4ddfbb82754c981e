"""The check that every term adds something of its own."""

from collections.abc import Sequence

import numpy as np

from cce.core.arrays import Array
from cce.core.coordinates import Coordinates, centring, triangular_factor
from cce.core.options import counted, quoted

# A term is aliased when the earlier ones leave less than this share of it, as in R's lm.
_TOLERANCE = 1e-7
# What centring leaves of a constant column, and the least share of a term worth naming.
_CENTRING_ERROR, _INVOLVED = 1e-14, 1e-6


class Collinear(ValueError):
    """Some term adds nothing of its own."""


def full_rank_coordinates(X: Array, weights: Array, terms: Sequence[str]) -> Coordinates:
    """Working coordinates for X, or an error that names the aliased terms."""
    n, q = X.shape
    if n < q:
        raise ValueError(
            f"The model has {q:,} terms but only {counted(n, 'complete row')}. "
            "It needs at least as many rows as terms: remove terms or add data."
        )
    centre, constant = centring(X, weights)
    factor = triangular_factor(X, centre, weights)
    sizes = np.hypot.reduce(factor, axis=0)
    aliased = np.diag(factor) <= _TOLERANCE * sizes + _CENTRING_ERROR * np.abs(centre)
    if aliased.any():
        j = int(aliased.argmax())
        if empty := [term for term, column in zip(terms, X.T, strict=True) if not column.any()]:
            raise Collinear(
                f"{quoted(empty)} cannot be estimated: zero in every row used. Remove the aliased "
                "term."
            )
        null = np.zeros(q)
        null[j], null[:j] = -1, np.linalg.solve(factor[:j, :j], factor[:j, j])
        null -= constant * (centre @ null)
        share = np.abs(null) * sizes
        involved = share > _INVOLVED * share.max()
        others = [terms[k] for k in np.flatnonzero(involved).tolist() if k != j]
        raise Collinear(
            f"{terms[j]!r} is a linear combination of {quoted(others or ['Intercept'])}, so the "
            "design is collinear. Remove one of them from the formula."
        )
    return Coordinates(centre, constant, factor, np.linalg.inv(factor), np.eye(q))
