"""From the checked values of the variables to the design matrix X.

A term of the formula, such as ``sex:age``, is a product of *variables*, each of which has one or
more columns. For X to have full rank, a factor is *reduced* by one column wherever the earlier
terms already supply that column. formulaic decides where, and this module builds the columns.

Throughout, ``values`` holds an array for each variable, with an entry for each row. A factor's
entries are *codes*: positions among its levels.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np
import pandas as pd
from formulaic import model_matrix

from cce.core.arrays import Array, over_rows
from cce.core.options import MAX_TERMS, check_cells, quoted
from cce.design.columns.values import finite
from cce.design.formula.variables import Factor, Indicators, Number, Variable
from cce.runtime.lazy import lazy

# A term of the formula is held as the positions of its variables. The Intercept has none.
Term = tuple[int, ...]
# A product lists the variables whose columns are multiplied, each with whether it is reduced.
Product = tuple[tuple[int, bool], ...]


@dataclass(frozen=True, eq=False)
class Layout:
    """The columns that X has: the formula's variables, and the terms that are made from them."""

    variables: Sequence[Variable]
    terms: tuple[Term, ...]

    def check_size(self, fractions: int) -> None:
        """Raise an error if the model is too large, or two of its columns have the same name.

        The columns are counted before any is built. ``fractions`` is the number in the grid.
        """
        total = sum(self._widths.values())
        widest = max(self._widths, key=self._widths.__getitem__)
        if total > MAX_TERMS:
            raise ValueError(
                f"The model has {total:,} terms, {self._widths[widest]:,} of them from "
                f"{self._name(widest)!r}, and the limit is {MAX_TERMS:,}. Merge levels or remove "
                "terms; an identifier of patients or hospitals belongs in cluster=."
            )
        check_cells(fractions, total)
        for name, count in Counter(self.names).items():
            if count > 1:
                raise ValueError(
                    f"Two terms are both named {name!r}: a column clashes with a name that the "
                    "formula makes. Rename the column."
                )

    @lazy
    def names(self) -> list[str]:
        """The names of the columns. In a product, those of the first variable change fastest."""
        return [
            ":".join(reversed(backwards)) or "Intercept"
            for product in self._products
            for backwards in itertools.product(
                *(self.variables[i].names(reduced) for i, reduced in reversed(product))
            )
        ]

    def references(self) -> list[tuple[str, str]]:
        """Return (variable, reference level) pairs, such as ("sex", "female").

        There is one for each variable whose terms are differences from a level.
        """
        reduced = {i for product in self._products for i, is_reduced in product if is_reduced}
        levels = [
            (variable.name, variable.reference(i in reduced))
            for i, variable in enumerate(self.variables)
        ]
        return [(name, str(level)) for name, level in levels if level is not None]

    def matrix(self, values: Sequence[Array], rows: int) -> Array:
        """Build X, a block of rows at a time so that nothing else of its size is allocated."""
        X = np.empty((rows, len(self.names)))
        keys = {key for product in self._products for key in product}
        coders = {(i, reduced): self.variables[i].coder(reduced) for i, reduced in keys}

        def fill(block: slice) -> None:
            coded = {key: coder(values[key[0]][block]) for key, coder in coders.items()}
            ones = np.ones((1, block.stop - block.start))
            with np.errstate(over="ignore", invalid="ignore"):
                parts = [
                    reduce(_crossed, [coded[k] for k in product] or [ones])
                    for product in self._products
                ]
            X[block] = np.concatenate(parts).T

        over_rows(fill, rows, min(X.shape[1], 16))
        if any(len(term) > 1 for term in self.terms) and not np.isfinite([X.min(), X.max()]).all():
            for name, column in zip(self.names, X.T, strict=True):  # a product overflowed
                finite(column, name)
        return X

    def empty_level(self, values: Sequence[Array]) -> str:
        """Return an error's text if a level of an ``i()`` is always multiplied by 0, or ""."""
        for term in self.terms:
            multipliers = [values[i] for i in term if isinstance(self.variables[i], Number)]
            for i in term:
                if isinstance(variable := self.variables[i], Indicators):
                    codes, multiplier = values[i].T
                    is_used = np.all([multiplier, *multipliers], axis=0)
                    if text := variable.empty_levels(codes[is_used]):
                        return text
        return ""

    def empty_cell(self, values: Sequence[Array]) -> str:
        """Return a sentence that names a combination of levels with no rows, or else "".

        Only the combinations within one term are looked at.
        """
        for term in self.terms:
            codings = [_levels(self.variables[i], values[i]) for i in term]
            factors = [(i, *coding) for i, coding in zip(term, codings, strict=True) if coding]
            if len(factors) < 2:
                continue
            shape = [len(levels) for _, levels, _ in factors]
            seen = np.zeros(shape, bool)
            seen[tuple(codes for _, _, codes in factors)] = True
            for cell in np.argwhere(~seen)[:1]:
                pairs = zip(factors, cell, strict=True)
                named = (f"{self.variables[i].name} = {levels[k]!r}" for (i, levels, _), k in pairs)
                return f" No row has {' and '.join(named)}: merge levels, or drop the interaction."
        return ""

    def lacking(self, values: Sequence[Array], rows: Array) -> str:
        """Name the levels that none of these rows has, as in "region = 'west'", or return "".

        Only the first factor that lacks any level is named.
        """
        for name, levels, codes in self.factors(values):
            if (absent := np.bincount(codes[rows], minlength=len(levels)) == 0).any():
                return f"{name} = {quoted(itertools.compress(levels, absent))}"
        return ""

    def factors(self, values: Sequence[Array]) -> Iterator[tuple[str, list[object], Array]]:
        """Yield the name, levels and (n,) codes of each factor, and of each two-valued number."""
        for variable, variable_values in zip(self.variables, values, strict=False):
            if coding := _levels(variable, variable_values):
                yield variable.name, *coding

    @lazy
    def by_term(self) -> tuple[tuple[Product, ...], ...]:
        """The products that each term makes."""
        return _full_rank_products(
            self.terms, tuple(variable.spans_intercept for variable in self.variables)
        )

    @lazy
    def _products(self) -> list[Product]:
        """The products of variables that make the columns of X, for all the terms in one list."""
        return [product for products in self.by_term for product in products]

    @lazy
    def _widths(self) -> dict[Term, int]:
        """The number of columns that each term makes."""

        def width(product: Product) -> int:
            return math.prod(len(self.variables[i].names(reduced)) for i, reduced in product)

        pairs = zip(self.terms, self.by_term, strict=True)
        return {term: sum(map(width, products)) for term, products in pairs}

    def _name(self, term: Term) -> str:
        """Return a term's name: its variables joined by ":", or "1" for the intercept."""
        return ":".join(self.variables[i].name for i in term) or "1"


