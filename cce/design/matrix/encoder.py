"""The fitted right-hand side: its terms, their readable names, and the design rows of new data."""

import ast
import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cce.core.arrays import LARGEST_WHOLE, Array
from cce.core.options import quoted
from cce.core.terms import Part, Term
from cce.design.columns.frames import Frame
from cce.design.columns.storage import take
from cce.design.columns.values import is_factor, numbers
from cce.design.formula.expressions import function_name, written
from cce.design.formula.recipes import Recipe, Rows, depends_on_other_rows
from cce.design.matrix.layout import Layout
from cce.design.study.rows import complete
from cce.runtime.lazy import lazy

# These say how a variable is coded, and its first argument says what it is.
_WRAPPERS = {f"{name}()" for name in ("I", "C", "factor", "as.factor", "relevel", "cut")}


@dataclass(frozen=True, eq=False)
class Encoder:
    """Everything needed to turn covariates into design rows as the fit did.

    ``examples`` holds one row of each column, which shows its type. ``ModelFrame`` has the rest.
    """

    layout: Layout
    recipes: list[Recipe]
    examples: dict[str, pd.Series]
    aliases: dict[str, str]
    lags: frozenset[str]
    kept: list[int] | None = None  # of the layout's columns, if fixed effects absorb the others

    @property
    def terms(self) -> list[str]:
        """The names of the columns of X."""
        return [term.name for term in self.named] if self.kept else self.layout.names

    @lazy
    def named(self) -> list[Term]:
        """The same, with the variables and levels behind each."""
        terms = name_terms(self.layout, self.recipes, self.aliases)
        return [terms[j] for j in self.kept] if self.kept else terms

    def references(self) -> list[str]:
        """Such as "sex = female", for each factor whose terms are differences from a level."""
        return self.layout.references()

    @property
    def offsets(self) -> list[Recipe]:
        """Those that follow the layout's variables."""
        return self.recipes[len(self.layout.variables) :]

    def encode(self, newdata: Any, argument: str = "newdata") -> tuple[Array, pd.Index]:
        """A row of ``matrix`` for each row of ``newdata``, NaN where a covariate is missing."""
        frame = Frame(newdata, argument)
        columns = self._columns(frame)
        keep = complete(columns.values(), len(frame))
        X = np.full((len(frame), len(self.terms) + bool(self.offsets)), np.nan)
        if keep.any():
            kept = {name: take(column, keep, name) for name, column in columns.items()}
            X[keep] = self.matrix(kept, frame.index[keep])
        return X, frame.index

    def matrix(self, columns: dict[str, pd.Series], index: pd.Index) -> Array:
        """The design of complete columns, named as in ``examples``; and then any offset."""
        rows = Rows({name: self._as_fitted(c, name) for name, c in columns.items()}, index)
        values = [each.values(rows) for each in self.recipes]
        X = self.layout.matrix(values, len(rows))
        X = X[:, self.kept] if self.kept else X
        return np.column_stack([X, sum(values[-len(self.offsets) :])]) if self.offsets else X

    def split(self, matrix: Array) -> tuple[Array, Array | None]:
        """Into the design and the offset."""
        return (matrix[:, :-1], matrix[:, -1]) if self.offsets else (matrix, None)

    def describe_rows(self, newdata: Any) -> list[str]:
        """A label for each row: its index if that is text, and otherwise its covariates."""
        frame = Frame(newdata, "newdata")
        if frame.index.inferred_type == "string" or not self.examples:
            return [str(label) for label in frame.index]
        columns = {self.aliases.get(name, name): c for name, c in self._columns(frame).items()}
        varying = {name: c for name, c in columns.items() if c.nunique(dropna=False) > 1} or columns
        cells = ([f"{name} = {text}" for text in _written(c)] for name, c in varying.items())
        return [", ".join(row) for row in zip(*cells, strict=True)]

    def _columns(self, frame: Frame) -> dict[str, pd.Series]:
        if lagged := self.lags & set(self.examples):
            raise depends_on_other_rows(min(lagged))
        return {name: frame[self.aliases.get(name, name)] for name in self.examples}

    def _as_fitted(self, column: pd.Series, name: str) -> pd.Series:
        """Give a new column the kind of type that the fitted one had, or say that it differs."""
        fitted = self.examples[name]
        if is_factor(fitted):
            known = list(fitted.cat.categories if fitted.dtype != object else [])
            if not is_factor(column) and all(isinstance(x, str) for x in known or fitted):
                raise ValueError(
                    f"{name!r} was fitted as a category, with levels such as {fitted.iloc[0]!r}, "
                    f"but has the value {quoted(column.unique(), 3)} here. Give a fitted level."
                )
            if set(column.unique()) <= set(known):
                return column.astype(object).astype(fitted.dtype)
        elif is_factor(column) and fitted.dtype.kind in "fb":
            if column.dtype != object and column.cat.categories.dtype.kind in "fiu":
                return column.astype(float)
            numbers(column, name)
        elif fitted.dtype == bool and column.isin([0, 1]).all():
            return column.astype(bool)
        return column


def _written(column: pd.Series) -> list[str]:
    """Numbers get six digits, or as many as it takes to tell them apart; whole ones get all."""
    if column.dtype != float:
        return [str(value) for value in column]
    for digits in range(6, 18):
        texts = [
            f"{x:.0f}" if x % 1 == 0 and abs(x) < LARGEST_WHOLE else f"{x:.{digits}g}"
            for x in column
        ]
        if len(set(texts)) == column.nunique(dropna=False):
            break
    return texts


def name_terms(layout: Layout, recipes: Sequence[Recipe], aliases: Mapping[str, str]) -> list[Term]:
    """One for each column."""
    whole = [_variable(recipe, aliases) for recipe in recipes]

    def parts(i: int, reduced: bool) -> list[Part]:
        own = len(whole[i].variable)
        names = layout.variables[i].names(reduced)
        return [replace(whole[i], level=_level(name[own:], reduced)) for name in names]

    found = [
        (tuple(reversed(backwards)), tuple(whole[i] for i in term))
        for term, products in zip(layout.terms, layout.by_term, strict=True)
        for product in products
        for backwards in itertools.product(*(parts(*each) for each in reversed(product)))
    ]
    return [Term(name, *rest) for name, rest in zip(layout.names, found, strict=True)]


def _variable(recipe: Recipe, aliases: Mapping[str, str]) -> Part:
    bound = recipe.bound
    column = aliases.get(bound.columns[0], bound.columns[0]) if len(bound.columns) == 1 else ""
    return Part(bound.text, _shown(bound.tree), column)


def _shown(tree: ast.expr) -> str:
    while isinstance(tree, ast.Call) and tree.args and function_name(tree) in _WRAPPERS:
        tree = tree.args[0]
    if isinstance(tree, ast.Name):
        return tree.id
    return re.sub(r"\bnp\.|`", "", written(tree)).replace(" ** ", "^")


def _level(suffix: str, reduced: bool) -> str:
    """From "[T.poor]". Contrasts other than differences from a level keep their mark."""
    level = suffix[1:-1]
    if reduced and level.startswith("S."):
        return f"{level[2:]} against the mean"
    return level.removeprefix("T.") if reduced else level
