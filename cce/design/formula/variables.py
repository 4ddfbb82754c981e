"""The kinds of variable in a model frame, and the columns of the design matrix X that each makes.

An expression's result becomes a ``Number``, a ``Basis``, a ``Factor`` or ``Indicators``. Each reads
the result into "checked values", which have one entry for each row: finite doubles, or the codes of
known levels. Its "coder" then turns a block of checked values into columns of X.
"""

import ast
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts, TreatmentContrasts

from cce.core.arrays import Array
from cce.core.options import quoted
from cce.design.columns import labels
from cce.design.columns.storage import as_column
from cce.design.columns.values import finite, is_factor, numbers
from cce.design.formula.expressions import function_name, written
from cce.design.formula.vocabulary import Declared, Interacted, place_of_level
from cce.exceptions import SuspectValuesWarning, warn


class Variable(Protocol):
    """A variable's kind and coding, as learnt from the fitted rows. It holds no rows.

    A variable *spans the intercept* if a combination of its columns is constant, as a factor's
    dummies sum to 1. It is then *reduced* by one column wherever the terms before it already supply
    that column.
    """

    @property
    def name(self) -> str:
        """The variable's name, as the formula has it."""
        ...

    @property
    def spans_intercept(self) -> bool:
        """Whether the variable's full set of columns adds up to a constant."""
        ...

    def read(self, result: Any, rows: int) -> Array:
        """Return the checked values, one entry for each row, from the result of the expression."""

    def names(self, reduced: bool) -> list[str]:
        """Return the names of the variable's columns of X."""

    def coder(self, reduced: bool) -> Any:
        """Return a function that turns a block of checked values into (columns, rows) of X."""

    def reference(self, reduced: bool) -> Any:
        """Return the level that the variable's terms are differences from, or None."""


@dataclass(frozen=True)
class Number:
    """A numeric or boolean variable, which makes one column."""

    name: str
    is_logical: bool
    spans_intercept = False

    def read(self, result: Any, rows: int) -> Array:
        """Return the evaluated expression as one number for each row, or raise an error."""
        return numbers(one_per_row(result, self.name, rows), self.name)

    def names(self, reduced: bool) -> list[str]:
        """Return the name of the variable's one column of X, in a list."""
        return [self.name]

    def coder(self, reduced: bool) -> Any:
        """Return a function that turns a block of values into their (1, rows) column of X."""
        return np.atleast_2d

    def reference(self, reduced: bool) -> Any:
        """Return the reference level: False for a boolean, and None for a number."""
        return False if self.is_logical else None


@dataclass(frozen=True)
class Basis:
    """A variable with several numeric columns, such as a spline or a polynomial.

    ``fields`` holds the label of each column. The checked values are (rows, columns).
    """

    name: str
    fields: tuple[Any, ...]
    spans_intercept: bool

    def read(self, result: Any, rows: int) -> Array:
        """Return the evaluated expression as a (rows, columns) array, checked to be finite."""
        values = finite(np.array(list(_fields(result).values()), float).T, self.name)
        _check_length(len(values), self.name, rows)
        return values

    def names(self, reduced: bool) -> list[str]:
        """Return the columns' names, as "name[field]", without the first if ``reduced``."""
        return [f"{self.name}[{field}]" for field in self.fields[reduced:]]

    def coder(self, reduced: bool) -> Any:
        """Return a function that turns (rows, columns) values into (columns, rows) of X.

        The first column is left out if ``reduced``.
        """
        return lambda values: values.T[reduced:]

    def reference(self, reduced: bool) -> Any:
        """Return None, since numeric columns have no reference level."""
        return None


