"""The fitted right-hand side: its terms, their readable names, and the design rows of new data.

A prediction or a scenario needs rows of the design matrix X for covariates other than the fitted
ones. They must be coded just as in the fit, with the same levels, centres and knots. The
``Encoder`` remembers how. It also names the q columns of X.

*Null vectors* are the combinations of columns that fixed effects confound; see ``estimability.py``.
"""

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

# These functions only say how a variable is coded, so a reader is shown their first argument.
_WRAPPERS = {f"{name}()" for name in ("I", "C", "factor", "as.factor", "relevel", "cut")}


@dataclass(frozen=True, eq=False)
class Encoder:
    """Everything needed to turn covariates into design rows as the fit did.

    Attributes
    ----------
    layout : which columns X has.
    recipes : how each variable of the layout is computed, and then each offset.
    examples : one row of each column of the data that is used, which shows its type.
    aliases : for a column from outside the frame, such as ``d["trt"]``, its name in new data.
    lags : the names of the columns that were computed from other rows, such as "lag(x)".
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
        """The columns of X as ``Term`` objects, with the variables and levels behind each."""
        terms = name_terms(self.layout, self.recipes, self.aliases)
        return [terms[j] for j in self.estimability.kept] if self.estimability else terms

    def references(self) -> list[tuple[str, str]]:
        """Return (factor, reference level) pairs, such as ("sex", "female").

        There is one for each factor whose terms are differences from a level.
        """
        chosen = self.estimability.references if self.estimability else {}
        pairs = [*self.layout.references(), *((name, str(level)) for name, level in chosen.items())]
        return list(dict.fromkeys(pairs))

    @lazy
    def levels(self) -> dict[str, Levels]:
        """The levels and reference levels of each factor, by the name of its variable."""
        by_factor = {}
        for variable in self.layout.variables:
            factor = variable.factor if isinstance(variable, Indicators) else variable
            if isinstance(factor, Factor):
                reference = factor.reference(True)
                base = factor.levels[0] if reference is None else reference
                references = getattr(variable, "references", None) or [base]
                by_factor[factor.name] = Levels(
                    list(map(str, factor.levels)), list(map(str, references))
                )
        return by_factor

    @property
    def is_identified(self) -> Array:
        """The (q,) flags of the coefficients that fixed effects leave identified."""
        return ~np.isin(self.terms, self.estimability.unidentified if self.estimability else [])

    @property
    def offsets(self) -> list[Recipe]:
        """The recipes of the offsets, which follow those of the layout's variables."""
        return self.recipes[len(self.layout.variables) :]

    def encode(self, newdata: Any, argument: str = "newdata") -> tuple[Array, pd.Index]:
        """Return a row of ``matrix`` for each row of ``newdata``, and the index of ``newdata``.

        A row is NaN if one of its covariates is missing. ``argument`` names the data in errors.
        """
        frame = Frame(newdata, argument)
        columns = self._columns(frame)
        keep = complete(columns.values(), len(frame))
        X = np.full((len(frame), self._width), np.nan)
        if keep.any():
            kept = {name: take(column, keep, name) for name, column in columns.items()}
            X[keep] = self.matrix(kept, frame.index[keep])
        return X, frame.index

    def matrix(self, columns: dict[str, pd.Series], index: pd.Index) -> Array:
        """Return the design rows for complete columns of data, which are named as in ``examples``.

        The q columns of X come first. Then come the rows' coordinates along any null vectors, which
        ``obstacle`` reads, and last the sum of any offsets.
        """
        rows = Rows(
            {name: self._as_fitted(column, name) for name, column in columns.items()}, index
        )
        values = [recipe.values(rows) for recipe in self.recipes]
        X = self.layout.matrix(values, len(rows))
        parts = [X]
        if self.estimability:
            parts = [X[:, self.estimability.kept], self.estimability.coordinates(X)]
        if self.offsets:
            parts.append(np.sum(values[-len(self.offsets) :], axis=0))
        return np.column_stack(parts) if len(parts) > 1 else X

    def split(self, matrix: Array) -> tuple[Array, Array | None]:
        """Return the design X and the offset, or None for it, from the result of ``matrix``."""
        return matrix[:, : len(self.terms)], matrix[:, -1] if self.offsets else None

    def obstacle(self, differences: Array) -> Obstacle:
        """Return which comparisons the fixed effects leave not estimable, and why.

        Each row of ``differences`` is the difference between two rows of ``matrix``.
        """
        if not self.estimability:
            return Obstacle(np.zeros(len(differences), bool), None)
        stop = len(self.terms) + len(self.estimability.words)
        return self.estimability.obstacle(differences[:, len(self.terms) : stop])

    @property
    def is_design_alone(self) -> bool:
        """Whether ``matrix`` returns X alone, with no columns for null vectors or an offset."""
        return self._width == len(self.terms)

    @property
    def _width(self) -> int:
        """The number of columns that ``matrix`` returns."""
        confounded = len(self.estimability.words) if self.estimability else 0
        return len(self.terms) + confounded + bool(self.offsets)

    @property
    def covariate_names(self) -> list[str]:
        """The names of the data's columns that the terms and offsets use."""
        return [self.aliases.get(name, name) for name in self.examples]

    def describe_constants(self, newdata: Any) -> str:
        """Return the values that all the rows share and their labels omit, such as "age = 50"."""
        frame = Frame(newdata, "newdata")
        columns = dict(zip(self.covariate_names, self._columns(frame).values(), strict=True))
        shared = [name for name, column in columns.items() if column.nunique(dropna=False) == 1]
        if len(shared) == len(columns) and frame.index.inferred_type != "string":
            return ""
        return ", ".join(f"{name} = {_written(columns[name])[0]}" for name in shared)

    def describe_rows(self, newdata: Any) -> list[str]:
        """Return a label for each row: its index if that is text, and otherwise its covariates."""
        frame = Frame(newdata, "newdata")
        if frame.index.inferred_type == "string" or not self.examples:
            return [str(label) for label in frame.index]
        columns = {
            self.aliases.get(name, name): column for name, column in self._columns(frame).items()
        }
        varying = {
            name: column for name, column in columns.items() if column.nunique(dropna=False) > 1
        } or columns
        cells = (
            [f"{name} = {text}" for text in _written(column)] for name, column in varying.items()
        )
        return [", ".join(row) for row in zip(*cells, strict=True)]

    def _columns(self, frame: Frame) -> dict[str, pd.Series]:
        """Return the columns of new data that the terms use, or raise an error if one is a lag."""
        if lagged := self.lags & set(self.examples):
            raise depends_on_other_rows(min(lagged))
        return {name: frame[self.aliases.get(name, name)] for name in self.examples}

    def _as_fitted(self, column: pd.Series, name: str) -> pd.Series:
        """Give a new column the kind of type that the fitted one had, or raise an error."""
        fitted = self.examples[name]
        if is_factor(fitted):
            known = list(fitted.cat.categories if fitted.dtype != object else [])
            if not is_factor(column) and all(isinstance(level, str) for level in known or fitted):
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
        return as_dates_like(fitted, column, name)