@lru_cache(maxsize=64)
def _full_rank_products(
    terms: tuple[Term, ...], spans_intercept: tuple[bool, ...]
) -> tuple[tuple[Product, ...], ...]:
    """Return the products that each term needs for X to have full rank.

    formulaic is asked which variables each term must reduce, on two rows of stand-in data.
    ``spans_intercept`` says of each variable whether its columns add up to a constant.
    """
    if not any(spans_intercept):
        return tuple((tuple((i, False) for i in term),) for term in terms)
    stand_ins = {f"v{i}": [0.0, 1.0] for i in range(len(spans_intercept))}
    factors = {f"v{i}": "category" for i, spans in enumerate(spans_intercept) if spans}
    formula = " + ".join(["0", *(":".join(f"v{i}" for i in term) or "1" for term in terms)])
    table = pd.DataFrame(stand_ins).astype(factors)
    structure = model_matrix(formula, table, context={}, output="numpy").model_spec.structure
    return tuple(
        tuple(
            tuple((int(scoped.factor.expr[1:]), scoped.reduced) for scoped in product.factors)
            for product in term.scoped_terms
        )
        for term in structure
    )


def _crossed(first: Array, second: Array) -> Array:
    """Multiply each column of one variable by each of another, the first's changing fastest.

    The arguments and the result are transposed, as (columns, rows).
    """
    return (second[:, None] * first).reshape(-1, first.shape[1])


def _levels(variable: Variable, values: Array) -> tuple[list[object], Array] | None:
    """Return the levels and (n,) codes of a factor or a two-valued number; otherwise None."""
    if isinstance(variable, Factor):
        return variable.levels, values
    if isinstance(variable, Indicators) and len(variable.arguments) == 1:
        return variable.factor.levels, values[:, 0].astype(int)
    if len(np.unique(values[:100])) > 2:
        return None
    distinct, codes = np.unique(values, return_inverse=True)
    if values.ndim > 1 or len(distinct) != 2:
        return None
    return [int(level) if level % 1 == 0 else level for level in distinct.tolist()], codes
