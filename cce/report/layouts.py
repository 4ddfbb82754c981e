"""The layouts of tables: which of a result's numbers go in which row and column.

Most functions here take a ``Sheet`` of labelled numbers and a ``Style`` that says how a cell is
written, and return a ``Table``. A *stub* is a column of row labels, and a *rule* is a horizontal
line, given by the number of the row below it. "The paper" is the one that CITATION.cff cites.
"""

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
from cce.report.sheet import ADJUSTED_FOR, Facts, Inferred, Sheet, Sheets, at_horizon
from cce.report.style import STARS, Style, kind_of_errors
from cce.report.table import Table

# Past this many, the terms left out are only counted.
_MOST_NAMED = 6
# This labels the p-values of ``tests=True``.
_CONSTANCY = "p, equal fractions"


def _cells_by_row(sheet: Sheet, style: Style) -> list[dict[str, Cell]]:
    """Return each column's cells under the labels of their rows, with any p-value last."""
    columns = [dict(zip(sheet.rows, cells, strict=True)) for cells in style.cells(sheet)]
    for column, p in zip(columns, sheet.constancy, strict=False):
        column[_CONSTANCY] = Cell() if np.isnan(p) else p_value(p)
    return columns


def _row_labels(sheets: Collection[Sheet]) -> list[str]:
    """Return the labels of all the rows that any of the sheets has, with any p-values last."""
    rows = list(dict.fromkeys(row for sheet in sheets for row in sheet.rows))
    return [*rows, _CONSTANCY] if any(sheet.constancy for sheet in sheets) else rows


def _in_rows(cells: Mapping[str, Cell], rows: Iterable[str]) -> tuple[Cell, ...]:
    """Return the cells that belong in these rows, with an empty one for a row that has none."""
    return tuple(cells.get(row, Cell()) for row in rows)


def table_in_layout(sheets: Sheets, layout: str, style: Style) -> Table:
    """Return a result's table in the named layout: "wide", "long" or "terms".

    Only the wide layout has room for more than the result's main sheet.
    """
    if choice("layout", layout, ("wide", "long", "terms")) == "wide":
        return wide(sheets.in_order, style)
    return (long if layout == "long" else by_term)(sheets.main, style)


def wide(sheets: Sequence[Sheet], style: Style) -> Table:
    """Lay out sheets side by side, as the paper does: fractions down and terms across.

    The first sheet gives the title, the facts, the row labels and the notes.
    """
    first = sheets[0]
    rows = _row_labels(sheets)
    columns = [
        Column(header, _in_rows(cells, rows))
        for sheet in sheets
        for header, cells in zip(sheet.columns, _cells_by_row(sheet, style), strict=True)
    ]
    rules = [len(first.rows) - first.totals] if first.totals else []
    stub = Column.of_labels("Fraction", rows)
    notes = [*style.key(sheets), *first.notes]
    return Table(
        Page(first.title, first.facts, [stub], columns, rules, notes, _readable_name_map(sheets))
    )


def by_term(sheet: Sheet, style: Style) -> Table:
    """Lay out a sheet as journals do: terms down, fractions across, and errors beneath."""
    lines = _adjusted_for_line(sheet, [sheet]) + _lines_on_model([sheet], 0)
    rows = _row_labels([sheet])
    labels, columns = _term_rows(sheet, style, lines, rows)
    stubs = [Column.of_labels("Term", labels)]
    notes = [*style.key([sheet]), *_without_repeated_adjustment(sheet.notes, [sheet])]
    rules = [len(sheet.terms)] if lines else []
    parts = stubs, list(map(Column, rows, columns)), rules, notes, _readable_name_map([sheet])
    return Table(Page(sheet.title, sheet.facts, *parts, is_folded=True))


