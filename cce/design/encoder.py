"""The fitted right-hand side: its terms, and the design rows of new data."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cce.arrays import Array
from cce.design.formula import Expression
from cce.design.frames import Frame, take
from cce.design.matrix import Levels, Materializer
from cce.design.rows import complete
from cce.design.scope import refuse_silent_casts
from cce.design.values import is_factor, numbers
from cce.options import quoted
from cce.runtime.portable import Portable


@dataclass(frozen=True, eq=False)
class Encoder:
    """Everything needed to turn covariates into design rows as the fit did."""

    spec: Any
    factors: tuple[Expression, ...]
    levels: Levels
    logical: frozenset[str]
    objects: dict[str, Portable[Any]]
    witnesses: pd.DataFrame  # a few fitted rows, with every column that the terms use
    witness_rows: Array  # and their design rows

    @cached_property
    def terms(self) -> list[str]:
        """The names of the columns of X."""
        return list(self.spec.column_names)

    def references(self) -> list[str]:
        """Such as "sex = female", for each factor whose terms are differences from a level."""
        reduced = {
            factor.factor.expr
            for term in self.spec.structure
            for part in term.scoped_terms
            for factor in part.factors
            if factor.reduced
        }
        found = {name: f"{name} = False" for name in self.logical}
        for factor, coding in self.spec.factor_contrasts.items():
            if factor.expr in reduced and hasattr(coding.contrasts, "base"):
                base = coding.contrasts.get_drop_field(coding.levels, reduced_rank=False)
                found[factor.expr] = f"{factor.expr} = {base}"
        return [found[factor.text] for factor in self.factors if factor.text in found]

    @cached_property
    def groups(self) -> dict[str, list[int]]:
        """The columns of X that each term of the formula makes."""
        return {str(name): list(columns) for name, columns in self.spec.term_indices.items()}

    def encode(self, newdata: Any, argument: str = "newdata") -> tuple[Array, pd.Index]:
        """One design row for each row of ``newdata``, NaN where a covariate is missing."""
        frame = Frame(newdata, argument)
        columns = {name: frame[name] for name in self.witnesses.columns}
        keep = complete(columns.values(), len(frame))
        X = np.full((len(frame), len(self.terms)), np.nan)
        if keep.any():
            if not self._is_row_wise:
                raise ValueError(
                    "A term of the formula depends on the other rows, as x - x.mean() or "
                    "pd.qcut(x, 4) do, so new rows would be coded differently. Use center(x) or "
                    "scale(x), which remember the fitted data, or add the term as a column."
                )
            kept = {name: self._as_fitted(take(c, keep, name), name) for name, c in columns.items()}
            X[keep] = self._matrix(pd.DataFrame(kept, index=pd.RangeIndex(keep.sum())))
        return X, frame.index

    def describe_rows(self, newdata: Any) -> list[str]:
        """A label for each row: its index if that is text, and otherwise its covariates."""
        frame = Frame(newdata, "newdata")
        if frame.index.inferred_type == "string" or self.witnesses.columns.empty:
            return [str(label) for label in frame.index]
        columns = {name: frame[name] for name in self.witnesses.columns}
        varying = {name: c for name, c in columns.items() if c.nunique(dropna=False) > 1} or columns
        return [
            ", ".join(
                f"{name} = {value:g}" if isinstance(value, float) else f"{name} = {value}"
                for name, value in zip(varying, row, strict=True)
            )
            for row in zip(*varying.values(), strict=True)
        ]

    def _as_fitted(self, column: pd.Series, name: str) -> pd.Series:
        """Give a new column the kind of type that the fitted one had, or say that it differs."""
        fitted = self.witnesses[name]
        if is_factor(fitted):
            known = list(fitted.cat.categories if fitted.dtype != object else fitted)
            if not is_factor(column) and all(isinstance(level, str) for level in known):
                raise ValueError(
                    f"{name!r} was fitted as a category, with levels such as {known[0]!r}, but "
                    f"has the value {quoted(column.unique(), 3)} here. Give it the fitted levels."
                )
            if fitted.dtype != object and set(column.unique()) <= set(known):
                return column.astype(object).astype(fitted.dtype)
        elif is_factor(column) and self.levels.get(name) is None and fitted.dtype.kind in "fb":
            if column.dtype != object and column.cat.categories.dtype.kind in "fiu":
                return column.astype(float)
            numbers(column, name)
        elif fitted.dtype == bool and column.isin([0, 1]).all():
            return column.astype(bool)
        return column

    def _matrix(self, table: pd.DataFrame) -> Array:
        for factor in self.factors:
            refuse_silent_casts(factor, table)
        objects = {name: held.get() for name, held in self.objects.items()}
        # formulaic writes to the state in a specification, which threads may share.
        spec = self.spec.update(
            transform_state=copy.deepcopy(self.spec.transform_state),
            encoder_state=copy.deepcopy(self.spec.encoder_state),
        )
        return Materializer(table, context=objects).build(spec, self.factors, self.levels)[0]

    @cached_property
    def _is_row_wise(self) -> bool:
        """Whether fitted rows, taken alone, get the design rows that they had in the fit."""
        for held in self.objects.values():
            held.get()
        try:
            alone = [
                self._matrix(self.witnesses.iloc[[i]].reset_index(drop=True))[0]
                for i in range(len(self.witnesses))
            ]
        except ValueError:
            return False
        scale = np.abs(self.witness_rows).max(axis=0)
        return bool((np.abs(alone - self.witness_rows) <= 1e-8 * scale + 1e-12).all())
