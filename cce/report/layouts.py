"""From labelled numbers to tables."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cce.core.arrays import ROUNDING, Array
from cce.core.note import Note
from cce.core.options import choice, confidence_level, whole_number
from cce.core.terms import Term, readable_names
from cce.report.numbers import NOT_ESTIMABLE, WEAK, Writer, bracketed, marked, p_value, starred
from cce.report.page import Cell, Column, Number, Page
from cce.report.sheet import Facts, Inferred, Sheet
from cce.report.table import Table

_STARS = Note("* p < 0.05, ** p < 0.01, *** p < 0.001.")


@dataclass(frozen=True)
class Style:
    """The options of ``summary`` that say how a cell is written."""

    digits: int | None
    brackets: str
    level: float
    stars: bool = False

    def __post_init__(self) -> None:
        choice("brackets", self.brackets, ("se", "ci", "none"))
        confidence_level(self.level)

    def writer(self, sheet: Sheet, j: int) -> Writer:
        """For column j."""
        if self.digits is None and sheet.writer is not None:
            return sheet.writer
        return Writer.of(self.digits, sheet.estimate[:, j], sheet.se[:, j])

    def cells(self, sheet: Sheet) -> Iterator[list[Cell]]:
        """For each column, "estimate (SE)" or its like."""
        brackets = self.brackets if sheet.has_errors else "none"
        limits = sheet.values.interval(self.level) if brackets == "ci" else ()
        p = sheet.values.p_value if self.stars else None
        for j in range(len(sheet.terms)):
            write, cells = self.writer(sheet, j), []
            for i, estimate in enumerate(sheet.estimate[:, j]):
                cell = write.cell(estimate, np.nan_to_num(sheet.se[i, j]), NOT_ESTIMABLE)
                if j in sheet.weak:
                    cell = marked(cell, WEAK)
                elif brackets != "none" and not np.isnan(estimate):
                    ends = [limit[i, j] for limit in limits]
                    cell = bracketed(
                        cell, write.limits(*ends) if ends else write.error(sheet.se[i, j])
                    )
                cells.append(cell if p is None else starred(cell, p[i, j]))
            yield cells

    def key(self, sheets: Iterable[Sheet]) -> list[Note]:
        """The notes that explain those cells."""
        sheets, key = [sheet for sheet in sheets if sheet.has_errors], []
        if sheets and self.brackets == "se":
            key.append(Note("Standard errors in brackets."))
        elif sheets and self.brackets == "ci":
            key.append(Note(f"{100 * self.level:g}% confidence intervals in brackets."))
            key += [n for s in sheets for n in s.values.limit_caveats((1 + self.level) / 2)]
        if self.stars:
            key += [_STARS, *(note for s in sheets for note in s.values.p_value_caveats())]
        return list(dict.fromkeys(key))


def wide(sheets: Sequence[Sheet], style: Style) -> Table:
    """The paper's layout: fractions down and terms across. The first sheet gives the words."""
    first = sheets[0]
    columns = [
        Column(header, (*cells, Cell())[: len(first.rows)])
        for sheet in sheets
        for header, cells in zip(sheet.columns, style.cells(sheet), strict=True)
    ]
    rules = [len(first.rows) - first.totals] if first.totals else []
    stub, notes = Column.of_labels("Fraction", first.rows), [*style.key(sheets), *first.notes]
    names = _readable([term for sheet in sheets for term in sheet.terms])
    return Table(Page(first.title, first.facts, [stub], columns, rules, notes, names))


def long(sheet: Sheet, style: Style) -> Table:
    """R's layout: a line for each term and fraction."""
    values, lines = sheet.values, []
    (low, high), statistic, p = values.interval(style.level), values.statistic, values.p_value
    for j, term in enumerate(sheet.columns):
        write = style.writer(sheet, j)
        for i, fraction in enumerate(sheet.rows):
            se, shown_p = values.se[i, j], p_value(p[i, j])
            if style.stars:
                shown_p = replace(starred(shown_p, p[i, j]), numbers=shown_p.numbers)
            noise = np.inf if low[i, j] <= 0 <= high[i, j] else 0.0
            lines.append(
                (
                    Cell(term),
                    Cell(fraction),
                    write.cell(values.estimate[i, j], np.nan_to_num(se), NOT_ESTIMABLE),
                    write.error(se),
                    Writer(2).cell(statistic[i, j]),
                    shown_p,
                    write.cell(low[i, j], noise),
                    write.cell(high[i, j], noise),
                )
            )
    tail = 50 * (1 - style.level)
    headers = ("Term", "Fraction", "Estimate", "SE", "t", "p", f"{tail:g}%", f"{100 - tail:g}%")
    columns = list(map(Column, headers, zip(*lines, strict=True)))
    rules = range(len(sheet.rows), len(lines), len(sheet.rows))
    caveats = values.limit_caveats((1 + style.level) / 2) + values.p_value_caveats()
    key = [_STARS] if style.stars else []
    notes, names = [*key, *caveats, *sheet.notes], _readable(sheet.terms)
    return Table(Page(sheet.title, sheet.facts, columns[:2], columns[2:], rules, notes, names))


