"""The writing of numbers as text, and as the cells of a table.

The numbers of a column share their decimals, which are chosen from its estimates and standard
errors (SEs) unless the user gives ``digits``.
"""

import math
import sys
from dataclasses import dataclass, replace

import numpy as np

from cce.core.arrays import LARGEST_WHOLE, LONG_ROUNDING, Array
from cce.core.options import whole_number
from cce.report.page import Cell, Number

MISSING, NOT_ESTIMABLE, WEAK = "n/a", "not estimable", "weak"
DAGGER = "\N{DAGGER}"
# Past this many decimals a column is written in scientific notation.
_MOST_DECIMALS = 7
# A value that matters gets up to this many more decimals than its column, rather than show as zero.
_MORE_DECIMALS = 3

# Two columns are of like precision if their typical standard errors are within this factor.
_LIKE_PRECISION = 3.0

# A smaller p-value is shown as below this.
LEAST_P = 0.001


@dataclass(frozen=True)
class Writer:
    """The format in which the numbers of one column are written.

    If ``decimals`` is None, all are in scientific notation. Unless ``is_fixed``, a small value may
    get more decimals than the rest, so that it does not show as zero.
    """

    decimals: int | None
    is_fixed: bool = True

    @classmethod
    def of(cls, digits: int | None, estimates: Array, errors: Array, null: float = 0.0) -> "Writer":
        """Return the writer with the user's ``digits``, or else as many as these values need.

        ``null`` is the value that stands for no effect. Scientific notation would show every ratio
        that lies very near 1 as 1.00e+00, so those get all their decimals.
        """
        if digits is not None:
            return cls(whole_number("digits", digits, 0))
        decimals = _choose_decimals(estimates, errors)
        is_near_null = null != 0 and not (np.abs(estimates - null) > null / 2).any()
        most = sys.float_info.dig if is_near_null else _MOST_DECIMALS
        is_extreme = decimals > most or (np.abs(estimates) >= LARGEST_WHOLE).any()
        return cls(None if is_extreme else decimals, False)

    def text(self, value: float, noise: float = math.inf) -> str:
        """Return a number as text, which is never "-0.00".

        A value larger in size than ``noise`` gets up to three more decimals if it would otherwise
        show as zero, unless the decimals are fixed.
        """
        if math.isnan(value):
            return MISSING
        if self.decimals is None:
            return f"{value:.2e}" if value else "0"
        more = 0 if self.is_fixed or abs(value) <= noise else _MORE_DECIMALS
        texts = [f"{value:.{self.decimals + extra}f}" for extra in range(more + 1)]
        return next((text for text in texts if float(text) != 0), texts[0].lstrip("-"))

    def cell(self, value: float, noise: float = 0.0, missing: str = MISSING) -> Cell:
        """Return a cell that holds one number, or the text ``missing`` if the number is NaN."""
        text = missing if math.isnan(value) else self.text(value, noise)
        return Cell(text, (Number("", float(value), self.decimals),))

    def error(self, se: float) -> Cell:
        """Return the cell of a standard error. One that would round to zero reads as "<0.01"."""
        cell = self.cell(se, math.inf)
        if se > 0 and float(cell.text) == 0 and self.decimals is not None:
            return Cell(f"<{self.text(10.0**-self.decimals)}", cell.numbers)
        return cell

    def limits(self, low: float, high: float) -> Cell:
        """Return the cell of an interval, such as "0.6, 1.8".

        A limit keeps a digit where rounding would otherwise hide that zero is left out.
        """
        noise = math.inf if low <= 0 <= high else 0.0
        text = MISSING if math.isnan(low) else f"{self.text(low, noise)}, {self.text(high, noise)}"
        ends = (("lower limit", low), ("upper limit", high))
        return Cell(text, tuple(Number(role, float(limit), self.decimals) for role, limit in ends))


def writers_of_columns(estimates: Array, errors: Array, null: float) -> list[Writer]:
    """Return a writer for each column of a table, with the same decimals where precision is alike.

    A column of small estimates does without a third digit that a column of like precision lacks.
    It still shows two digits of its typical standard error.
    """
    writers = [Writer.of(None, *column, null) for column in zip(estimates.T, errors.T, strict=True)]
    known = [column[column > 0] for column in errors.T]
    typical = np.array([np.median(column) if len(column) else np.nan for column in known])
    decimals = np.array(
        [np.inf if writer.decimals is None else writer.decimals for writer in writers]
    )
    for j in np.flatnonzero(np.isfinite(typical + decimals)):
        is_alike = np.abs(np.log(typical / typical[j])) < np.log(_LIKE_PRECISION)
        shared = max(int(decimals[is_alike].min()), _choose_decimals(np.empty(0), known[j]))
        writers[j] = replace(writers[j], decimals=shared)
    return writers


def bracketed(estimate: Cell, extra: Cell, role: str = "SE") -> Cell:
    """Return the estimate with ``extra`` in brackets after it, such as "1.2 (0.3)".

    A number of ``extra`` that has no role yet is given ``role``.
    """
    numbers = (number._replace(role=number.role or role) for number in extra.numbers)
    return Cell(f"{estimate.text} ({extra.text})", (*estimate.numbers, *numbers))


def marked(estimate: Cell, mark: str) -> Cell:
    """Return the estimate with a word in brackets after it, such as "1.2 (weak)"."""
    return Cell(f"{estimate.text} ({mark})", estimate.numbers, mark)


def daggered(cell: Cell) -> Cell:
    """Add a dagger, for an estimate that looks significant by its standard error but is not."""
    return Cell(cell.text + DAGGER, cell.numbers, "not significant")


def p_value(value: float) -> Cell:
    """Return the cell of a p-value: three decimals, or "<0.001"."""
    cell = Writer(3).cell(value)
    return Cell(f"<{LEAST_P}", cell.numbers) if value < LEAST_P else cell


def starred(cell: Cell, p: float, role: str = "p") -> Cell:
    """Add the significance stars for the p-value ``p`` to a cell. A missing p-value earns none."""
    stars = "*" * sum(p < limit for limit in (0.05, 0.01, 0.001))
    return Cell(cell.text + stars, (*cell.numbers, Number(role, float(p), 3)), cell.mark)


def _choose_decimals(estimates: Array, errors: Array) -> int:
    """Return enough decimals for three digits of a typical estimate, and two of a typical SE."""
    needs = []
    for values, digits in ((estimates, 3), (errors, 2)):
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
        if len(sizes):
            needs.append(digits - 1 - math.floor(math.log10(np.median(sizes)) + LONG_ROUNDING))
            # The smallest standard error should show a digit too, at a cost of at most one decimal.
            if digits == 2:
                needs.append(min(-math.floor(math.log10(sizes.min())), needs[-1] + 1))
    return max([*needs, 0]) if needs else 2
