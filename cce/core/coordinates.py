"""Working coordinates: a centred, whitened design, in which no tolerance depends on units.

The columns of the (n, q) design matrix X can differ hugely in location and scale, as a calendar
year and a proportion do. So the estimators work with Z, which spans the same space but whose rows z
have the identity as the weighted mean of ``z z'``. Coefficients are mapped back afterwards.

A *factor* of a matrix is an F such that F'F is its weighted mean cross-product. The factor that
whitens X also shows whether X has full rank, so collinear terms are refused here.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cce.core.arrays import Array, blocks, sum_over_rows
from cce.core.options import counted, quoted
from cce.core.rank import aliased_columns, involved
from cce.runtime.lazy import lazy

# Up to this condition number, a Cholesky factor of X'X is good to about eleven digits.
_CHOLESKY_LIMIT = 300.0
# A value this many robust scales from its column's centre would flatten all the others.
_WILD = 1e4
# A number between this and its reciprocal can be squared without overflow or underflow.
_SAFE_TO_SQUARE = 1e100
# Centring a constant column may leave this share of it, as rounding error.
_CENTRING_ERROR = 1e-14


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The change of basis ``Z = (X - centre) @ whiten``.

    Attributes
    ----------
    centre : (q,) subtracted from each row; zero unless the design spans the constant.
    constant : (q,) coefficients with ``X @ constant == 1``; zero if there are none.
    factor : (q, q) the inverse of ``whiten``.
    whiten : (q, q) the matrix that turns centred rows of X into rows z of Z.
    gram : (q, q) the weighted mean of ``z z'``.
    """

    centre: Array
    constant: Array
    factor: Array
    whiten: Array
    gram: Array

    def rows(self, X: Array) -> Array:
        """Return (m, q) design rows or contrasts in working coordinates.

        The centre is subtracted in proportion to a row's constant, so a difference of two design
        rows is not centred.
        """
        return (X - np.outer(X @ self.constant, self.centre)) @ self.whiten

    def design(self, X: Array) -> Array:
        """Return Z, the fitted design in working coordinates, without large temporaries."""
        Z = np.empty(X.shape)
        for block in blocks(0, *X.shape):
            np.matmul(X[block] - self.centre, self.whiten, out=Z[block])
        return Z

    def columns(self, X: Array) -> Array:
        """Return m rows of the fitted design in working coordinates, transposed to (q, m)."""
        return self.whiten.T @ _centred_columns(X, self.centre)

    def stretched(self, direction: Array, by: float) -> "Coordinates":
        """Return coordinates that multiply each row's component along a direction by ``by``.

        ``direction`` is a (q,) unit vector in the present coordinates.
        """
        identity, along = np.eye(len(direction)), np.outer(direction, direction)
        factor = (identity + (1 / by - 1) * along) @ self.factor
        stretch = identity + (by - 1) * along
        return replace(
            self, factor=factor, whiten=self.whiten @ stretch, gram=stretch @ self.gram @ stretch
        )

    @lazy
    def to_original(self) -> Array:
        """The (q, q) matrix such that ``working @ to_original`` are coefficients of X."""
        return self.rows(np.eye(len(self.centre))).T

    @lazy
    def to_working(self) -> Array:
        """The (q, q) inverse of ``to_original``, which turns coefficients of X into those of Z."""
        return (np.eye(len(self.centre)) + np.outer(self.centre, self.constant)) @ self.factor.T


def working_coordinates(X: Array, weights: Array, *, robust: bool = False) -> Coordinates:
    """Return coordinates in which the weighted mean of ``z z'`` is the identity.

    With ``robust``, rows with a wild covariate value are shrunk first, so that the other rows keep
    their digits. The identity then holds for the shrunk rows, and ``gram`` is the mean for the
    actual ones.
    """
    centre, constant = centring(X, weights)
    factor = triangular_factor(X, centre, weights)
    damping = _damping(X, centre) if robust else None
    if damping is None:
        return Coordinates(centre, constant, factor, np.linalg.inv(factor), np.eye(len(centre)))
    damped = triangular_factor(X, centre, weights * damping**2)
    whiten = np.linalg.inv(damped)
    return Coordinates(centre, constant, damped, whiten, (factor @ whiten).T @ (factor @ whiten))


