"""The first stage's design: a *basis expansion* of the terms, which lets quantiles curve.

It adds hinges (linear splines) and products. Their span depends on neither the order of the terms,
their origins and units, nor a factor's reference level.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from cce.core.arrays import Array, blocks, mid_ranks
from cce.core.coordinates import triangular_factor
from cce.core.rank import TOLERANCE, aliased_columns, spanning_columns
from cce.core.terms import Term
from cce.projection.subsample import Subsample

# There is at most one column for so many rows, and at most so many are added.
_ROWS_PER_COLUMN, _MOST_ADDED = 20, 48
# A basis that *grows* instead adds up to this many times the root of the rows, and at most so many.
_GROWTH, _MOST_GROWN = 1.0, 72
# A variable is multiplied by others only if it has at most so many columns.
_LARGEST_FACTOR = 10
# A factor's level that c columns describe needs so many times c squared rows. Overfitting biases
# its fractions in proportion to c over its rows, and their standard errors fall only as the root.
_ROWS_BY_SQUARE = 10
# There are more hinges from each of these numbers of rows.
_MORE_HINGES, _MOST_HINGES = 960, 4800
# These are added to a count, so that no sample or group of a round size changes the basis by losing
# a row.
_SPARE_ROWS = 3.5
# The column that holds the linear index.
INDEX = -1


class Hinge(NamedTuple):
    """``max(column - knot, 0)``"""

    column: int
    knot: float

    def of(self, columns: Array, out: Array | None = None) -> Array:
        return np.maximum(columns[self.column] - self.knot, 0.0, out=out)


class Product(NamedTuple):
    """Of two columns, or of their hinges."""

    first: int | Hinge
    second: int | Hinge

    def of(self, columns: Array, out: Array | None = None) -> Array:
        first, second = (x.of(columns) if isinstance(x, Hinge) else columns[x] for x in self)
        return np.multiply(first, second, out=out)


@dataclass(frozen=True, eq=False)
class BasisExpansion:
    """Makes the first stage's design of any rows. Its w columns are independent.

    Attributes
    ----------
    centre : (q,) the mean row.
    standardize : (q + 1, q) takes a centred row to the columns that hinges and products are made
        from. Each has a variance of one, and a number's powers are uncorrelated. The last is the
        *linear index*: the row's fitted rank, by least squares.
    kept : of the constant and the q columns of X, those that are independent.
    """

    centre: Array
    standardize: Array
    kept: Array
    added: tuple[Hinge | Product, ...] = ()

    @property
    def width(self) -> int:
        """w, the number of columns."""
        return len(self.kept) + len(self.added)

    def without_added(self) -> "BasisExpansion":
        """The terms alone."""
        return replace(self, added=())

    def __call__(self, X: Array) -> Array:
        """(rows, w)"""
        W = np.empty((len(X), self.width))
        for block in blocks(0, len(X), 16):
            plain = np.vstack([np.ones(block.stop - block.start), X[block].T])[self.kept]
            # The solver would take a column's rounding errors for its scale, and crawl.
            added = self.added_columns(X[block])
            W[block] = np.vstack([plain, added * (np.abs(added) > TOLERANCE / 10)]).T
        return W

    def fitted(self, planes: Array, X: Array) -> Array:
        """(planes, rows): the same as ``planes @ self(X).T``, for a block of rows."""
        plain = np.zeros((len(planes), X.shape[1] + 1))
        plain[:, self.kept] = planes[:, : len(self.kept)]
        beyond = planes[:, len(self.kept) :] @ self.added_columns(X)
        return plain[:, :1] + plain[:, 1:] @ X.T + beyond

    def added_columns(self, X: Array, out: Array | None = None) -> Array:
        """(added, rows): the hinges and products alone."""
        columns, found = (
            self.columns(X),
            np.empty((len(self.added), len(X))) if out is None else out,
        )
        for row, each in zip(found, self.added, strict=True):
            each.of(columns, row)
        return found

    def columns(self, X: Array) -> Array:
        """(q + 1, rows): see ``standardize``."""
        return self.standardize @ (X - self.centre).T


def expand(subsample: Subsample, terms: Sequence[Term], grows: bool = False) -> BasisExpansion:
    """Choose the columns, for a fit to these rows."""
    X, shares, q = subsample.X, subsample.weights / subsample.weights.sum(), len(terms)
    centre = np.where(np.ptp(X, axis=0) == 0, X[0], shares @ X)
    factor = triangular_factor(X, centre, shares)
    own, variables = _independent(factor, list(range(q))), _variables(X, terms)
    standardize = np.zeros((q + 1, q))
    for columns in variables:
        columns = _independent(factor, columns)
        # Orthonormal dummies would hold rounding errors in place of zeros, which upsets the solver.
        is_factor = np.isin(X[:, columns], [0, 1]).all()
        for each in [[j] for j in columns] if is_factor else [columns]:
            standardize[np.ix_(each, each)] = _whitening(factor[:, each])
    whiten = _whitening(factor[:, own])
    slopes = whiten @ ((shares * (mid_ranks(subsample.y, shares) - 0.5)) @ (X - centre))[own]
    if (spread := np.linalg.norm(slopes)) > TOLERANCE:
        standardize[INDEX, own] = slopes @ whiten / spread
    plain = BasisExpansion(centre, standardize, np.array([0, *(j + 1 for j in own)]))

    steps = _steps(plain.columns(X), shares, terms, variables, subsample.size)
    room = (
        min(_GROWTH * (subsample.size + _SPARE_ROWS) ** 0.5, _MOST_GROWN) if grows else _MOST_ADDED
    )
    steps = [step for step in steps[: None if grows else 5] if 0 < len(step) <= 2 * room]
    while grows and sum(map(len, steps[:-1])) > 1.5 * room:  # the last would find no room
        steps.pop()
    candidates = [each for step in steps for each in step]
    W = replace(plain, added=tuple(candidates))(X)
    factor = triangular_factor(W, np.append(0, shares @ W[:, 1:]), shares)
    chosen, first = list(range(plain.width)), plain.width
    most = min((subsample.size + _SPARE_ROWS) / _ROWS_PER_COLUMN, plain.width + room)
    for step in steps:
        new = spanning_columns(factor, chosen, list(range(first, first := first + len(step))))
        if len(chosen) + len(new) <= most:
            chosen += new
    return replace(plain, added=tuple(candidates[j - plain.width] for j in chosen[plain.width :]))


def _independent(factor: Array, columns: list[int]) -> list[int]:
    aliased = dict(aliased_columns(factor[:, columns], np.empty((0, len(columns)))))
    return [j for k, j in enumerate(columns) if k not in aliased]


def _whitening(factor: Array) -> Array:
    """(m, m): times m independent columns, it makes them orthonormal."""
    return np.linalg.inv(np.linalg.qr(factor, mode="r")).T


def _variables(X: Array, terms: Sequence[Term]) -> list[list[int]]:
    """The columns of each variable that stands alone in the formula.

    Its powers count as the same variable, however they were made. So ``x + I(x**2)`` is expanded
    as ``poly(x, 2)`` is, and the origin of x makes no difference.
    """
    alone = [j for j, term in enumerate(terms) if len(term.group) == 1]
    names = np.array([terms[j].group[0].column or terms[j].group[0].variable for j in alone])
    is_linked = names[:, None] == names
    numbers = [k for k, j in enumerate(alone) if _is_number(terms[j]) and np.ptp(X[:, j]) > 0]
    values = X[:, [alone[k] for k in numbers]]
    values = (values - values.mean(axis=0)) / values.std(axis=0)
    for k, x in zip(numbers, values.T, strict=True):
        if ((x > x.min()) & (x < x.max())).any():
            powers = np.linalg.qr(np.vander(x, 4))[0]
            left = values - powers @ (powers.T @ values)
            is_linked[k, numbers] |= np.einsum("ij,ij->j", left, left) < TOLERANCE**2 * len(x)
    count, variable = connected_components(is_linked, directed=False)
    return [np.compress(variable == k, alone).tolist() for k in range(count)]


def _steps(
    columns: Array, shares: Array, terms: Sequence[Term], variables: list[list[int]], rows: float
) -> list[Sequence[Hinge | Product]]:
    """In order of their use. Each is taken whole or not at all, so that a cap is spent evenly.

    Those after the fifth are for a basis that grows.
    """

    def hinges(which: list[int], levels: Sequence[float]) -> list[Hinge]:
        return [Hinge(j, knot) for j in which for knot in _quantiles(columns[j], shares, levels)]

    numbers = [j for j, *others in variables if not others and _is_number(terms[j])]
    small = [each for each in variables if len(each) <= _LARGEST_FACTOR]
    most = {each[0]: _most_columns(columns[each], shares * rows) for each in small}
    with_index = [each for each in small if most[each[0]] >= 2]
    in_all = sum(map(len, with_index))
    paired = [each for each in with_index if most[each[0]] >= 2 + in_all - len(each)]
    size = sum(rows >= least for least in (_MORE_HINGES, _MOST_HINGES))
    knots = (2, 3, 5)[size]
    halves, fifths = hinges(numbers, [0.5]), hinges(numbers, [0.2, 0.8])

    def with_others(which: list[Hinge]) -> list[Product]:
        return [Product(x, j) for x in which for each in paired for j in each if j != x.column]

    return [
        hinges([INDEX], [k / (knots + 1) for k in range(1, knots + 1)]),
        halves,
        [Product(INDEX, j) for each in with_index for j in each],
        fifths if size else [],
        [Product(*pair) for a, b in combinations(paired, 2) for pair in product(a, b)],
        hinges([INDEX, *numbers], [0.05, 0.95]),
        with_others(halves),
        hinges(numbers, [0.35, 0.65]),
        with_others(fifths),
        [Product(a, b) for a, b in combinations(halves, 2)],
        hinges(numbers, [0.01, 0.12, 0.28, 0.42, 0.58, 0.72, 0.88, 0.99]),
    ]


def _is_number(term: Term) -> bool:
    return not any(part.level for part in term.parts)


def _most_columns(columns: Array, counts: Array) -> float:
    """That may describe a factor's rarest level. A number has no limit."""
    key = np.sqrt(np.arange(2, len(columns) + 2)) @ columns
    sizes = np.bincount(np.unique(key.round(9), return_inverse=True)[1], counts)
    is_factor = len(sizes) <= len(columns) + 1
    return float(np.sqrt((sizes.min() + _SPARE_ROWS) / _ROWS_BY_SQUARE)) if is_factor else np.inf


def _quantiles(values: Array, shares: Array, levels: Sequence[float]) -> list[float]:
    """They move smoothly with the data, so that rounding error cannot make one jump."""
    distinct, place = np.unique(values.round(9), return_inverse=True)
    mass = np.bincount(place, shares)
    return list(np.interp(levels, mass.cumsum() - mass / 2, distinct))
