"""The making of the kernel's linear program (LP) from data: merge, whiten, scale, break ties.

n counts rows and q terms, and w is the padded length of a vector of terms (see state.py). Z is the
(q, n) design, stored by column, after it is whitened and each row is scaled to unit length. A row's
*length* is its norm before that scaling.

Ties are broken in two ways: the outcome is perturbed, and the right-hand side is shifted. Both
tie-breakers are continuous functions of quantities that do not depend on the order of the rows, the
units or the parametrisation, and they change sign with the outcome. So where the optimum is not
unique, the choice among optima respects all of those changes.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from cce.core.arrays import Array, blocks, median, over_rows, sum_over_rows
from cce.core.coordinates import Coordinates, robust_scale, working_coordinates
from cce.runtime.lazy import lazy
from cce.simplex import tolerances as tolerance
from cce.simplex.compiled.jit import kernel
from cce.simplex.compiled.vectors import add_product, aligned, in_lanes, set_scaled
from cce.simplex.merging import merge_rows
from cce.simplex.state import LENGTH, OUTCOME, WEIGHT, Problem, padded, vector
from cce.simplex.tolerances import ZERO_COEFFICIENT, Tolerances

# Past this size, a solution's own size counts towards its rounding error.
_FAR_PLANE = 100
# ``_column_sizes`` lays this many rows side by side, so that numpy's inner loop is long.
_FOLD = 64
# ``over_rows`` is given this width for a pass that makes only a few numbers for each row.
_FEW = 2
# These are unrelated irrational numbers, which scramble the tie-breakers. Their values do not
# matter.
_GOLDEN, _SLOW_WAVE, _FAST_WAVE = 0.61803398875, 23.1406926328, 2718.28182846
# ``short_form`` pays from this many dummies, if they are at least half of the terms. The number was
# chosen by profiling.
_LEAST_DUMMIES = 16
# The short form must give back the rows, which have unit length, as nearly as this.
_EXACT = 1e-13


@dataclass(frozen=True)
class Scaling:
    """The way back from the LP's solution to the user's rows and units.

    Attributes
    ----------
    row_of : (n,) the LP's row for each input row; -1 for a row of zeros, which has no say.
    coordinates : the map between the columns of X and the whitened ones.
    offset : (q,) the coefficients of the plane that was subtracted from y.
    y_scale : the scale by which y was then divided.
    x_sizes : (q,) the largest absolute value in each column of X.
    """

    row_of: Array
    coordinates: Coordinates
    offset: Array
    y_scale: float
    x_sizes: Array

    def coefficients(self, values: Array, out: Array | None = None, order: int = 1) -> Array:
        """Turn m solutions of the LP into (m, q) coefficients of X, in the user's units.

        ``values`` is (m, q) or (m, w). If ``order`` is -1, the m rows come back in reverse.
        """
        coefficients = np.empty((len(values), len(self.x_sizes))) if out is None else out
        matrix, offset, unit_sizes = self._way_back
        values = np.ascontiguousarray(values)
        _in_users_units(
            values, order < 0, matrix, offset, unit_sizes, in_lanes(offset), coefficients
        )
        return coefficients

    @lazy
    def _way_back(self) -> tuple[Array, Array, Array]:
        """The matrix, offset and unit sizes that ``_in_users_units`` takes.

        They turn the solver's scaled coefficients into those of the user's X and y.
        """
        matrix = in_lanes(self.coordinates.to_original * self.y_scale)
        return matrix, in_lanes(self.offset), self.y_scale / self.x_sizes


@kernel
def _in_users_units(
    values: Array,
    backwards: bool,
    matrix: Array,
    offset: Array,
    unit_sizes: Array,
    row: Array,
    out: Array,
) -> None:
    """Write ``values @ matrix + offset`` to ``out``, in reverse order if ``backwards``.

    A coefficient that moves no fitted value beyond rounding becomes zero. ``unit_sizes[k]`` is the
    size at which coefficient k would move some fitted value by one scale of y. ``row`` is scratch.
    """
    q = len(matrix)
    for i in range(len(values)):
        size = 0.0
        set_scaled(row, 1.0, offset)
        add_product(row, values[i], matrix)
        for k in range(q):
            size = abs(values[i, k]) if abs(values[i, k]) > size else size
        noise = ZERO_COEFFICIENT * (1 + size * (size > _FAR_PLANE))
        place = len(values) - 1 - i if backwards else i
        for k in range(q):
            out[place, k] = row[k] if abs(row[k]) >= noise * unit_sizes[k] else 0.0


@dataclass(frozen=True)
class Prepared:
    """An LP that is ready to be solved, with the way back to the user's units.

    ``total`` is the (q,) weighted sum of the rows. The right-hand side at level p is p times
    ``total``.
    """

    problem: Problem
    total: Array
    scaling: Scaling

    def reweighted(self, weights: Array) -> "Prepared":
        """Return the LP of the same rows under other weights, for a small part of the cost.

        ``weights`` has one entry for each input row. They must be of like size to the old weights,
        for which the rows were scaled.
        """
        row_data = self.problem.row_data.copy()
        merged = (
            np.bincount(self.scaling.row_of + 1, weights)[1:] * row_data[:, LENGTH] / weights.sum()
        )
        row_data[:, WEIGHT] = merged
        total = weighted_sum(self.problem.columns[:-1, : len(row_data)], merged)
        return Prepared(self.problem._replace(row_data=row_data), total, self.scaling)


def prepare(X: Array, y: Array, weights: Array, tolerances: Tolerances) -> Prepared:
    """Set up the LP for the regression of y on X. Every weight must be positive."""
    X, y, weights, row_of = merge_rows(X, y, weights)
    weights = weights / weights.sum()
    coordinates = working_coordinates(X, weights, robust=True)
    offset = np.zeros(X.shape[1])
    if tolerances.on_residuals:
        offset = (
            coordinates.to_original.T @ np.linalg.lstsq(coordinates.design(X), y, rcond=None)[0]
        )
        y = y - X @ offset
    if coordinates.constant.any():
        # The plane mostly drifts along the constant. Stretching the rows that way shortens the
        # drift, so that screening windows last longer.
        drift = coordinates.constant @ coordinates.to_working
        coordinates = coordinates.stretched(drift / np.linalg.norm(drift), len(drift) ** 0.5)
        y_centre = median(y)
    else:
        y_centre = 0.0
        kept = X.any(axis=1)
        X, y, weights = X[kept], y[kept], weights[kept]
        row_of = np.where(kept, np.cumsum(kept) - 1, -1).astype(np.int32)[row_of]
    y_scale = robust_scale(y - y_centre)
    y = (y - y_centre) / y_scale

    n, q = X.shape
    columns = aligned((q + 1, padded(n)))
    length = np.empty(n)
    row_data = np.empty((n, 3))
    Z = columns[:q, :n]

    def fill(block: slice) -> Array:
        """Store a block of rows at unit length, and return the sizes of its columns in X."""
        rows, block_lengths = coordinates.columns(X[block]), length[block]
        np.sqrt(np.einsum("ij,ij->j", rows, rows), out=block_lengths)
        np.divide(rows, block_lengths, out=Z[:, block])
        row_data[block, OUTCOME], row_data[block, LENGTH] = y[block] / block_lengths, block_lengths
        row_data[block, WEIGHT] = weights[block] * block_lengths
        return _column_sizes(X[block])

    x_sizes = np.max(over_rows(fill, n, q), axis=0)
    weights = weights * length
    # Where the covariates explain nearly all of y, the perturbation shrinks with what is left.
    plane = np.linalg.pinv(coordinates.gram) @ (Z @ (weights * y))
    spread = max(robust_scale(y - plane @ Z * length), tolerances.least_spread)
    size = tolerances.perturbation * max(1, n / tolerance.PERTURBATION_ROWS) * min(spread, 1.0)
    direction, noise = _tie_breakers(Z, y, weights, length)

    def perturb(block: slice) -> None:
        least = tolerance.LEAST_PERTURBATION * (1 + np.abs(y[block]))
        shift = noise(block) * (min(size, tolerance.MOST_PERTURBATION) + least)
        columns[q, block] = (y[block] + shift) / length[block]

    over_rows(perturb, n, _FEW)
    rhs_shift = direction * min(tolerance.RHS_SHIFT * n**0.5, tolerance.MOST_RHS_SHIFT)
    problem = Problem(
        columns,
        *short_form(X, columns, length),
        row_data,
        vector(rhs_shift),
        tolerances.pivot_tolerance,
    )
    return Prepared(
        problem,
        weighted_sum(Z, weights),
        Scaling(row_of, coordinates, offset + y_centre * coordinates.constant, y_scale, x_sizes),
    )


def _column_sizes(X: Array) -> Array:
    """Return the (q,) largest absolute value in each column of X."""
    n, q = X.shape
    whole = n - n % _FOLD
    folded = X[:whole].reshape(-1, _FOLD * q)
    sizes = np.maximum(folded.max(axis=0, initial=0), -folded.min(axis=0, initial=0))
    return np.vstack([sizes.reshape(_FOLD, q), np.abs(X[whole:])]).max(axis=0)


def weighted_sum(Z: Array, weights: Array) -> Array:
    """Return ``Z @ weights`` by pairwise summation.

    The breakpoints are only as exact as this sum is.
    """
    parts = over_rows(lambda block: (Z[:, block] * weights[block]).sum(axis=1), *Z.shape[::-1])
    return np.array([math.fsum(sums) for sums in zip(*parts, strict=True)])


def _tie_breakers(
    Z: Array, y: Array, weights: Array, length: Array
) -> tuple[Array, Callable[[slice], Array]]:
    """Return an arbitrary direction for the right-hand side, and arbitrary noise for the outcome.

    The direction is (q,). The noise is a function that takes a block of rows, and gives each a
    number in about [-1, 1].
    """
    key = y / (1 + np.abs(y))
    sign = -1.0 if key @ np.abs(key) < 0 else 1.0

    def direction_from(block: slice) -> Array:
        key[block] = sign * key[block] + _GOLDEN * length[block] / (1 + length[block])
        return Z[:, block] @ (weights[block] * _zigzag(_SLOW_WAVE * key[block]))

    direction = sum_over_rows(direction_from, len(y), _FEW)
    unit = direction / (np.linalg.norm(direction) or 1.0)
    return (
        sign * direction,
        lambda block: sign * _zigzag(_FAST_WAVE * (unit @ Z[:, block] + key[block])),
    )


def _zigzag(phase: Array) -> Array:
    """Return a smooth wave in about [-1, 1] with period 1, which is much cheaper than a sine."""
    phase = phase - np.floor(phase)
    return 20 * phase * (phase - 0.5) * (phase - 1)


def short_form(X: Array, columns: Array, length: Array) -> tuple[Array, Array]:
    """Return ``Problem.stored`` and ``Problem.loadings``, given the dense ``columns`` of X.

    Whitening makes every row dense. But under a factor with many levels, a row is still any other
    row of its level plus d directions, where d counts the terms that are not that factor's dummies.
    The kernel can work from those few numbers.

    If the short form would not pay, or is not exact, ``columns`` is returned with no loadings.
    """
    n, q = X.shape
    dense = columns, vector(np.empty((0, q)))
    dummies = _exclusive_dummies(X) if q >= _LEAST_DUMMIES else []
    if len(dummies) < max(_LEAST_DUMMIES, q / 2):
        return dense
    numbers = np.zeros(q)
    numbers[dummies] = np.arange(1, len(dummies) + 1)
    _, first, level = np.unique(X @ numbers, return_index=True, return_inverse=True)
    examples = columns[:q, first] * length[first]

    def differences() -> Iterator[tuple[slice, Array]]:
        """Yield each block of rows, and how those rows differ from their levels' examples."""
        for block in blocks(0, n, q):
            yield block, columns[:q, block] - examples.take(level[block], axis=1) / length[block]

    gram = sum(difference @ difference.T for _, difference in differences())
    directions = np.linalg.eigh(gram)[1][:, len(dummies) :].T
    d = q - len(dummies)
    # The outcome is stored as one more direction, so the d of `Problem.stored` is d + 1 here.
    stored = aligned((d + 3, columns.shape[1]))
    stored[d:, :n] = columns[q, :n], 1 / length, level + d + 1
    for block, difference in differences():
        stored[:d, block] = directions @ difference
        if np.abs(difference - directions.T @ stored[:d, block]).max() > _EXACT:
            return dense
    loadings = vector(np.vstack([directions, np.zeros(q), examples.T]))
    loadings[d, q] = 1.0  # loading d stands for the outcome
    return stored, loadings


def _exclusive_dummies(X: Array) -> list[int]:
    """Return the numbers of some 0/1 columns, no two of which have a one in the same row.

    The columns are chosen greedily, from the rarest up.
    """
    candidates = np.flatnonzero(((X == 0) | (X == 1)).all(axis=0))
    indicators = X.take(candidates, axis=1).astype(np.float32)
    overlaps, chosen = indicators.T @ indicators, list[int]()
    for j in np.argsort(np.diag(overlaps), kind="stable").tolist():
        if not overlaps[j, chosen].any():
            chosen.append(j)
    return candidates[chosen].tolist()
