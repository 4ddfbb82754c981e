"""Labelled numbers, from which tables and plots are made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
import pandas as pd

from cce.core.arrays import Array
from cce.core.note import Fact, Note
from cce.core.terms import TIMES, Term, find_terms, formula_terms, relabelled
from cce.report.numbers import Writer

Facts = list[Fact]


class Inferred(Protocol):
    """Estimates with their intervals and tests, as ``Estimates`` has them."""

    @property
    def estimate(self) -> Array: ...
    @property
    def se(self) -> Array: ...
    @property
    def df(self) -> Array: ...
    @property
    def statistic(self) -> Array: ...
    @property
    def p_value(self) -> Array: ...
    @property
    def bounds(self) -> tuple[float, float]: ...
    def interval(self, level: float) -> tuple[Array, Array]: ...
    def columns(self, kept: Sequence[int]) -> "Inferred": ...
    def limit_caveats(self, probability: float) -> list[Note]: ...
    def p_value_caveats(self) -> list[Note]: ...


@dataclass(frozen=True, eq=False)
class Sheet:
    """Estimates with fractions down, and all the words that go with them."""

    title: str
    facts: Facts
    rows: list[str]
    terms: list[Term]  # one for each column
    values: Inferred
    notes: list[Note]
    totals: int = 0  # how many rows follow the fractions: the Average, and least squares
    writer: Writer | None = None  # if all its columns should have the same decimals
    quantity: str = ""  # for the axis of a plot
    kind_of_error: str = ""  # in a word or two
    is_of_everyone: bool = False  # or else a fraction is one of people who are alike
    weak: frozenset[int] = frozenset()  # the columns whose effect is too weak to have shares
    # If ``select`` has been at work: every term under its old name and its new one,
    renamed: tuple[tuple[Term, Term], ...] = ()
    # and the formula's terms that have no column left, each with whether it has levels.
    left_out: Mapping[str, bool] = field(default_factory=dict)

    @property
    def estimate(self) -> Array:
        """(rows, columns)"""
        return self.values.estimate

    @property
    def se(self) -> Array:
        """(rows, columns)"""
        return self.values.se

    @property
    def columns(self) -> list[str]:
        """Their names."""
        return [term.name for term in self.terms]

    @property
    def has_errors(self) -> bool:
        """Whether any cell has a standard error."""
        return not np.isnan(self.se).all()

    def holding(self, values: Inferred, columns: list[str]) -> "Sheet":
        """The same words around other numbers, which may lack the last row."""
        rows = self.rows[: len(values.estimate)]
        return replace(
            self,
            rows=rows,
            terms=list(map(Term, columns)),
            values=values,
            totals=self.totals - len(self.rows) + len(rows),
        )

    def above(self, row: str, values: Inferred, notes: list[Note]) -> "Sheet":
        """With one more total, for the same columns."""
        return replace(
            self,
            rows=[*self.rows, row],
            values=_Stacked([self.values, values]),
            notes=self.notes + notes,
            totals=self.totals + 1,
        )

    def frame(self, values: Array) -> pd.DataFrame:
        """An array of this sheet's shape, labelled."""
        return pd.DataFrame(values.copy(), pd.Index(self.rows, name="fraction"), self.columns)

    def select(
        self, terms: str | Sequence[str] | None, labels: Mapping[str, str] | None
    ) -> "Sheet":
        """Keep these columns, in this order, and rename some."""
        kept = list(range(len(self.terms))) if terms is None else find_terms(terms, self.terms)
        if not kept:
            raise ValueError("There is nothing to show. Give at least one term or row.")
        return self.selected(kept, relabelled(self.terms, labels or {}))

    def selected(self, kept: list[int], terms: list[Term]) -> "Sheet":
        """The columns at these positions, when all the columns have become these terms."""
        left_out = {}
        for whole, columns in formula_terms(self.terms).items():
            if not set(columns) & set(kept):
                has_levels = any(part.level for part in self.terms[columns[0]].parts)
                left_out[_name_of(whole, terms[columns[0]], len(columns))] = has_levels
        renamed = tuple(zip(self.terms, terms, strict=True))
        return replace(self, terms=terms, renamed=renamed, left_out=left_out).keeping(kept)

    def keeping(self, kept: list[int]) -> "Sheet":
        """The columns at these positions."""
        terms, values = [self.terms[j] for j in kept], self.values.columns(kept)
        weak = frozenset(place for place, j in enumerate(kept) if j in self.weak)
        return replace(self, terms=terms, values=values, weak=weak)


def _name_of(whole: Term, first: Term, columns: int) -> str:
    """Of a formula's term with so many columns, the first of which may have been given a label."""
    if first.parts:
        return TIMES.join(part.shown for part in first.parts)
    return first.name if columns == 1 else whole.readable


def relabel(sheets: Sequence[Sheet], labels: Mapping[str, str] | None) -> list[Sheet]:
    """Rename the columns of sheets that stand side by side."""
    terms = iter(relabelled([term for sheet in sheets for term in sheet.terms], labels or {}))
    pairs = [tuple((old, next(terms)) for old in sheet.terms) for sheet in sheets]
    return [
        replace(sheet, terms=[new for _, new in renamed], renamed=renamed)
        for sheet, renamed in zip(sheets, pairs, strict=True)
    ]


class _Stacked:
    """An ``Inferred`` whose rows come from several."""

    def __init__(self, parts: list[Inferred]) -> None:
        self._parts, self.bounds = parts, parts[0].bounds
        self.estimate, self.se, self.df, self.statistic, self.p_value = np.concatenate(
            [(p.estimate, p.se, p.df, p.statistic, p.p_value) for p in parts], axis=1
        )

    def interval(self, level: float) -> tuple[Array, Array]:
        low, high = np.concatenate([part.interval(level) for part in self._parts], axis=1)
        return low, high

    def columns(self, kept: Sequence[int]) -> Inferred:
        return _Stacked([part.columns(kept) for part in self._parts])

    def limit_caveats(self, probability: float) -> list[Note]:
        return [note for part in self._parts for note in part.limit_caveats(probability)]

    def p_value_caveats(self) -> list[Note]:
        return [note for part in self._parts for note in part.p_value_caveats()]
