"""The *support* of an arm, which is the region that its rows fill, and the rows that lie beyond it.

A row can lie beyond an arm in one column, or only in a combination of them: no one in the arm may
be both young and retired. So the support is a box in the columns, and also a box along the *axes*.
The axes are the combinations in which the other rows spread out most, compared with the arm's.

In shapes, m is the number of rows to be moved, q of columns, and d of directions.
"""

from typing import NamedTuple

import numpy as np

from cce.core.arrays import LONG_ROUNDING, USERS_ROUNDING, Array
from cce.inference.quantities.curves import as_shares

# The edge of an arm leaves this many of its rows outside, since so few can stand for no one.
_STRAGGLERS = 2.0
# A combination is an axis if the other rows' mean square along it is this many times the arm's.
_SPREAD = 2.0


class Moved(NamedTuple):
    """Some rows, after each has been moved back to the edge of an arm's support."""

    X: Array  # (m, q) the rows after the move
    is_beyond: Array  # (m, directions) whether it lay beyond the edge in each axis and column
    is_unreached: Array  # (m,) whether it has a level, or a combination, that the arm lacks


def moved_to_support(arm: Array, counts: Array, X: Array, weights: Array) -> Moved:
    """Move the weighted rows X inside the support of an arm's rows, which have these counts."""
    centre = as_shares(counts) @ arm
    arm, rows = arm - centre, X - centre
    scale = np.maximum(np.abs(arm).max(axis=0), np.abs(rows).max(axis=0))
    scale[scale <= LONG_ROUNDING * np.abs(centre)] = np.inf
    arm, rows = arm / scale, rows / scale

    axes, inverse, variances = _axes(arm, counts, rows, as_shares(weights))
    along_axes = excess(rows @ axes, arm @ axes, counts)
    # A column with two values is left to the axes, which do not depend on a reference level.
    is_number = ((arm > arm.min(axis=0)) & (arm < arm.max(axis=0))).any(axis=0)
    in_columns = excess(rows, arm, counts) * is_number
    moves = along_axes @ inverse
    moves += excess(rows - moves, arm, counts) * is_number
    is_unreached = np.count_nonzero(along_axes[:, variances < LONG_ROUNDING], axis=1) > 0
    is_beyond = np.hstack([along_axes != 0, in_columns != 0])
    return Moved(X - moves * np.where(np.isinf(scale), 0, scale), is_beyond, is_unreached)


def excess(values: Array, in_arm: Array, counts: Array) -> Array:
    """Return how far (m, d) values of about unit size lie beyond the arm's edges, with a sign."""
    beyond = values - np.clip(values, -_edge(-in_arm, counts), _edge(in_arm, counts))
    return beyond * (np.abs(beyond) > USERS_ROUNDING)


def _edge(values: Array, counts: Array) -> Array:
    """Return each column's greatest value, leaving out the stragglers.

    The stragglers are the most extreme rows, and are at most a tenth of all.
    """
    outside = min(_STRAGGLERS, counts.sum() / 10)
    most = min(int(outside), len(values) - 1)
    top = np.argpartition(-values, most, axis=0)[: most + 1]
    top = np.take_along_axis(top, np.argsort(-np.take_along_axis(values, top, 0), axis=0), 0)
    places = np.minimum((counts[top].cumsum(axis=0) <= outside).sum(axis=0), most)
    columns = np.arange(values.shape[1])
    return values[top[places, columns], columns]


def _axes(arm: Array, counts: Array, rows: Array, row_shares: Array) -> tuple[Array, Array, Array]:
    """Return the (q, d) axes, the (d, q) step along each, and the arm's part of their variance.

    The axes are generalized eigenvectors of the two matrices of second moments about the arm's
    mean. By chance alone, n rows in q columns have some direction with only (1 - sqrt(q / n))^2 of
    its true variance (Marchenko and Pastur), and an axis must stand out beyond that.
    """
    in_arm = (arm.T * as_shares(counts)) @ arm
    both = in_arm + (rows.T * row_shares) @ rows
    sizes, vectors = np.linalg.eigh(both)
    kept = sizes > LONG_ROUNDING * sizes[-1]
    whiten = vectors[:, kept] / np.sqrt(sizes[kept])
    variances, rotation = np.linalg.eigh(whiten.T @ in_arm @ whiten)
    by_chance = max(1 - np.sqrt(kept.sum() / counts.sum()), 0) ** 2
    is_axis = variances < max(by_chance / (by_chance + _SPREAD), LONG_ROUNDING)
    axes = whiten @ rotation[:, is_axis]
    return axes, axes.T @ both, variances[is_axis]