def characteristics(
    sheet: Sheet,
    above: Mapping[str, Sequence[Cell]],
    below: Mapping[str, Sequence[Cell]],
    style: Style,
) -> Table:
    """Lay out a journal's Table 1: variables down and fractions across, with errors beneath.

    ``above`` and ``below`` hold further rows by their labels, such as each fraction's size.
    """
    labels = [*above, *sheet.columns, *below]
    headers = _row_labels([sheet])
    lines = [dict(zip(sheet.rows, cells, strict=True)) for cells in above.values()]
    lines += _cells_by_row(sheet, style)
    lines += [dict(zip(sheet.rows, cells, strict=True)) for cells in below.values()]
    columns = [Column(name, tuple(line.get(name, Cell()) for line in lines)) for name in headers]
    rules = [len(above), *([len(labels) - len(below)] if below else [])]
    stubs, notes = [Column.of_labels("Variable", labels)], [*style.key([sheet]), *sheet.notes]
    parts = stubs, columns, rules, notes, _readable_name_map([sheet])
    return Table(Page(sheet.title, sheet.facts, *parts, is_folded=True))


def models_by_term(
    title: str, facts: Facts, sheets: Mapping[str, Sheet], notes: list[Note], style: Style
) -> Table:
    """Lay out several models as ``by_term`` does one, with a block of rows for each model."""
    models, labels, blocks, starts = list[str](), list[str](), [], []
    rows = _row_labels(sheets.values())
    for k, (model, sheet) in enumerate(sheets.items()):
        lines = _adjusted_for_line(sheet, sheets.values()) + _lines_on_model(
            list(sheets.values()), k
        )
        term_labels, cells = _term_rows(sheet, style, lines, rows)
        starts.append(len(labels))
        models += [model] * len(term_labels)
        labels += term_labels
        blocks.append(cells)
    columns = [Column(row, sum(cells, ())) for row, *cells in zip(rows, *blocks, strict=True)]
    stubs = [Column.of_labels("Model", models), Column.of_labels("Term", labels)]
    kinds = " or ".join(
        dict.fromkeys(sheet.kind_of_error for sheet in sheets.values() if sheet.has_errors)
    )
    key = style.key(replace(sheet, kind_of_error=kinds) for sheet in sheets.values())
    notes = _without_repeated_adjustment(notes, sheets.values())
    parts = stubs, columns, starts[1:], [*key, *notes], _readable_name_map(sheets.values())
    return Table(Page(title, facts, *parts, is_folded=True))


def _adjusted_for_line(sheet: Sheet, models: Iterable[Sheet]) -> list[str]:
    """Return the line "Adjusted for: ...", which names the terms that the sheet does not show.

    The list is empty if none of the ``models`` leaves a term out.
    """
    if not any(model.left_out for model in models):
        return []
    names = list(dict.fromkeys(sheet.left_out))  # labels can give several terms one name
    if len(names) > _MOST_NAMED + 1:
        names[_MOST_NAMED:] = [f"{len(names) - _MOST_NAMED} more"]
    return [f"Adjusted for: {in_words(names) if names else 'nothing else'}"]


def _without_repeated_adjustment(notes: list[Note], sheets: Iterable[Sheet]) -> list[Note]:
    """Drop the note "Adjusted for ..." from a table whose lines already name all those terms."""
    counts = [len(set(sheet.left_out)) for sheet in sheets]
    if not 0 < max(counts) <= _MOST_NAMED + 1:
        return notes
    return [note for note in notes if note.kind.brief != ADJUSTED_FOR.brief]


def _model_descriptions(sheets: Collection[Sheet]) -> dict[str, list[str]]:
    """Return the lines that describe the models, as a heading and a word for each model.

    There is a line for the outcome and one for the kind of estimate, if the models differ in those.
    Each set of fixed effects also has a line.
    """
    outcomes = [sheet.outcome for sheet in sheets]
    lines = {"Outcome": outcomes} if len(set(outcomes)) > 1 else {}
    if len({sheet.null for sheet in sheets}) > 1:
        lines["Estimates"] = ["ratios" if sheet.null else "differences" for sheet in sheets]
    names = [name for sheet in sheets for name in sheet.effects]
    for k, name in enumerate(names):
        if _factors_of(name) not in map(_factors_of, names[:k]):
            lines[f"{name} fixed effects"] = [_has_effects(sheet, name) for sheet in sheets]
    return lines


def _factors_of(name: str) -> set[str]:
    """Return the factors of a set of fixed effects, so that a^b and b^a compare equal."""
    return set(name.split("^"))