@dataclass(frozen=True, eq=False)
class Factor:
    """A categorical variable, whose levels formulaic's contrasts turn into columns.

    The checked values are each row's position among ``levels``.
    """

    name: str
    levels: list[Any]
    contrasts: Contrasts
    spans_intercept: bool

    def read(self, result: Any, rows: int) -> Array:
        """Return each row's position among the fitted levels, from the evaluated expression."""
        values = result.values if isinstance(result, Declared) else result
        categorical = labels.as_labels(one_per_row(values, self.name, rows), self.name)
        return np.asarray(labels.with_labels(categorical, self.levels, self.name).codes)

    def names(self, reduced: bool) -> list[str]:
        """Return the names of the factor's columns of X, with one fewer if ``reduced``."""
        pattern = self.contrasts.get_factor_format(self.levels, reduced_rank=reduced)
        fields = self.contrasts.get_coding_column_names(self.levels, reduced_rank=reduced)
        return [pattern.format(name=self.name, field=field) for field in fields]

    def coder(self, reduced: bool) -> Any:
        """Return a function that turns level codes into the contrasts' (columns, rows) of X.

        If ``reduced``, the coding has one column fewer than the factor has levels.
        """
        coding = self.contrasts.get_coding_matrix(self.levels, reduced_rank=reduced)
        table = np.ascontiguousarray(np.asarray(coding, dtype=float).T)
        return lambda codes: table.take(codes, axis=1)

    def reference(self, reduced: bool) -> Any:
        """Return the level that treatment contrasts leave out, or None if there is none."""
        if not (reduced and isinstance(self.contrasts, TreatmentContrasts)):
            return None
        coding = np.asarray(self.contrasts.get_coding_matrix(self.levels))
        return self.levels[int(coding.any(axis=1).argmin())]


@dataclass(frozen=True, eq=False)
class Indicators:
    """The variable that ``i()`` makes: an indicator for each level that is not a reference.

    Each indicator may be multiplied by a numeric variable. The checked values are (rows, 2): the
    position of the row's level, and its multiplier, which is 1 if none was given.
    """

    factor: Factor
    references: list[Any]
    arguments: Sequence[str]  # as written: the factor, and then any variable that multiplies it

    @property
    def name(self) -> str:
        """The variable's name, as the formula has it."""
        return self.factor.name

    @property
    def spans_intercept(self) -> bool:
        """Whether the full set of indicator columns adds up to a constant."""
        return self.factor.spans_intercept

    def levels(self, reduced: bool) -> list[Any]:
        """Return the levels that have a column: no reference, nor if ``reduced`` the first."""
        return [level for level in self.factor.levels[reduced:] if level not in self.references]

    def read(self, result: Any, rows: int) -> Array:
        """Return each row's level code and multiplier, as (rows, 2), from the evaluated ``i()``.

        The multiplier is 1 if there is none. One that is a factor raises an error.
        """
        multiplier = np.ones(rows)
        if result.times is not None:
            column = one_per_row(result.times, self.name, rows)
            if is_factor(column):
                raise ValueError(
                    f"In {self.name!r}, {self.arguments[-1]!r} must be a number or a condition. "
                    f"Write {self.arguments[-1]} == {column.iloc[0]!r}, for the level to study."
                )
            multiplier = numbers(column, self.arguments[-1])
        return np.column_stack([self.factor.read(result, rows), multiplier])

    def names(self, reduced: bool) -> list[str]:
        """Return the name of each level's column, as "factor::level", with any multiplier."""
        factor, *multipliers = self.arguments
        return [":".join([f"{factor}::{level}", *multipliers]) for level in self.levels(reduced)]

    def coder(self, reduced: bool) -> Any:
        """Return a function that turns (rows, 2) codes and multipliers into columns of X.

        The function's result is (levels, rows): each level's indicator, times the multiplier.
        """
        places = np.array([[self.factor.levels.index(level)] for level in self.levels(reduced)])
        return lambda values: (values[:, 0] == places) * values[:, 1]

    def reference(self, reduced: bool) -> Any:
        """Return the levels that have no column, joined by commas, or None if all have one."""
        return ", ".join(map(str, self.references or self.factor.levels[:reduced])) or None

    def empty_levels(self, codes: Array) -> str:
        """Return an error's text if a level that needs a column is not among ``codes``, or else "".

        ``codes`` holds the levels of the rows in which the multiplier is not zero.
        """
        present = {self.factor.levels[int(code)] for code in np.unique(codes)}
        empty = [level for level in self.levels(False) if level not in present]
        if not empty or present <= set(self.references):
            return ""
        references = ", ".join(
            repr(_as_typed(level)) if level not in (np.inf, -np.inf) else str(level).title()
            for level in (*self.references, *empty)
        )
        return (
            f"In {self.name!r}, nothing can be estimated for {quoted(map(_as_typed, empty))}. The "
            "multiplier is always zero there, as it is for the never treated. Add that to the "
            f"references: ref=[{references}]."
        )