def as_dates_like(fitted: pd.Series, column: pd.Series, name: str) -> pd.Series:
    """Return new values as dates in the fitted column's time zone, if that column holds dates.

    A date may be given as text, which is how one ``Date`` arrives from R.
    """
    if fitted.dtype.kind != "M" or not (column.dtype == object or column.dtype.kind == "M"):
        return column
    dates = pd.to_datetime(column, format="ISO8601", errors="coerce")
    if dates.isna().any():
        raise ValueError(
            f"{name!r} was fitted as dates, but has the value {quoted(column[dates.isna()], 1)} "
            "here. Write a date as in '2020-12-31'."
        )
    if dates.dt.tz is None:
        return dates.dt.tz_localize(fitted.dt.tz)
    converted = dates.dt.tz_convert(fitted.dt.tz)
    if fitted.dt.tz is None and (converted != dates.dt.tz_localize(None)).any():
        raise ValueError(
            f"{name!r} has a time zone here, but was fitted with none. Write the time as text with "
            "no zone, as in '2020-12-31 08:00'."
        )
    return converted


def _written(column: pd.Series) -> list[str]:
    """Return a column's values as text.

    Numbers get six digits, or as many as it takes to tell them apart. Whole numbers get all theirs.
    """
    if column.dtype != float:
        return [str(value) for value in column]
    for digits in range(6, 18):
        texts = [
            f"{number:.0f}"
            if number % 1 == 0 and abs(number) < LARGEST_WHOLE
            else f"{number:.{digits}g}"
            for number in column
        ]
        if len(set(texts)) == column.nunique(dropna=False):
            break
    return texts


