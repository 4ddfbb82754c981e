"""From the checked values of the variables to the design matrix."""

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
from cce.design.formula.variables import Factor, Indicators, Variable
from cce.runtime.lazy import lazy

Term = tuple[int, ...]
# The variables whose columns are multiplied together, each with whether it is reduced.
Product = tuple[tuple[int, bool], ...]


@dataclass(frozen=True, eq=False)
class Layout:
    """Which columns X has."""

    variables: Sequence[Variable]
    terms: tuple[Term, ...]

    def check_size(self, fractions: int) -> None:
        """Count the columns before any is built."""
        total, widest = sum(self._widths.values()), max(self._widths, key=self._widths.__getitem__)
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
        """Of the columns. In a product, those of the first variable change fastest."""
        return [
            ":".join(reversed(backwards)) or "Intercept"
            for product in self._products
            for backwards in itertools.product(
                *(self.variables[i].names(reduced) for i, reduced in reversed(product))
            )
        ]

    def references(self) -> list[tuple[str, str]]:
        """Such as ("sex", "female"), for each variable whose terms are differences from a level."""
        reduced = {i for product in self._products for i, is_reduced in product if is_reduced}
        levels = [(v.name, v.reference(i in reduced)) for i, v in enumerate(self.variables)]
        return [(name, str(level)) for name, level in levels if level is not None]

    def matrix(self, values: Sequence[Array], rows: int) -> Array:
        """X, built a block of rows at a time so that nothing else of its size is allocated."""
        X = np.empty((rows, len(self.names)))
        keys = {key for product in self._products for key in product}
        coders = {(i, reduced): self.variables[i].coder(reduced) for i, reduced in keys}

        def fill(block: slice) -> None:
            coded = {key: coder(values[key[0]][block]) for key, coder in coders.items()}
            ones = np.ones((1, block.stop - block.start))
            with np.errstate(over="ignore", invalid="ignore"):
                parts = [reduce(_crossed, [coded[k] for k in p] or [ones]) for p in self._products]
            X[block] = np.concatenate(parts).T

        over_rows(fill, rows, min(X.shape[1], 16))
        if any(len(term) > 1 for term in self.terms) and not np.isfinite([X.min(), X.max()]).all():
            for name, column in zip(self.names, X.T, strict=True):  # a product overflowed
                finite(column, name)
        return X

    def empty_cell(self, values: Sequence[Array]) -> str:
        """A sentence that names a combination of levels with no rows, if a term has one."""
        for term in self.terms:
            found = [_levels(self.variables[i], values[i]) for i in term]
            factors = [(i, *each) for i, each in zip(term, found, strict=True) if each]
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
        """Such as "region = 'west'": the first levels that none of these rows has, if any."""
        for name, levels, codes in self.factors(values):
            if (absent := np.bincount(codes[rows], minlength=len(levels)) == 0).any():
                return f"{name} = {quoted(itertools.compress(levels, absent))}"
        return ""

    def factors(self, values: Sequence[Array]) -> Iterator[tuple[str, list[object], Array]]:
        """The name, levels and rows' codes of each factor, and of each number with two values."""
        for variable, each in zip(self.variables, values, strict=False):
            if found := _levels(variable, each):
                yield variable.name, *found

    @lazy
    def by_term(self) -> tuple[tuple[Product, ...], ...]:
        """The products that each term makes."""
        return _full_rank_products(self.terms, tuple(v.spans_intercept for v in self.variables))

    @lazy
    def _products(self) -> list[Product]:
        return [product for products in self.by_term for product in products]

    @lazy
    def _widths(self) -> dict[Term, int]:
        def width(product: Product) -> int:
            return math.prod(len(self.variables[i].names(reduced)) for i, reduced in product)

        pairs = zip(self.terms, self.by_term, strict=True)
        return {term: sum(map(width, products)) for term, products in pairs}

    def _name(self, term: Term) -> str:
        return ":".join(self.variables[i].name for i in term) or "1"


@lru_cache(maxsize=64)
def _full_rank_products(
    terms: tuple[Term, ...], spans_intercept: tuple[bool, ...]
) -> tuple[tuple[Product, ...], ...]:
    """Ask formulaic which variables each term must reduce, on two rows of stand-ins."""
    if not any(spans_intercept):
        return tuple((tuple((i, False) for i in term),) for term in terms)
    stand_ins = {f"v{i}": [0.0, 1.0] for i in range(len(spans_intercept))}
    factors = {f"v{i}": "category" for i, spans in enumerate(spans_intercept) if spans}
    formula = " + ".join(["0", *(":".join(f"v{i}" for i in term) or "1" for term in terms)])
    table = pd.DataFrame(stand_ins).astype(factors)
    structure = model_matrix(formula, table, context={}, output="numpy").model_spec.structure
    return tuple(
        tuple(
            tuple((int(each.factor.expr[1:]), each.reduced) for each in product.factors)
            for product in term.scoped_terms
        )
        for term in structure
    )


def _crossed(first: Array, second: Array) -> Array:
    return (second[:, None] * first).reshape(-1, first.shape[1])


def _levels(variable: Variable, values: Array) -> tuple[list[object], Array] | None:
    """The levels and each row's place among them, for a factor or a number with two values."""
    if isinstance(variable, Factor):
        return variable.levels, values
    if isinstance(variable, Indicators) and len(variable.arguments) == 1:
        return variable.factor.levels, values[:, 0].astype(int)
    if len(np.unique(values[:100])) > 2:
        return None
    distinct, codes = np.unique(values, return_inverse=True)
    if values.ndim > 1 or len(distinct) != 2:
        return None
    return [int(x) if x % 1 == 0 else x for x in distinct.tolist()], codes