def _learn_indicators(result: Interacted, tree: ast.expr, name: str, rows: int) -> Indicators:
    """Return the variable for a call to ``i()``, with its references matched to the levels."""
    if not isinstance(tree, ast.Call) or function_name(tree) != "i()":
        raise ValueError(f"In {name!r}, i() must stand alone, as a term.")
    factor = _learn_factor(result, one_per_row(result.values, name, rows), name, True)[0]
    references = []
    for value in result.references:
        is_first = value is True and not isinstance(factor.levels[0], bool | np.bool_)  # ref=TRUE
        if (place := 0 if is_first else place_of_level(value, factor.levels)) is None:
            raise ValueError(
                f"In {name!r}, the reference {value!r} is not a level of the rows used. They are "
                f"{quoted(map(_as_typed, factor.levels), 12)}."
            )
        references.append(factor.levels[place])
    if set(references) == set(factor.levels):
        raise ValueError(f"In {name!r}, every level is a reference. Leave some out of ref=.")
    given = [
        *tree.args,
        *(
            keyword.value
            for key in ("factor_var", "var")
            for keyword in tree.keywords
            if keyword.arg == key
        ),
    ]
    arguments = given[:1] if result.times is None else given[:2]
    _warn_of_dates_as_text(factor, written(given[0]))
    return Indicators(factor, references, list(map(written, arguments)))


def _warn_of_dates_as_text(factor: Factor, column: str) -> None:
    """Warn if a factor's levels are dates held as text, whose alphabetical order is not theirs."""
    levels = factor.levels
    if not all(isinstance(level, str) for level in levels) or levels != sorted(levels):
        return
    with warnings.catch_warnings(action="ignore"):  # pandas remarks on some ways to write a date.
        dates = pd.to_datetime(levels, format="mixed", errors="coerce", utc=True)
    if dates.notna().all() and not dates.is_monotonic_increasing:
        warn(
            f"In {factor.name!r}, {column!r} holds dates as text, so tables and plots have them in "
            f"alphabetical order: {quoted(levels, 3)}. Convert it with pd.to_datetime and its "
            "format=, or make it a categorical with the levels in order.",
            SuspectValuesWarning,
        )


def _as_typed(level: Any) -> Any:
    """Return a level as a formula would give it, which for a date or a period is as text."""
    if isinstance(level, pd.Timestamp | pd.Period):
        return str(level).removesuffix(" 00:00:00")
    return level


def learn_variable(result: Any, tree: ast.expr, name: str, rows: int) -> tuple[Variable, Array]:
    """Return the variable that suits an expression's fitted result, and its checked values."""
    if isinstance(result, Interacted):
        indicators = _learn_indicators(result, tree, name, rows)
        return indicators, indicators.read(result, rows)
    if isinstance(result, Declared):
        return _learn_factor(result, one_per_row(result.values, name, rows), name, True)
    if isinstance(result, Mapping) or np.ndim(result) == 2:
        spans = getattr(getattr(result, "__formulaic_metadata__", None), "spans_intercept", False)
        basis = Basis(name, tuple(_fields(result)), spans)
        return basis, basis.read(result, rows)
    column = one_per_row(result, name, rows)
    if is_factor(column):
        return _learn_factor(
            Declared(column, TreatmentContrasts(), None, True), column, name, False
        )
    return Number(name, column.dtype == bool), numbers(column, name)