def side_by_side(
    title: str,
    facts: Facts,
    terms: list[Term],
    sheets: Mapping[str, Sheet],
    totals: Mapping[str, Sequence[int | str]],
    notes: list[Note],
    style: Style,
) -> Table:
    """Models across; terms and fractions down, and then ``totals``, a value for each model."""
    rows, columns = next(iter(sheets.values())).rows, []
    for k, (model, sheet) in enumerate(sheets.items()):
        found = dict(zip(sheet.columns, style.cells(sheet), strict=True))
        cells = [cell for term in terms for cell in found.get(term.name, [Cell()] * len(rows))]
        cells += [_total(values[k]) for values in totals.values()]
        columns.append(Column(model, tuple(cells)))
    stubs = [
        Column.of_labels("Term", [*(term.name for term in terms for _ in rows), *totals]),
        Column.of_labels("Fraction", rows * len(terms) + [""] * len(totals)),
    ]
    rules = range(len(rows), len(rows) * len(terms) + 1, len(rows))
    notes = [*style.key(sheets.values()), *notes]
    names = _readable([term for sheet in sheets.values() for term in sheet.terms])
    return Table(Page(title, facts, stubs, columns, rules, notes, names))


def one_sample(
    title: str,
    facts: Facts,
    rows: list[str],
    values: tuple[Inferred, Inferred, Array],
    notes: list[Note],
    style: Style,
) -> Table:
    """The paper's Table 1: means, shares and quantiles. Only the means have an Average."""
    means, shares, quantiles = values
    estimate = means.estimate[:, 0]
    write = Writer.of(style.digits, estimate, means.se)
    write_share, write_error = (Writer(d, False) if style.digits is None else write for d in (1, 2))

    def column(header: str, cells: Iterable[Cell]) -> Column:
        return Column(header, (*cells, Cell())[: len(rows)])

    def plain(header: str, values: Array, write: Writer) -> Column:
        return column(header, (write.cell(x, missing=NOT_ESTIMABLE) for x in values))

    def errors(name: str, found: Inferred, write: Writer, write_error: Writer) -> list[Column]:
        if style.brackets == "none" or np.isnan(found.se).all():
            return []
        if style.brackets == "se":
            return [column(f"SE of {name}", map(write_error.error, found.se[:, 0]))]
        low, high = np.hstack(found.interval(style.level)).T
        return [column(f"{100 * style.level:g}% CI of {name}", map(write.limits, low, high))]

    # A mean that is zero but for rounding, such as the normal's, prints as zero.
    noise = ROUNDING * np.median(np.abs(np.nan_to_num(estimate)))
    columns = [
        plain("Mean", np.where(np.abs(estimate) < noise, 0.0, estimate), write),
        plain("Contribution (%)", shares.estimate[:, 0], write_share),
        plain("Upper quantile", quantiles, write),
        *errors("mean", means, write, write),
        *errors("contribution", shares, write_share, write_error),
    ]
    stub = Column.of_labels("Fraction", rows)
    return Table(Page(title, facts, [stub], columns, [len(rows) - 1], notes))


def shares_by_group(
    title: str, facts: Facts, shares: pd.DataFrame, expected: Array, notes: list[Note], digits: int
) -> Table:
    """Groups of rows down, under the expected line, and fractions across."""
    along, group = zip(("Expected", ""), *shares.index, strict=True)
    rules = [i for i in range(1, len(along)) if along[i] != along[i - 1]]
    stubs = [Column.of_labels("Along", along), Column.of_labels("Group", group)]
    write, values = Writer(whole_number("digits", digits, 0)), np.vstack([expected, shares]).T
    columns = list(map(Column, shares.columns, (tuple(map(write.cell, each)) for each in values)))
    return Table(Page(title, facts, stubs, columns, rules, notes))


def _readable(terms: Sequence[Term]) -> dict[str, str]:
    """For the terms, and for the variables that the reference levels name."""
    variables = {part.variable: part.shown for term in terms for part in term.parts if part.level}
    return variables | dict(zip((term.name for term in terms), readable_names(terms), strict=True))


def _total(value: int | str) -> Cell:
    return Cell(value) if isinstance(value, str) else Cell(f"{value}", (Number("", value, 0),))
