"""Computing a variable for the fitted rows, and computing it in the same way for new rows.

A "recipe" holds what that takes: the variable's expression, what the expression learnt from the
fitted rows (its "memory"), and the kind of variable that it gave. "Standard columns" are defined in
``cce.design.columns.storage``.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues

from cce.core.arrays import LONG_ROUNDING, ROUNDING, Array
from cce.core.options import MAX_REPEATED_ROWS
from cce.design.columns.labels import warn_of_labelled_number
from cce.design.formula.evaluation import Evaluation, Memory
from cce.design.formula.scope import Bound
from cce.design.formula.variables import Variable, learn_variable, one_per_row
from cce.design.formula.vocabulary import Declared, Interacted
from cce.exceptions import CCEWarning, warn


@dataclass(frozen=True, eq=False)
class Rows:
    """Some rows of data: standard columns, and the rows' labels in the user's frame."""

    columns: Mapping[str, pd.Series]
    index: pd.Index

    def __len__(self) -> int:
        return len(self.index)

    def take(self, names: tuple[str, ...], positions: Array) -> "Rows":
        """Return a copy of the named columns, with only the rows at ``positions``."""
        columns = {name: self.columns[name].take(positions) for name in names}
        return Rows(columns, self.index.take(positions))

    def evaluate(self, bound: Bound, memory: Memory | None = None) -> tuple[Any, Memory]:
        """Return an expression's result for these rows, and its memory.

        With no ``memory``, the expression learns from these rows.
        """
        if bound.is_column:
            return self.columns[bound.text], {}
        evaluation = self._evaluation(bound, memory)
        return evaluation.run(bound.tree, bound.text), evaluation.memory

    def evaluate_with_missing(self, bound: Bound) -> pd.Series:
        """Evaluate an expression as one column, for rows that may have missing values.

        As in R, a comparison with a missing value is itself missing. Warnings are silenced.
        """
        evaluation = self._evaluation(bound, None)
        with warnings.catch_warnings(action="ignore"):
            column = one_per_row(evaluation.run(bound.tree, bound.text), bound.text, len(self))
        return column.mask(evaluation.undefined) if evaluation.undefined.any() else column

    def _evaluation(self, bound: Bound, memory: Memory | None) -> Evaluation:
        """Return an evaluator that holds the columns and objects which an expression uses."""
        objects = {name: held.get() for name, held in bound.objects.items()}
        columns = {name: self.columns[name] for name in bound.columns}
        return Evaluation(columns, objects, self.index, memory)


@dataclass(frozen=True, eq=False)
class Recipe:
    """A variable, its expression, and what the expression learnt from the fitted rows.

    A function of the user's may look at other rows in ways that cannot be remembered. For such an
    expression the fitted rows are kept in ``sample_rows``. For any other, ``sample_rows`` is empty.
    """

    variable: Variable
    bound: Bound
    memory: Memory
    sample_rows: Rows

    def values(self, rows: Rows) -> Array:
        """Return the variable's checked values for new rows.

        If the fitted rows were kept, they and the new rows are evaluated both together and apart.
        If the answers differ, the variable depends on other rows, and an error is raised.
        """
        if len(self.sample_rows) == 0:
            return self._read(rows)
        for held in self.bound.objects.values():
            held.get()  # one lost in a pickle has its own error
        columns = {
            name: pd.concat([fitted, rows.columns[name]], ignore_index=True)
            for name, fitted in self.sample_rows.columns.items()
        }
        index = self.sample_rows.index.to_flat_index().append(rows.index.to_flat_index())
        try:
            together = self._read(Rows(columns, index))
        except ValueError:
            if not self._fails_alone():
                self._read(rows)  # the new rows' own error, if they have one
            raise depends_on_other_rows(self.bound.text) from None
        try:
            apart = np.concatenate([self._read(self.sample_rows), self._read(rows)])
        except ValueError:
            raise depends_on_other_rows(self.bound.text) from None
        if not are_close(together, apart):
            raise depends_on_other_rows(self.bound.text)
        return apart[len(self.sample_rows) :]

    def _fails_alone(self) -> bool:
        """Return whether even a fitted row cannot be computed without the other rows."""
        try:
            self._read(self.sample_rows.take(self.bound.columns, np.zeros(1, int)))
        except ValueError:
            return True
        return False

    def _read(self, rows: Rows) -> Array:
        """Evaluate the expression with its memory, and return the checked values for ``rows``."""
        return self.variable.read(rows.evaluate(self.bound, self.memory)[0], len(rows))


def learn_recipe(bound: Bound, rows: Rows, counts: Array | None) -> tuple[Recipe, Array]:
    """Evaluate a covariate for the fitted rows, and return its recipe and its checked values."""
    result, memory = evaluate_fitted(bound, rows, counts)
    if bound.is_column:
        warn_of_labelled_number(result, bound.text)
    variable, values = learn_variable(result, bound.tree, bound.text, len(rows))
    sample_rows = rows.take(bound.columns, np.arange(0 if bound.is_known else len(rows)))
    return Recipe(variable, bound, memory, sample_rows), values


def evaluate_fitted(bound: Bound, rows: Rows, counts: Array | None) -> tuple[Any, Memory]:
    """Return an expression's result for the fitted rows, and what it learnt from them.

    ``counts`` are any (n,) frequency weights. With them, the expression learns as it would from the
    repeated rows. If those would be too many, the counts are scaled down first.
    """
    if counts is None or bound.is_row_by_row:
        return rows.evaluate(bound)
    thinning = max(counts.sum() / max(MAX_REPEATED_ROWS, 2 * len(counts)), 1.0)
    copies = np.ceil(counts / thinning).astype(np.int64)
    repeated = rows.take(bound.columns, np.repeat(np.arange(len(rows)), copies))
    result, memory = repeated.evaluate(bound)
    if thinning > 1 and memory:
        warn(
            f"{bound.text!r} learnt from the counts scaled down to about {len(repeated):,} rows, "
            "so its centre, scale or knots are approximate. The fit itself uses the full counts.",
            CCEWarning,
        )
    if bound.is_known:
        return rows.evaluate(bound, memory)
    return _take_rows(result, np.cumsum(copies) - 1), memory


def depends_on_other_rows(name: str) -> ValueError:
    """Return the error for a variable that cannot be computed for new rows, such as a rank."""
    return ValueError(
        f"{name!r} depends on the other rows, as a lag, a rank or pd.qcut does, so new rows would "
        "be coded differently. Add it to the data as a column, or use scale(), cut() or another "
        "function that remembers the fitted rows."
    )


def are_close(a: Array, b: Array) -> bool:
    """Return whether two arrays are equal but for rounding. NaN equals NaN."""
    size = np.abs(a[np.isfinite(a)]).mean() if np.isfinite(a).any() else 0.0
    return bool(np.allclose(a, b, rtol=LONG_ROUNDING, atol=ROUNDING * size, equal_nan=True))


def _take_rows(result: Any, positions: Array) -> Any:
    """Return the rows at ``positions`` of an expression's result, whatever its type."""
    if isinstance(result, Interacted) and result.times is not None:
        result = replace(result, times=_take_rows(result.times, positions))
    if isinstance(result, Declared):
        return replace(result, values=_take_rows(result.values, positions))
    raw = getattr(result, "__wrapped__", result)
    picked: Any
    if isinstance(raw, dict):
        picked = {key: _take_rows(part, positions) for key, part in raw.items()}
    else:
        picked = (raw if hasattr(raw, "take") else np.asarray(raw)).take(positions, axis=0)
    return picked if raw is result else FactorValues(picked, metadata=result.__formulaic_metadata__)