def one_per_row(result: Any, name: str, rows: int) -> pd.Series:
    """Return an expression's result as a standard column, which must have ``rows`` values."""
    if isinstance(result, Declared):
        raise ValueError(f"{name!r} is a factor, but must be numeric. Leave out C().")
    column = as_column(getattr(result, "__wrapped__", result), name)
    _check_length(len(column), name, rows)
    return column


def _learn_factor(
    declared: Declared, column: pd.Series, name: str, is_asked_for: bool
) -> tuple[Factor, Array]:
    """Check a column's labels, and return its ``Factor`` and the (n,) codes of its levels.

    ``is_asked_for`` says that the user declared the factor, as with ``C()``. If not, the column is
    also checked for signs that it was meant to be a number.
    """
    categorical = labels.as_labels(column, name)
    levels = list(categorical.categories)
    if not is_asked_for and column.dtype == object:
        labels.refuse_numbers_as_text(categorical, name)
    if not is_asked_for:
        labels.warn_of_partial_labels(levels, name)
    labels.warn_of_slips(column, categorical.categories, name)
    if len(levels) == 1:
        raise ValueError(
            f"{name!r} is constant: it has the one level {levels[0]!r} in the rows used. "
            "Remove it from the formula."
        )
    if declared.levels is not None:
        if left_out := [level for level in levels if level not in declared.levels]:
            raise ValueError(
                f"The levels given in {name!r} leave out {quoted(left_out)}. List every level, or "
                "remove those rows."
            )
        levels = declared.levels
        categorical = labels.with_labels(categorical, declared.levels, name)
    _check_base(declared.contrasts, levels, name)
    contrasts = declared.contrasts
    if isinstance(contrasts, TreatmentContrasts) and isinstance(contrasts.base, str):
        place = place_of_level(contrasts.base, levels)  # A date is given as text.
        contrasts = contrasts if place is None else replace(contrasts, base=levels[place])
    return Factor(name, levels, contrasts, declared.spans_intercept), categorical.codes


def _check_base(contrasts: Contrasts, levels: list[Any], name: str) -> None:
    """Warn or raise an error if a contrast's reference level looks like a count of the levels.

    R reads contr.treatment(5) as five levels, and formulaic as the reference level 5.
    """
    base = getattr(contrasts, "base", None)
    is_count = isinstance(base, int) and base == len(levels)
    if not is_count or base == levels[0] or "base" in name:
        return
    cure = f"For R's meaning, with {levels[0]!r} as the reference, leave out the number."
    if base not in levels:
        raise ValueError(
            f"In {name!r}, the number names a reference level that is not there. {cure}"
        )
    warn(
        f"In {name!r}, {base} is the reference level, and not the number of levels as in R. {cure} "
        f"To keep it, write base={base}.",
        SuspectValuesWarning,
    )


def _fields(result: Any) -> dict[Any, Any]:
    """Return the columns of a basis, by name."""
    if isinstance(result, Mapping | pd.DataFrame):
        return {key: part for key, part in result.items() if not str(key).startswith("__")}
    names = getattr(getattr(result, "__formulaic_metadata__", None), "column_names", None)
    columns = np.asarray(result).T
    return dict(zip(names or range(len(columns)), columns, strict=True))


def _check_length(length: int, name: str, rows: int) -> None:
    """Raise an error unless a variable has one value for each complete row."""
    if length != rows:
        raise ValueError(
            f"{name!r} gives {length:,} values for {rows:,} complete rows. "
            "Build it from columns of the data."
        )