def centring(X: Array, weights: Array) -> tuple[Array, Array]:
    """Return a typical row to subtract, and the coefficients with ``X @ constant == 1``.

    Both are (q,). They are zero if X has neither a constant column nor a full set of dummies, since
    centring would then change the model.
    """
    q = X.shape[1]
    constant = np.zeros(q)
    candidates = np.flatnonzero((_spread_out(X) == X[0]).all(axis=0) & (X[0] != 0))
    column = next((j for j in candidates if (X[:, j] == X[0, j]).all()), None)
    if column is not None:
        constant[column] = 1 / X[0, column]
    else:  # perhaps a full set of dummies
        dummies = np.flatnonzero([((X[:, j] == 0) | (X[:, j] == 1)).all() for j in range(q)])
        indicators = X[:, dummies]
        solution = np.linalg.lstsq(indicators.T @ indicators, indicators.sum(axis=0), rcond=None)[0]
        constant[dummies] = np.round(solution)
        if not (X @ constant == 1).all():
            return np.zeros(q), np.zeros(q)
    # The centre is an observed value, not a mean, so subtracting it from whole numbers is exact.
    sample = np.sort(_spread_out(X), axis=0)
    return np.where(constant == 0, sample[len(sample) // 2], 0.0), constant


def triangular_factor(X: Array, centre: Array, weights: Array) -> Array:
    """Return the upper triangular R, with R'R the weighted mean outer product of the centred rows.

    R comes from a Cholesky decomposition if the design is well conditioned, and otherwise from a QR
    decomposition, which is slower but keeps more digits.
    """
    n, q = X.shape
    root_weights = np.sqrt(weights / weights.sum())

    def block_gram(block: slice) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            columns = _centred_columns(X[block], centre)
            columns *= root_weights[block]
            return columns @ columns.T

    with np.errstate(over="ignore", invalid="ignore"):
        gram = sum_over_rows(block_gram, n, q)
    scale = np.sqrt(np.diag(gram))
    if np.all((scale > 1 / _SAFE_TO_SQUARE) & (scale < _SAFE_TO_SQUARE)):
        eigenvalues = np.linalg.eigvalsh(gram / np.outer(scale, scale))
        if eigenvalues[0] * _CHOLESKY_LIMIT**2 > eigenvalues[-1]:
            return np.linalg.cholesky(gram).T
    factor = np.zeros((q, q))
    for block in blocks(0, n, min(q, 16)):
        stacked = np.vstack([factor, (X[block] - centre) * root_weights[block, None]])
        factor = np.asarray(np.linalg.qr(stacked, mode="r"))
    return factor * np.where(np.diag(factor) < 0, -1.0, 1.0)[:, None]


def robust_scale(deviations: Array) -> float:
    """Return the median size of the non-zero deviations, or 1 if there are none."""
    sizes = np.abs(deviations[deviations != 0])
    if len(sizes) == 0:
        return 1.0
    middle = (len(sizes) - 1) // 2
    return float(np.partition(sizes, middle)[middle])


def _centred_columns(rows: Array, centre: Array) -> Array:
    """Return ``(rows - centre).T``, laid out so that numpy's inner loops are long."""
    columns: Array = np.subtract(rows.T, centre[:, None], order="C")
    return columns


def _spread_out(X: Array) -> Array:
    """Return a few hundred evenly spaced rows of X, or all of them if it has no more."""
    return X[:: max(len(X) // 256, 1)]


def _damping(X: Array, centre: Array) -> Array | None:
    """Return (n,) multipliers that shrink each wild row, or None if no row is wild.

    A row is wild if one of its values lies over ``_WILD`` robust scales from the centre. Its
    multiplier brings it back to that limit.
    """
    sample = _spread_out(X) - centre
    limits = np.array(
        [_WILD * robust_scale(column) if column.any() else np.inf for column in sample.T]
    )
    if max(X.max(), -X.min()) + np.abs(centre).max() <= limits.min():
        return None
    damping = np.ones(len(X))
    for block in blocks(0, *X.shape):
        excess = np.abs(X[block] - centre) / limits
        if excess.max() > 1:
            damping[block] = 1 / np.maximum(excess.max(axis=1), 1)
    return damping if damping.min() < 1 else None


class Collinear(ValueError):
    """The error for a design in which some term is a linear combination of the others."""


def independent_columns(X: Array, weights: Array) -> list[int]:
    """Return the positions of the columns that are not linear combinations of earlier ones."""
    centre = centring(X, weights)[0]
    aliased = dict(aliased_columns(triangular_factor(X, centre, weights), _centring_noise(centre)))
    return [j for j in range(X.shape[1]) if j not in aliased]


def _centring_noise(centre: Array) -> Array:
    """Return the (q, q) factor of the rounding errors that centring leaves."""
    return np.diag(_CENTRING_ERROR * np.abs(centre))


def full_rank_coordinates(
    X: Array, weights: Array, terms: Sequence[str], noise: Array | None = None
) -> Coordinates:
    """Return working coordinates for X, or raise an error that names the aliased terms.

    ``terms`` names the columns. ``noise`` is the (r, q) factor of any rounding errors that X came
    with, from r sources.
    """
    n, q = X.shape
    if n < q:
        raise ValueError(
            f"The model has {q:,} terms but only {counted(n, 'complete row')}. "
            "It needs at least as many rows as terms: remove terms or add data."
        )
    centre, constant = centring(X, weights)
    factor = triangular_factor(X, centre, weights)
    errors = _centring_noise(centre)
    if noise is not None:
        errors = np.vstack([errors, noise])
    for j, null in aliased_columns(factor, errors):
        if empty := [term for term, column in zip(terms, X.T, strict=True) if not column.any()]:
            raise Collinear(
                f"{quoted(empty)} cannot be estimated: zero in every row used. Remove the aliased "
                "term."
            )
        null[j] = -1
        null -= constant * (centre @ null)
        others = [terms[k] for k in involved(factor, errors, null) if k != j]
        raise Collinear(
            f"{terms[j]!r} is a linear combination of {quoted(others or ['Intercept'])}, so the "
            "design is collinear. Remove one of them from the formula."
        )
    return Coordinates(centre, constant, factor, np.linalg.inv(factor), np.eye(q))
