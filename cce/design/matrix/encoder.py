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
from cce.core.terms import TIMES, Part, Term
from cce.design.columns.frames import Frame
from cce.design.columns.storage import take
from cce.design.columns.values import complete, is_factor, numbers
from cce.design.formula.expressions import function_name, written
from cce.design.formula.recipes import Recipe, Rows, depends_on_other_rows
from cce.design.formula.variables import Factor, Indicators
from cce.design.matrix.estimability import Estimability, Levels, Obstacle
from cce.design.matrix.layout import Layout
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
    estimability: Estimability | None = None  # if fixed effects confound any of its columns

    @property
    def terms(self) -> list[str]:
        """The names of the columns of X."""
        return [term.name for term in self.named] if self.estimability else self.layout.names

    @lazy
    def named(self) -> list[Term]:
        """The same, with the variables and levels behind each."""
        terms = name_terms(self.layout, self.recipes, self.aliases)
        return [terms[j] for j in self.estimability.kept] if self.estimability else terms

    def references(self) -> list[tuple[str, str]]:
        """Such as ("sex", "female"), for each factor whose terms are differences from a level."""
        chosen = self.estimability.references if self.estimability else {}
        found = [*self.layout.references(), *((name, str(x)) for name, x in chosen.items())]
        return list(dict.fromkeys(found))

    @lazy
    def levels(self) -> dict[str, Levels]:
        """Of each factor, by the name of its variable."""
        found = {}
        for variable in self.layout.variables:
            factor = variable.factor if isinstance(variable, Indicators) else variable
            if isinstance(factor, Factor):
                base = factor.levels[0] if (own := factor.reference(True)) is None else own
                references = getattr(variable, "references", None) or [base]
                found[factor.name] = Levels(
                    *(list(map(str, x)) for x in (factor.levels, references))
                )
        return found

    @property
    def is_identified(self) -> Array:
        """(q,) whether each coefficient is."""
        return ~np.isin(self.terms, self.estimability.unidentified if self.estimability else [])

    @property
    def offsets(self) -> list[Recipe]:
        """Those that follow the layout's variables."""
        return self.recipes[len(self.layout.variables) :]

    def encode(self, newdata: Any, argument: str = "newdata") -> tuple[Array, pd.Index]:
        """A row of ``matrix`` for each row of ``newdata``, NaN where a covariate is missing."""
        frame = Frame(newdata, argument)
        columns = self._columns(frame)
        keep = complete(columns.values(), len(frame))
        X = np.full((len(frame), self._width), np.nan)
        if keep.any():
            kept = {name: take(column, keep, name) for name, column in columns.items()}
            X[keep] = self.matrix(kept, frame.index[keep])
        return X, frame.index

    def matrix(self, columns: dict[str, pd.Series], index: pd.Index) -> Array:
        """For complete columns, named as in ``examples``: the design, and what ``split`` gives."""
        rows = Rows({name: self._as_fitted(c, name) for name, c in columns.items()}, index)
        values = [each.values(rows) for each in self.recipes]
        parts = [X := self.layout.matrix(values, len(rows))]
        if self.estimability:
            parts = [X[:, self.estimability.kept], self.estimability.coordinates(X)]
        parts += [np.sum(values[-len(self.offsets) :], axis=0)] if self.offsets else []
        return np.column_stack(parts) if len(parts) > 1 else X

    def split(self, matrix: Array) -> tuple[Array, Array | None]:
        """The design, and any offset."""
        return matrix[:, : len(self.terms)], matrix[:, -1] if self.offsets else None

    def obstacle(self, differences: Array) -> Obstacle:
        """To comparing rows of ``matrix`` that differ by so much."""
        if not self.estimability:
            return Obstacle(np.zeros(len(differences), bool), None)
        stop = len(self.terms) + len(self.estimability.words)
        return self.estimability.obstacle(differences[:, len(self.terms) : stop])

    @property
    def is_design_alone(self) -> bool:
        """Whether ``matrix`` has nothing more."""
        return self._width == len(self.terms)

    @property
    def _width(self) -> int:
        confounded = len(self.estimability.words) if self.estimability else 0
        return len(self.terms) + confounded + bool(self.offsets)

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

    def parts(i: int, reduced: bool) -> list[tuple[Part, ...]]:
        own, variable = len(whole[i].variable), layout.variables[i]
        if not isinstance(variable, Indicators):
            names = variable.names(reduced)
            return [(replace(whole[i], level=_level(name[own:], reduced)),) for name in names]
        factor, *times = variable.arguments
        others = (Part(x, x, x if x in recipes[i].bound.columns else "") for x in times)
        first, rest = replace(whole[i], shown=factor), tuple(others)
        return [(replace(first, level=str(x)), *rest) for x in variable.levels(reduced)]

    found = [
        (sum(reversed(backwards), ()), tuple(whole[i] for i in term))
        for term, products in zip(layout.terms, layout.by_term, strict=True)
        for product in products
        for backwards in itertools.product(*(parts(*each) for each in reversed(product)))
    ]
    return [Term(name, *rest) for name, rest in zip(layout.names, found, strict=True)]


def _variable(recipe: Recipe, aliases: Mapping[str, str]) -> Part:
    bound = recipe.bound
    if isinstance(recipe.variable, Indicators):
        factor = (arguments := recipe.variable.arguments)[0]
        return Part(bound.text, TIMES.join(arguments), factor * (factor in bound.columns))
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