def _has_effects(sheet: Sheet, name: str) -> str:
    """Say whether the model has these fixed effects: "yes", "as terms" (dummies), or "no"."""
    if _factors_of(name) in map(_factors_of, sheet.effects):
        return "yes"
    factors = [old.group for old, _ in sheet.renamed if old.parts and old.parts[0].level]
    is_a_term = any([part.shown for part in parts] == [name] for parts in factors)
    return "as terms" if is_a_term else "no"


def _lines_on_model(sheets: Sequence[Sheet], k: int) -> list[str]:
    """Return the lines that describe model k among these, such as "Outcome: cost"."""
    return [f"{heading}: {words[k]}" for heading, words in _model_descriptions(sheets).items()]


def _term_rows(
    sheet: Sheet, style: Style, lines: list[str], fractions: list[str]
) -> tuple[list[str], list[tuple[Cell, ...]]]:
    """Return the row labels and each fraction's column of cells, with a row for each term.

    The ``lines`` follow the terms as further rows, whose cells are empty.
    """
    rows = [*_cells_by_row(sheet, style), *[dict[str, Cell]()] * len(lines)]
    columns = [tuple(row.get(fraction, Cell()) for row in rows) for fraction in fractions]
    return [*sheet.columns, *lines], columns


def long(sheet: Sheet, style: Style) -> Table:
    """Lay out a sheet as R does: a line for each term and fraction, with its test and interval."""
    values = sheet.values
    low, high = values.interval(style.level)
    statistic, p = values.statistic, values.p_value
    lines = []
    for j, term in enumerate(sheet.columns):
        writers = style.writers(sheet, j)
        for i, (fraction, write) in enumerate(zip(sheet.rows, writers, strict=True)):
            se, shown_p = values.se[i, j], p_value(p[i, j])
            if style.stars:
                shown_p = replace(starred(shown_p, p[i, j]), numbers=shown_p.numbers)
            # A limit keeps a digit where rounding would hide that the interval leaves out zero.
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
        if sheet.constancy:
            p_cell = Cell() if np.isnan(sheet.constancy[j]) else p_value(sheet.constancy[j])
            empty = Cell()
            lines.append((Cell(term), Cell(_CONSTANCY), empty, empty, empty, p_cell, empty, empty))
    tail = 50 * (1 - style.level)
    headers = ("Term", "Fraction", "Estimate", "SE", "t", "p", f"{tail:g}%", f"{100 - tail:g}%")
    columns = list(map(Column, headers, zip(*lines, strict=True)))
    per_term = len(_row_labels([sheet]))
    rules = range(per_term, len(lines), per_term)
    caveats = values.limit_caveats((1 + style.level) / 2) + values.p_value_caveats()
    key = [STARS] if style.stars else []
    key += kind_of_errors(sheet) if sheet.has_errors else []
    notes = [*key, *caveats, *sheet.notes]
    names = _readable_name_map([sheet])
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
    """Lay out several models across, with terms and fractions down.

    Each entry of ``totals`` makes a row at the foot, with a value for each model.
    """
    totals = {**_model_descriptions(sheets.values()), **totals}
    rows = _row_labels(sheets.values())
    columns = []
    for k, (model, sheet) in enumerate(sheets.items()):
        by_name = dict(zip(sheet.columns, _cells_by_row(sheet, style), strict=True))
        cells = [cell for term in terms for cell in _in_rows(by_name.get(term.name, {}), rows)]
        cells += [_footer_cell(values[k]) for values in totals.values()]
        columns.append(Column(model, tuple(cells)))
    stubs = [
        Column.of_labels("Term", [*(term.name for term in terms for _ in rows), *totals]),
        Column.of_labels("Fraction", rows * len(terms) + [""] * len(totals)),
    ]
    rules = range(len(rows), len(rows) * len(terms) + 1, len(rows))
    notes = [*style.key(sheets.values(), names_the_kind=False), *notes]
    return Table(
        Page(title, facts, stubs, columns, rules, notes, _readable_name_map(sheets.values()))
    )


