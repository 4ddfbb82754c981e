"""From labelled numbers to tables."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from cce.core.arrays import ROUNDING, Array
from cce.core.note import Note
from cce.core.options import choice, in_words, whole_number
from cce.core.terms import Term, readable_names
from cce.report.numbers import NOT_ESTIMABLE, Writer, p_value, starred
from cce.report.page import Cell, Column, Number, Page
from cce.report.sheet import Facts, Inferred, Sheet, Sheets, at_horizon
from cce.report.style import STARS, Style, kind_of_errors
from cce.report.table import Table

# Past this many, the terms left out are only counted.
_MOST_NAMED = 6


def laid_out(sheets: Sheets, layout: str, style: Style) -> Table:
    """Only the wide layout has room for more than a result's own columns."""
    if choice("layout", layout, ("wide", "long", "terms")) == "wide":
        return wide(sheets.in_order, style)
    return (long if layout == "long" else by_term)(sheets.main, style)


def wide(sheets: Sequence[Sheet], style: Style) -> Table:
    """The paper's layout: fractions down and terms across. The first sheet gives the words."""
    first = sheets[0]
    columns = [
        Column(header, (*cells, *[Cell()] * (len(first.rows) - len(cells))))
        for sheet in sheets
        for header, cells in zip(sheet.columns, style.cells(sheet), strict=True)
    ]
    rules = [len(first.rows) - first.totals] if first.totals else []
    stub, notes = Column.of_labels("Fraction", first.rows), [*style.key(sheets), *first.notes]
    return Table(Page(first.title, first.facts, [stub], columns, rules, notes, _readable(sheets)))


def by_term(sheet: Sheet, style: Style) -> Table:
    """A journal's layout: terms down, fractions across, and errors beneath."""
    lines = _left_out(sheet, [sheet]) + _how_they_differ([sheet], 0)
    labels, columns = _term_rows(sheet, style, lines)
    stubs, notes = [Column.of_labels("Term", labels)], [*style.key([sheet]), *sheet.notes]
    rules = [len(sheet.terms)] if lines else []
    parts = stubs, list(map(Column, sheet.rows, columns)), rules, notes, _readable([sheet])
    return Table(Page(sheet.title, sheet.facts, *parts, is_folded=True))


def models_by_term(
    title: str, facts: Facts, sheets: Mapping[str, Sheet], notes: list[Note], style: Style
) -> Table:
    """The same, with a block of rows for each model."""
    models, labels, blocks, starts = list[str](), list[str](), [], []
    for k, (model, sheet) in enumerate(sheets.items()):
        lines = _left_out(sheet, sheets.values()) + _how_they_differ(list(sheets.values()), k)
        own, cells = _term_rows(sheet, style, lines)
        starts.append(len(labels))
        models, labels = models + [model] * len(own), labels + own
        blocks.append(cells)
    rows = next(iter(sheets.values())).rows
    columns = [Column(row, sum(cells, ())) for row, *cells in zip(rows, *blocks, strict=True)]
    stubs = [Column.of_labels("Model", models), Column.of_labels("Term", labels)]
    kinds = " or ".join(dict.fromkeys(x.kind_of_error for x in sheets.values() if x.has_errors))
    key = style.key(replace(sheet, kind_of_error=kinds) for sheet in sheets.values())
    parts = stubs, columns, starts[1:], [*key, *notes], _readable(sheets.values())
    return Table(Page(title, facts, *parts, is_folded=True))


def _left_out(sheet: Sheet, models: Iterable[Sheet]) -> list[str]:
    """A line for the terms that it does not show, if any of the models has such."""
    if not any(model.left_out for model in models):
        return []
    names = list(dict.fromkeys(sheet.left_out))  # a label can give several one name
    if len(names) > _MOST_NAMED + 1:
        names[_MOST_NAMED:] = [f"{len(names) - _MOST_NAMED} more"]
    return [f"Adjusted for: {in_words(names) if names else 'nothing else'}"]


def _models(sheets: Collection[Sheet]) -> dict[str, list[str]]:
    """Lines with a word for each model: its outcome if they differ, and each set of effects."""
    outcomes = [sheet.outcome for sheet in sheets]
    lines = {"Outcome": outcomes} if len(set(outcomes)) > 1 else {}
    if len({sheet.null for sheet in sheets}) > 1:
        lines["Estimates"] = ["ratios" if sheet.null else "differences" for sheet in sheets]
    names = [name for sheet in sheets for name in sheet.effects]
    for name in (x for k, x in enumerate(names) if _set_of(x) not in map(_set_of, names[:k])):
        lines[f"{name} fixed effects"] = [_has_effects(sheet, name) for sheet in sheets]
    return lines


def _set_of(name: str) -> set[str]:
    """The same for a^b and b^a."""
    return set(name.split("^"))


def _has_effects(sheet: Sheet, name: str) -> str:
    if _set_of(name) in map(_set_of, sheet.effects):
        return "yes"
    factors = [old.group for old, _ in sheet.renamed if old.parts and old.parts[0].level]
    return "as terms" if any([x.shown for x in each] == [name] for each in factors) else "no"


def _how_they_differ(sheets: Sequence[Sheet], k: int) -> list[str]:
    return [f"{line}: {each[k]}" for line, each in _models(sheets).items()]


def _term_rows(
    sheet: Sheet, style: Style, lines: list[str]
) -> tuple[list[str], list[tuple[Cell, ...]]]:
    """The labels, and each fraction's cells. The ``lines`` come last, and have no cells."""
    rows = [*style.cells(sheet), *[[Cell()] * len(sheet.rows)] * len(lines)]
    return [*sheet.columns, *lines], [tuple(row[k] for row in rows) for k in range(len(sheet.rows))]


