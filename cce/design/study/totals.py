"""Catching a sheet's row of totals, which would be fitted as one more observation.

Such a row doubles the mean, and fills the top fraction. It is known by its numbers and not by its
label, which may be blank, in any language, or in a column that the study does not use. Sums are
taken over all the data's rows, since the sheet's total includes those that the study drops.
"""

from collections.abc import Container, Mapping

import numpy as np
import pandas as pd

from cce.core.arrays import LONG_ROUNDING, Array
from cce.core.options import quoted
from cce.exceptions import SuspectValuesWarning, warn

# A sum of fewer values than this, zeros aside, is too often matched by chance.
_FEWEST_PARTS = 5
# A total must be this many times the next largest value. Among values of both signs, the largest
# would otherwise often be near the sum of the rest.
_STANDS_OUT = 1.25
# A sheet that shows rounded values may have a total that is off by this share.
_ROUNDED = 0.002
# A total may have this many values beyond it, such as a mean and a count.
_MOST_BEYOND = 3
# A whole number under this is too often a sum by chance, unless it is near an end of the sheet.
_SMALL_COUNT = 100


def warn_of_totals(columns: Mapping[str, pd.Series], keep: Array, outcomes: Container[str]) -> None:
    """Warn, once, if a row that is used holds the sum of other rows in one of the columns.

    ``columns`` hold all the data's rows, and ``keep`` marks those used. Subtotals take longer to
    look for, so only the columns named in ``outcomes`` are searched for them.
    """
    for name, column in columns.items():
        if column.dtype != float:
            continue
        values = column.to_numpy()
        row = total_row(values)
        if row is not None and keep[row]:
            others = f"subset=np.arange({len(keep)}) != {row}"
            warn(
                f"Row {row + 1:,} of {len(keep):,} looks like a total: its {name!r}, "
                f"{values[row]:,.10g}, is the sum of the other rows. It is fitted as one more "
                f"observation, which can change every result. Remove it, or give {others}.",
                SuspectValuesWarning,
            )
            return
        rows = subtotal_rows(values) if name in outcomes else []
        if used := [place + 1 for place in rows if keep[place]]:
            warn(
                f"Rows {quoted(used, 5)}, counting from 1, look like subtotals: the {name!r} of "
                "each is a sum of rows above it. They are fitted as further observations, which "
                "can change every result. Remove them, or leave them out with subset=.",
                SuspectValuesWarning,
            )
            return


def total_row(values: Array) -> int | None:
    """Return the position of the value that is the sum of the others, or None."""
    sizes = np.abs(values)
    largest = np.fmax.reduce(sizes, initial=0.0)
    if not 0 < largest < np.inf or np.count_nonzero(sizes >= largest / _STANDS_OUT) > 1:
        return None
    row = int(np.argmax(sizes == largest))
    is_part = sizes > 0
    above, below = values[:row][is_part[:row]], values[row + 1 :][is_part[row + 1 :]]
    is_inside = min(row, len(values) - 1 - row) > _MOST_BEYOND
    is_small_count = largest < _SMALL_COUNT and largest % 1 == 0
    if len(above) + len(below) < _FEWEST_PARTS or (is_inside and is_small_count):
        return None
    shorter, longer = sorted((above, below), key=len)
    # Chance has more room away from the ends of the sheet, so there the sum must be exact.
    tolerance = LONG_ROUNDING if len(shorter) else _ROUNDED
    gaps = [longer.sum() + shorter.sum() - values[row]]
    if len(shorter) <= _MOST_BEYOND and len(longer) >= _FEWEST_PARTS:
        gaps.append(longer.sum() - values[row])
    return row if np.abs(gaps).min() <= tolerance * largest else None


def subtotal_rows(values: Array) -> list[int]:
    """Return the positions of the subtotals and any grand total, or [] if there are none.

    The positive values must fall into runs, from the first to the last, that each end in their sum.
    """
    places = np.flatnonzero(values > 0)
    if len(places) < 2 * _FEWEST_PARTS or not np.isfinite(parts := values[places]).all():
        return []
    before = np.append(0.0, np.cumsum(parts))  # the sum of the values before each
    # Above a grand total, every amount stands twice: in its own row, and in a subtotal.
    has_grand_total = abs(before[-2] - 2 * parts[-1]) <= LONG_ROUNDING * parts[-1]
    ends = [len(parts) - 1] if has_grand_total else []
    end = len(parts) - 1 - len(ends)
    while end > 0:
        tolerance = LONG_ROUNDING * parts[end]
        start = int(np.searchsorted(before, before[end] - parts[end] - tolerance))
        ends.append(end)
        is_sum = start < end and abs(before[end] - before[start] - parts[end]) <= tolerance
        # Rows that come in equal pairs are sums too, so the runs must be longer on the whole.
        if not is_sum or len(parts) - start < 3 * (len(ends) - _FEWEST_PARTS):
            return []
        end = start - 1
    # A pattern such as 1, 2, 3, 1, 2, 3 has the same sum in every run.
    is_varied = len(set(parts[ends[int(has_grand_total) :]])) > 1
    is_tiled = end == -1 and 3 * len(ends) <= len(parts)
    return sorted(places[ends].tolist()) if is_tiled and is_varied else []