def one_sample(
    sheet: Sheet, shares: Inferred, quantiles: Array, style: Style, labels: Mapping[str, str] | None
) -> Table:
    """Lay out the paper's Table 1: each fraction's mean, contribution and upper quantile.

    ``sheet`` holds the means, and ``shares`` the contributions. Only the means have an Average.
    """
    means, rows, words = sheet.values, sheet.rows, sheet.vocabulary
    estimate = means.estimate[:, 0]
    write = Writer.of(style.digits, estimate, means.se)
    write_share, write_error = (
        Writer(decimals, False) if style.digits is None else write for decimals in (1, 2)
    )

    def column(header: str, cells: Iterable[Cell]) -> Column:
        """Return a column of these cells, with an empty one if they lack the Average."""
        return Column(header, (*cells, Cell())[: len(rows)])

    def plain(header: str, values: Array, write: Writer) -> Column:
        return column(header, (write.cell(value, missing=NOT_ESTIMABLE) for value in values))

    def errors(name: str, inferred: Inferred, write: Writer, write_error: Writer) -> list[Column]:
        """Return the column of SEs or intervals in a list, which is empty if none is shown."""
        if style.brackets == "none" or np.isnan(inferred.se).all():
            return []
        if style.brackets == "se":
            header, cells = f"SE of {name}", map(write_error.error, inferred.se[:, 0])
        else:
            low, high = np.hstack(inferred.interval(style.level)).T
            header, cells = f"{100 * style.level:g}% CI of {name}", map(write.limits, low, high)
        is_capped = at_horizon(inferred.se, len(rows) - 1)[:, 0] & sheet.reaches_horizon
        cells_and_caps = zip(cells, is_capped, strict=True)
        return [
            column(
                header, (Cell("at horizon") if capped else cell for cell, capped in cells_and_caps)
            )
        ]

    # A mean that is zero but for rounding, such as the normal's, prints as zero.
    noise = ROUNDING * np.median(np.abs(np.nan_to_num(estimate)))
    mean_column = plain("Mean", np.where(np.abs(estimate) < noise, 0.0, estimate), write)
    notes = []
    if style.stars:
        mean_column = column("Mean", map(starred, mean_column.cells, means.p_value[:, 0]))
        notes = [STARS, *means.p_value_caveats()]
    columns = [
        mean_column,
        plain("Contribution (%)", shares.estimate[:, 0], write_share),
        plain("Upper quantile", quantiles, write),
        *errors("mean", means, write, write),
        *errors("contribution", shares, write_share, write_error),
    ]
    headers = words.relabelled([Term(column.header) for column in columns], labels)
    columns = [replace(old, header=term.name) for old, term in zip(columns, headers, strict=True)]
    stub = Column.of_labels("Fraction", rows)
    title = words.in_title(sheet.title, labels)
    return Table(Page(title, sheet.facts, [stub], columns, [len(rows) - 1], notes + sheet.notes))


def shares_by_group(
    title: str, facts: Facts, shares: pd.DataFrame, expected: Array, notes: list[Note], digits: int
) -> Table:
    """Lay out the percent of each group's rows that falls in each fraction.

    Groups run down, under a line of the ``expected`` percents, and fractions run across.
    """
    along, group = zip(("Expected", ""), *shares.index, strict=True)
    rules = [i for i in range(1, len(along)) if along[i] != along[i - 1]]
    stubs = [Column.of_labels("Along", along), Column.of_labels("Group", group)]
    write = Writer(whole_number("digits", digits, 0))
    values = np.vstack([expected, shares]).T
    columns = list(
        map(Column, shares.columns, (tuple(map(write.cell, column)) for column in values))
    )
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


def _readable_name_map(sheets: Iterable[Sheet]) -> dict[str, str]:
    """Return a map from the formula's names to those that a reader should see.

    It covers the sheets' columns, and the terms and variables that the notes and the facts name.
    """
    terms, names = list[Term](), dict[str, str]()
    for sheet in sheets:
        terms += sheet.terms
        for old, new in sheet.renamed or zip(sheet.terms, sheet.terms, strict=True):
            names |= {part.variable: part.shown for part in new.parts or old.parts if part.level}
            names[old.name] = new.readable
            names.setdefault(new.readable, new.readable)
    return names | dict(zip((term.name for term in terms), readable_names(terms), strict=True))


def _footer_cell(value: int | str) -> Cell:
    """Return the cell for a word or a count at the foot of a table of models."""
    return Cell(value) if isinstance(value, str) else Cell(f"{value}", (Number("", value, 0),))
