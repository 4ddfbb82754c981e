"""How a table's cells are written, and the notes that explain them.

A cell holds an estimate, and in brackets its standard error (SE) or its interval. It may also have
stars for its p-value, or a dagger if its SE makes it look significant when it is not.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from cce.core.arrays import Array
from cce.core.note import Note, NoteKind
from cce.core.options import choice, confidence_level
from cce.report.numbers import (
    DAGGER,
    NOT_ESTIMABLE,
    WEAK,
    Writer,
    bracketed,
    daggered,
    marked,
    starred,
)
from cce.report.page import Cell
from cce.report.sheet import Sheet, at_horizon

# A reader takes an estimate to be significant if it is more than this many SEs from no effect.
_LOOKS_SIGNIFICANT = 1.96
# An estimate is significant if its p-value is below this.
_LEVEL = 0.05
# Below this many degrees of freedom, a dagger's note gives few rows as the reason.
_FEW_DEGREES = 60
STARS = NoteKind.defining("* p < 0.05, ** p < 0.01, *** p < 0.001.").note()

_IN_BRACKETS = NoteKind.defining("{what} in brackets.", "{what}{kind} in brackets.")
_KIND_OF_ERRORS = NoteKind.in_print("Standard errors: {kind}.")
_NOT_SIGNIFICANT = NoteKind(
    DAGGER + " Not significant at the 5% level (p = {p}), although the estimate is over 1.96 times "
    "its standard error, because {reasons}.",
    advice="brackets='ci' shows the intervals.",
)


@dataclass(frozen=True)
class Style:
    """The options of ``summary`` that say how a cell is written."""

    digits: int | None
    brackets: str
    level: float
    stars: bool = False
    tests: bool = False  # whether to test each column for the same value in every fraction
    ols: bool = True  # whether to keep the row of least squares under a flexible adjustment

    def __post_init__(self) -> None:
        choice("brackets", self.brackets, ("se", "ci", "none"))
        confidence_level(self.level)

    def writers(self, sheet: Sheet, j: int) -> list[Writer]:
        """Return the writer for each row of the sheet's column j.

        In a sheet of shares the totals are in other units, so they choose their decimals apart.
        """
        fractions = len(sheet.rows) - sheet.totals
        rows = slice(fractions if sheet.is_of_shares else 0, None)
        from_values = Writer.of(self.digits, sheet.estimate[rows, j], sheet.se[rows, j], sheet.null)
        if self.digits is None and not sheet.is_of_shares:
            from_values = sheet.column_writers[j]
        usual = sheet.writer if self.digits is None and sheet.writer else from_values
        return [usual] * fractions + [from_values if sheet.is_of_shares else usual] * sheet.totals

    def cells(self, sheet: Sheet) -> Iterator[list[Cell]]:
        """Yield the cells of each column, which read "estimate (SE)" or the like."""
        brackets = self.brackets if sheet.has_errors else "none"
        limits = sheet.values.interval(self.level) if brackets == "ci" else ()
        p = sheet.values.p_value if self.stars else None
        misleads, marks = self._misleads(sheet), sheet.values.marks
        is_capped = at_horizon(sheet.se, len(sheet.rows) - sheet.totals) & sheet.reaches_horizon
        for j in range(len(sheet.terms)):
            writers, cells = self.writers(sheet, j), []
            for i, (estimate, write) in enumerate(zip(sheet.estimate[:, j], writers, strict=True)):
                cell = write.cell(estimate, np.nan_to_num(sheet.se[i, j]), NOT_ESTIMABLE)
                if j in sheet.weak and i < len(sheet.rows) - sheet.totals:
                    cell = marked(cell, WEAK)
                elif marks[i, j] and not np.isnan(estimate):
                    cell = marked(cell, marks[i, j])
                elif is_capped[i, j] and brackets != "none":
                    cell = marked(cell, "at horizon")
                elif brackets != "none" and not np.isnan(estimate):
                    ends = [limit[i, j] for limit in limits]
                    cell = bracketed(
                        cell, write.limits(*ends) if ends else write.error(sheet.se[i, j])
                    )
                if misleads[i, j]:
                    cell = daggered(cell)
                cells.append(cell if p is None else starred(cell, p[i, j]))
            yield cells

    def key(self, sheets: Iterable[Sheet], names_the_kind: bool = True) -> list[Note]:
        """Return the notes that explain the brackets, daggers and stars in these sheets' cells.

        If ``names_the_kind``, the notes also name the kind of standard error in print.
        """
        sheets = [sheet for sheet in sheets if sheet.has_errors]
        key = self._dagger_notes(sheets)
        if sheets and self.brackets != "none":
            what = f"{100 * self.level:g}% confidence intervals"
            what = "Standard errors" if self.brackets == "se" else what
            kind = f" ({sheets[0].kind_of_error})" if names_the_kind else ""
            key.append(_IN_BRACKETS.note(what=what, kind=kind))
        elif sheets and self.stars and names_the_kind:
            key += kind_of_errors(sheets[0])
        if self.brackets == "ci":
            key += [
                note
                for sheet in sheets
                for note in sheet.values.limit_caveats((1 + self.level) / 2)
            ]
        if self.stars:
            key += [STARS, *(note for sheet in sheets for note in sheet.values.p_value_caveats())]
        return list(dict.fromkeys(key))

    def _misleads(self, sheet: Sheet) -> Array:
        """Return a mask of the cells that look significant by their standard errors, but are not.

        No cell is marked unless standard errors are shown. Nor is a quantity that cannot be
        negative, since no one tests a share against 0.
        """
        looks_significant = (np.abs(sheet.values.statistic) > _LOOKS_SIGNIFICANT) & sheet.has_null
        if self.brackets != "se" or sheet.values.bounds[0] >= 0 or not looks_significant.any():
            return np.zeros(looks_significant.shape, bool)
        return looks_significant & (sheet.values.p_value >= _LEVEL)

    def _dagger_notes(self, sheets: list[Sheet]) -> list[Note]:
        """Return the note that explains the daggers, in a list that is empty if there are none."""
        misleading = [
            (sheet.values, cells) for sheet in sheets if (cells := self._misleads(sheet)).any()
        ]
        if not misleading:
            return []
        p, df = np.hstack(
            [(values.p_value[cells], values.df[cells]) for values, cells in misleading]
        )
        reasons = []
        if (few := df[df < _FEW_DEGREES]).size:
            reasons.append(f"its t test has only {_range_in_words(few, 0)} degrees of freedom")
        if few.size < df.size:
            reasons.append("its confidence interval is not symmetric")
        return [_NOT_SIGNIFICANT.note(p=_range_in_words(p, 3), reasons=", or ".join(reasons))]


def kind_of_errors(sheet: Sheet) -> list[Note]:
    """Return the note that names the kind of standard error, in a list.

    It is shown only in a manuscript, which lacks the lines above the table.
    """
    return [_KIND_OF_ERRORS.note(kind=sheet.kind_of_error)]


def _range_in_words(values: Array, decimals: int) -> str:
    """Return the range of the values as "0.06 to 0.12", or one number if both ends read alike."""
    return " to ".join(dict.fromkeys(f"{end:.{decimals}f}" for end in (values.min(), values.max())))