def long(sheet: Sheet, style: Style) -> Table:
    """R's layout: a line for each term and fraction."""
    values, lines = sheet.values, []
    (low, high), statistic, p = values.interval(style.level), values.statistic, values.p_value
    for j, term in enumerate(sheet.columns):
        writers = style.writers(sheet, j)
        for i, (fraction, write) in enumerate(zip(sheet.rows, writers, strict=True)):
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
    key = [STARS] if style.stars else []
    key += kind_of_errors(sheet) if sheet.has_errors else []
    notes, names = [*key, *caveats, *sheet.notes], _readable([sheet])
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
    totals = {**_models(sheets.values()), **totals}
    rows, columns = list(dict.fromkeys(row for x in sheets.values() for row in x.rows)), []
    for k, (model, sheet) in enumerate(sheets.items()):
        by_place = {
            (term, row): cell
            for term, column in zip(sheet.columns, style.cells(sheet), strict=True)
            for row, cell in zip(sheet.rows, column, strict=True)
        }
        cells = [by_place.get((term.name, row), Cell()) for term in terms for row in rows]
        cells += [_total(values[k]) for values in totals.values()]
        columns.append(Column(model, tuple(cells)))
    stubs = [
        Column.of_labels("Term", [*(term.name for term in terms for _ in rows), *totals]),
        Column.of_labels("Fraction", rows * len(terms) + [""] * len(totals)),
    ]
    rules = range(len(rows), len(rows) * len(terms) + 1, len(rows))
    notes = [*style.key(sheets.values(), names_the_kind=False), *notes]
    return Table(Page(title, facts, stubs, columns, rules, notes, _readable(sheets.values())))


def one_sample(
    sheet: Sheet, shares: Inferred, quantiles: Array, style: Style, labels: Mapping[str, str] | None
) -> Table:
    """The paper's Table 1: means, shares and quantiles. Only the means have an Average."""
    means, rows, words = sheet.values, sheet.rows, sheet.vocabulary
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
            header, cells = f"SE of {name}", map(write_error.error, found.se[:, 0])
        else:
            low, high = np.hstack(found.interval(style.level)).T
            header, cells = f"{100 * style.level:g}% CI of {name}", map(write.limits, low, high)
        is_capped = at_horizon(found.se, len(rows) - 1)[:, 0] & sheet.reaches_horizon
        each = zip(cells, is_capped, strict=True)
        return [column(header, (Cell("at horizon") if capped else cell for cell, capped in each))]

    # A mean that is zero but for rounding, such as the normal's, prints as zero.
    noise = ROUNDING * np.median(np.abs(np.nan_to_num(estimate)))
    first, notes = plain("Mean", np.where(np.abs(estimate) < noise, 0.0, estimate), write), []
    if style.stars:
        first = column("Mean", map(starred, first.cells, means.p_value[:, 0]))
        notes = [STARS, *means.p_value_caveats()]
    columns = [
        first,
        plain("Contribution (%)", shares.estimate[:, 0], write_share),
        plain("Upper quantile", quantiles, write),
        *errors("mean", means, write, write),
        *errors("contribution", shares, write_share, write_error),
    ]
    headers = words.relabelled([Term(column.header) for column in columns], labels)
    columns = [replace(c, header=term.name) for c, term in zip(columns, headers, strict=True)]
    stub, title = Column.of_labels("Fraction", rows), words.in_title(sheet.title, labels)
    return Table(Page(title, sheet.facts, [stub], columns, [len(rows) - 1], notes + sheet.notes))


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


def balance(facts: Facts, tidy: pd.DataFrame, notes: list[Note], digits: int) -> Table:
    """Lay out a balance table: arms and terms down, and the means and distances across."""
    means = tidy[["target_mean", "mean_before", "mean_after"]].to_numpy()
    writers = [Writer.of(None, np.abs(row).max(keepdims=True), np.empty(0)) for row in means]
    columns = [
        Column(header, tuple(map(Writer.cell, writers, values, [np.inf] * len(values))))
        for header, values in zip(("Target", "Mean before", "Mean after"), means.T, strict=True)
    ]
    write = Writer(whole_number("digits", digits, 0))
    for header in ("SMD before", "SMD after", "KS before", "KS after"):
        values = tidy[header.lower().replace(" ", "_")]
        columns.append(Column(header, tuple(map(write.cell, values))))
    arms = tidy.arm.tolist()
    stubs = [Column.of_labels("Arm", arms), Column.of_labels("Term", tidy.term.tolist())]
    rules = [i for i in range(1, len(arms)) if arms[i] != arms[i - 1]]
    title = "Covariate balance, before and after weighting"
    return Table(Page(title, facts, stubs, columns, rules, notes))


def _readable(sheets: Iterable[Sheet]) -> dict[str, str]:
    """For the columns; and for the terms and variables that the notes and the facts name."""
    terms, names = list[Term](), dict[str, str]()
    for sheet in sheets:
        terms += sheet.terms
        for old, new in sheet.renamed or zip(sheet.terms, sheet.terms, strict=True):
            names |= {part.variable: part.shown for part in new.parts or old.parts if part.level}
            names[old.name] = new.readable
            names.setdefault(new.readable, new.readable)
    return names | dict(zip((term.name for term in terms), readable_names(terms), strict=True))


def _total(value: int | str) -> Cell:
    return Cell(value) if isinstance(value, str) else Cell(f"{value}", (Number("", value, 0),))