def name_terms(layout: Layout, recipes: Sequence[Recipe], aliases: Mapping[str, str]) -> list[Term]:
    """Return a ``Term`` for each column of the layout, with the variables and levels behind it."""
    variable_parts = [variable_part(recipe, aliases) for recipe in recipes]

    def parts(i: int, reduced: bool) -> list[tuple[Part, ...]]:
        """Return the parts of each column of variable i."""
        prefix_length = len(variable_parts[i].variable)
        variable = layout.variables[i]
        if not isinstance(variable, Indicators):
            names = variable.names(reduced)
            return [
                (replace(variable_parts[i], level=_level(name[prefix_length:], reduced)),)
                for name in names
            ]
        factor, *times = variable.arguments
        factor_part = replace(variable_parts[i], shown=factor)
        multipliers = tuple(
            Part(text, text, text if text in recipes[i].bound.columns else "") for text in times
        )
        return [
            (replace(factor_part, level=str(level)), *multipliers)
            for level in variable.levels(reduced)
        ]

    parts_and_groups = [
        (sum(reversed(backwards), ()), tuple(variable_parts[i] for i in term))
        for term, products in zip(layout.terms, layout.by_term, strict=True)
        for product in products
        for backwards in itertools.product(*(parts(i, reduced) for i, reduced in reversed(product)))
    ]
    return [Term(name, *pair) for name, pair in zip(layout.names, parts_and_groups, strict=True)]


def variable_part(recipe: Recipe, aliases: Mapping[str, str]) -> Part:
    """Return the ``Part`` that describes a variable as a whole, at no particular level."""
    bound = recipe.bound
    if isinstance(recipe.variable, Indicators):
        arguments = recipe.variable.arguments
        factor = arguments[0]
        return Part(bound.text, TIMES.join(arguments), factor if factor in bound.columns else "")
    column = aliases.get(bound.columns[0], bound.columns[0]) if len(bound.columns) == 1 else ""
    return Part(bound.text, _shown(bound.tree), column)


def _shown(tree: ast.expr) -> str:
    """Return an expression's name for a reader, such as "age^2" for ``I(age**2)``."""
    while isinstance(tree, ast.Call) and tree.args and function_name(tree) in _WRAPPERS:
        tree = tree.args[0]
    if isinstance(tree, ast.Name):
        return tree.id
    return re.sub(r"\bnp\.|`", "", written(tree)).replace(" ** ", "^")


def _level(suffix: str, reduced: bool) -> str:
    """Return the level in the suffix of a column's name, such as "poor" in "[T.poor]".

    A sum contrast reads "poor against the mean". Any other contrast that is not a difference from a
    level keeps its mark.
    """
    level = suffix[1:-1]
    if reduced and level.startswith("S."):
        return f"{level[2:]} against the mean"
    return level.removeprefix("T.") if reduced else level
