"""Labelled numbers, from which tables and plots are made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cce.core.arrays import Array
from cce.core.note import Fact, Note, reference_levels
from cce.core.phrases import Wording
from cce.core.terms import TIMES, Term, Vocabulary, formula_terms
from cce.inference.intervals.estimates import Estimates
from cce.report.numbers import Writer

Facts = list[Fact]
EVERYONE = "everyone"


class _Stacked:
    """``Estimates`` whose rows come from several."""

    def __init__(self, parts: list[Any]) -> None:
        self._parts, self.bounds = parts, parts[0].bounds
        self.estimate, self.se, self.df, self.statistic = np.concatenate(
            [(p.estimate, p.se, p.df, p.statistic) for p in parts], axis=1
        )

    @property
    def p_value(self) -> Array:
        """From draws they are slow to find, and few tables show them."""
        return np.concatenate([part.p_value for part in self._parts])

    def interval(self, level: float) -> tuple[Array, Array]:
        low, high = np.concatenate([part.interval(level) for part in self._parts], axis=1)
        return low, high

    def columns(self, kept: Sequence[int]) -> "Inferred":
        return _Stacked([part.columns(kept) for part in self._parts])

    def limit_caveats(self, probability: float) -> list[Note]:
        return [note for part in self._parts for note in part.limit_caveats(probability)]

    def p_value_caveats(self) -> list[Note]:
        return [note for part in self._parts for note in part.p_value_caveats()]


Inferred = Estimates | _Stacked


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
    is_of_shares: bool = False  # if so, its totals are in other units
    quantity: str = ""  # for the axis of a plot
    null: float = 0.0  # the value that stands for no effect: 1 for ratios
    kind_of_error: str = ""  # in a word or two
    reaches_horizon: bool = False  # see ``at_horizon``
    outcome: str = ""  # on the scale of the numbers
    effects: Sequence[str] = ()  # the sets of fixed effects
    formed_among: str = EVERYONE  # whom a fraction is one of
    weak: frozenset[int] = frozenset()  # the columns whose effect is too weak to have shares
    vocabulary: Vocabulary = field(default_factory=Vocabulary)
    # If ``selected`` has been at work: every term under its old name and its new one,
    renamed: tuple[tuple[Term, Term], ...] = ()
    left_out: Sequence[str] = ()  # and the formula's terms that have no column left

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

    def selected(self, kept: list[int], terms: list[Term], labels: Mapping[str, str]) -> "Sheet":
        """The columns at these positions, when these labels have made all of them these terms."""
        left_out = []
        for whole, columns in formula_terms(self.terms).items():
            if not set(columns) & set(kept):
                left_out.append(_name_of(whole, terms[columns[0]], len(columns)))
        renamed, words = tuple(zip(self.terms, terms, strict=True)), self.vocabulary
        names = {old.name: new.name for old, new in renamed if old.name != new.name}
        names |= words.in_notes(labels)
        hidden = {term.name for j, term in enumerate(self.terms) if j not in kept}
        notes = [note.without(hidden) for note in self.notes]
        return replace(
            self,
            title=words.in_title(self.title, labels),
            quantity=words.in_title(self.quantity, labels),
            outcome=words.in_title(self.outcome, labels),
            terms=[terms[j] for j in kept],
            values=self.values.columns(kept),
            facts=_of_shown(self.facts, [self.terms[j] for j in kept]) if hidden else self.facts,
            notes=[replace(note, wording=Wording(names)) for note in notes if note],
            weak=frozenset(place for place, j in enumerate(kept) if j in self.weak),
            renamed=renamed,
            left_out=left_out,
        )


def _of_shown(facts: Facts, shown: Sequence[Term]) -> Facts:
    """Reference levels concern the terms of their own factors, and the Intercept."""
    variables, found = {part.variable for term in shown for part in term.parts}, []
    for fact in facts:
        if fact.topic == "reference levels" and all(term.group for term in shown):
            if not (levels := [(name, x) for name, x in fact.levels if name in variables]):
                continue
            fact = reference_levels(levels, in_print=bool(fact.brief))
        found.append(fact)
    return found


def at_horizon(se: Array, fractions: int) -> Array:
    """If the last fraction reaches a horizon: the cells from which none above has any error."""
    found = np.zeros(se.shape, bool)
    found[:fractions] = np.logical_and.accumulate(se[:fractions][::-1] == 0)[::-1]
    return found


def _name_of(whole: Term, first: Term, columns: int) -> str:
    """Of a formula's term with so many columns, the first of which may have been given a label."""
    if first.parts:
        return TIMES.join(part.shown for part in first.parts)
    return first.name if columns == 1 else whole.readable


class Sheets(NamedTuple):
    """A result's own columns, and those that a wide table sets before and after them."""

    main: Sheet
    before: Sequence[Sheet] = ()
    after: Sequence[Sheet] = ()

    @property
    def in_order(self) -> list[Sheet]:
        """From left to right."""
        return [*self.before, self.main, *self.after]

    def select(self, kept: list[int] | None, labels: Mapping[str, str] | None) -> "Sheets":
        """With these labels. If some of its own columns are chosen, they stand alone."""
        words, shown = self.main.vocabulary, []
        named = iter(words.relabelled([t for sheet in self.in_order for t in sheet.terms], labels))
        for sheet in self.in_order:
            terms = [next(named) for _ in sheet.terms]
            own = kept if kept and sheet is self.main else list(range(len(terms)))
            shown.append(sheet.selected(own, terms, labels or {}))
        place = len(self.before)
        return Sheets(shown[place], *(() if kept else (shown[:place], shown[place + 1 :])))
