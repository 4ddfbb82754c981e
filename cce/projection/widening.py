"""The first stage's design: the model's terms, with bends and products that let quantiles curve.

What each step adds depends on neither the terms' units nor a factor's reference level.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from cce.core.arrays import Array, blocks
from cce.core.terms import Term
from cce.projection.subsample import Subsample

# There is at most one column for so many rows, and at most so many are added.
_ROWS_PER_COLUMN, _MOST_ADDED = 20, 48
# A factor is multiplied by other terms only if it has at most so many columns, and each of its
# levels at least so many rows.
_LARGEST_FACTOR, _LEAST_ROWS_OF_A_LEVEL = 10, 40
# A column is new if those before it leave this share of its length.
_NEW = 1e-6
# The column that holds the score.
SCORE = -1


class Bend(NamedTuple):
    """``max(column - knot, 0)``"""

    column: int
    knot: float

    def of(self, columns: Array, out: Array | None = None) -> Array:
        return np.maximum(columns[self.column] - self.knot, 0.0, out=out)


class Product(NamedTuple):
    """Of two columns."""

    first: int
    second: int

    def of(self, columns: Array, out: Array | None = None) -> Array:
        return np.multiply(columns[self.first], columns[self.second], out=out)


@dataclass(frozen=True, eq=False)
class Widening:
    """Makes the first stage's design of any rows.

    Attributes
    ----------
    centre, scale : (q,) standardize the columns that bends and products are made from.
    score : (q,) on those columns; the *score* is a row's fitted rank, standardized.
    kept : of the constant and the q columns of X, those that are independent.
    """

    centre: Array
    scale: Array
    score: Array
    kept: Array
    added: tuple[Bend | Product, ...] = ()

    @property
    def width(self) -> int:
        """w, the number of columns."""
        return len(self.kept) + len(self.added)

    def __call__(self, X: Array) -> Array:
        """(rows, w)"""
        W = np.empty((len(X), self.width))
        for block in blocks(0, len(X), 16):
            plain = np.vstack([np.ones(block.stop - block.start), X[block].T])[self.kept]
            W[block] = np.vstack([plain, self.beyond(X[block])]).T
        return W

    def fitted(self, planes: Array, X: Array) -> Array:
        """(planes, rows): the same as ``planes @ self(X).T``, for a block of rows."""
        plain = np.zeros((len(planes), X.shape[1] + 1))
        plain[:, self.kept] = planes[:, : len(self.kept)]
        return plain[:, :1] + plain[:, 1:] @ X.T + planes[:, len(self.kept) :] @ self.beyond(X)

    def beyond(self, X: Array) -> Array:
        """(added, rows): the bends and products alone."""
        columns, found = self.columns(X), np.empty((len(self.added), len(X)))
        for row, each in zip(found, self.added, strict=True):
            each.of(columns, row)
        return found

    def columns(self, X: Array) -> Array:
        """(q + 1, rows): the standardized columns, and then the score."""
        found = np.empty((X.shape[1] + 1, len(X)))
        np.divide(X.T - self.centre[:, None], self.scale[:, None], out=found[:-1])
        found[-1] = self.score @ found[:-1]
        return found


def widen(some: Subsample, terms: Sequence[Term]) -> Widening:
    """Choose the columns, for a fit to these rows."""
    _, X, y, weights, rows = some
    shares = weights / weights.sum()
    is_constant = np.ptp(X, axis=0) == 0
    centre = np.where(is_constant, X[0], shares @ X)
    scale = np.where(is_constant, 1.0, np.sqrt(shares @ np.square(X - centre)))
    standard, root = (X - centre) / scale, np.sqrt(shares)
    score = np.linalg.lstsq(standard * root[:, None], _mid_ranks(y, shares) * root, rcond=1e-9)[0]
    spread = np.linalg.norm(standard @ score * root)
    score = score / spread if spread > _NEW else 0 * score

    basis, kept = _new_columns(np.empty((0, len(y))), np.vstack([root, standard.T * root]))
    widening = Widening(centre, scale, score, np.array(kept))
    columns, added = widening.columns(X), list[Bend | Product]()
    room = min(rows / _ROWS_PER_COLUMN - len(kept), _MOST_ADDED)
    for step in _steps(columns, shares, terms, rows):
        if not 0 < len(step) <= 2 * _MOST_ADDED:
            continue
        wider, new = _new_columns(basis, np.array([each.of(columns) * root for each in step]))
        if len(added) + len(new) <= room:
            basis = wider
            added += [step[j] for j in new]
    return replace(widening, added=tuple(added))


def _steps(
    columns: Array, shares: Array, terms: Sequence[Term], rows: float
) -> Iterator[Sequence[Bend | Product]]:
    """In order of their use. Each is taken whole or not at all, so that a cap is spent evenly."""

    def bends(which: list[int], levels: Sequence[float]) -> list[Bend]:
        return [Bend(j, knot) for j in which for knot in _quantiles(columns[j], shares, levels)]

    numbers = [j for j, term in enumerate(terms) if len(term.group) == 1 and _is_number(term)]
    groups = list(_small_terms(columns, shares, terms, rows))
    knots = 2 if rows < 1000 else 3 if rows < 5000 else 5
    yield bends([SCORE], [k / (knots + 1) for k in range(1, knots + 1)])
    yield bends(numbers, [0.5])
    yield [Product(SCORE, j) for group in groups for j in group]
    if rows >= 1000:
        yield bends(numbers, [0.2, 0.8])
    yield [Product(*pair) for a, b in combinations(groups, 2) for pair in product(a, b)]


def _is_number(term: Term) -> bool:
    return not any(part.level for part in term.parts)


def _small_terms(
    columns: Array, shares: Array, terms: Sequence[Term], rows: float
) -> Iterator[list[int]]:
    """The columns of each variable that stands alone in the formula, unless it has rare levels."""
    by_variable: dict[str, list[int]] = {}
    for j, term in enumerate(terms):
        if len(term.group) == 1:
            by_variable.setdefault(term.group[0].variable, []).append(j)
    for group in by_variable.values():
        if len(group) > _LARGEST_FACTOR:
            continue
        key = np.sqrt(np.arange(2, len(group) + 2)) @ columns[group]
        sizes = np.bincount(np.unique(key.round(9), return_inverse=True)[1], shares) * rows
        is_factor = len(sizes) <= len(group) + 1
        if not is_factor or sizes.min() > _LEAST_ROWS_OF_A_LEVEL - 0.5:
            yield group


def _new_columns(basis: Array, candidates: Array) -> tuple[Array, list[int]]:
    """The orthonormal rows of ``basis`` with those that the candidates add, and their numbers."""
    wider, count, new = np.empty((len(basis) + len(candidates), basis.shape[1])), len(basis), []
    wider[:count] = basis
    lengths = np.linalg.norm(candidates, axis=1)
    candidates = candidates - candidates @ basis.T @ basis
    for j, rest in enumerate(candidates):
        latest = wider[len(basis) : count]
        rest = rest - latest @ rest @ latest
        if (left := np.linalg.norm(rest)) > _NEW * max(lengths[j], _NEW):
            wider[count], count = rest / left, count + 1
            new.append(j)
    return wider[:count], new


def _mid_ranks(values: Array, shares: Array) -> Array:
    place = np.unique(values, return_inverse=True)[1]
    mass = np.bincount(place, shares)
    return (mass.cumsum() - mass / 2)[place]


def _quantiles(values: Array, shares: Array, levels: Sequence[float]) -> list[float]:
    """They move smoothly with the data, so that rounding error cannot make one jump."""
    distinct, place = np.unique(values.round(9), return_inverse=True)
    mass = np.bincount(place, shares)
    return list(np.interp(levels, mass.cumsum() - mass / 2, distinct))
