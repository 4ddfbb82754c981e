"""Which rows are used, and why the others are left out.

A row is left out if it is outside the subset, has a missing value or a weight of zero, or has too
few other rows in its level of a fixed effect. Every variable must lose the same rows, and a table
counts each cause.

``extras`` holds the columns of the study that are not the formula's variables. Each is kept under
its *role*, such as "weights", "cluster", "subset" or "unit".
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cce.core.arrays import Array
from cce.core.options import MIN_UNIT_ROWS, counted, quoted
from cce.design.columns.labels import as_labels
from cce.design.columns.storage import take
from cce.design.columns.values import complete, numbers

# The roles of the sets of fixed effects that the projection absorbs start with this.
ABSORBED = "fixed effect "
# These word the rows that fixed effects drop: on the default estimator, and on the projection.
_SHORT = f"in units of fewer than {MIN_UNIT_ROWS} rows", "alone in a level of a fixed effect"


@dataclass(frozen=True, eq=False)
class Selection:
    """The rows that are used, and why the other rows were left out.

    Attributes
    ----------
    keep : True for each row of the data that is used. This one mask serves every variable.
    missing : the number of rows dropped for a missing value.
    weightless : the positions of the rows dropped for a weight of zero.
    outside : the number of rows outside the subset.
    short : the number of rows dropped because their level of a fixed effect has too few.
    is_absorbed : whether the fixed effects are absorbed, which decides how many rows are too few.
    """

    keep: Array
    missing: int
    weightless: Array
    outside: int
    short: int
    is_absorbed: bool

    def describe(self) -> str:
        """Return the counts in words, such as "9,100 used, 5 dropped (5 with missing values)"."""
        causes = {
            "outside the subset": self.outside,
            "with missing values": self.missing,
            "with zero weight": len(self.weightless),
            _SHORT[self.is_absorbed]: self.short,
        }
        why = ", ".join(f"{rows:,} {cause}" for cause, rows in causes.items() if rows)
        dropped = f"{sum(causes.values()):,} dropped" + (f" ({why})" if why else "")
        return f"{self.keep.sum():,} used, {dropped}"


def select(columns: dict[str, pd.Series], extras: dict[str, pd.Series], rows: int) -> Selection:
    """Choose the rows that are in any subset, are complete, and have positive weights.

    ``columns`` are those that the formula uses, and ``rows`` is their length. With fixed effects,
    levels that are left with too few rows are dropped too.
    """
    if rows == 0:
        raise ValueError("The data has no rows.")
    weights = {f"{role}=": column for role, column in extras.items() if role.endswith("weights")}
    everything = columns | {f"{role}=": column for role, column in extras.items()}
    is_outside = np.zeros(rows, bool)
    if "subset" in extras:
        is_outside = np.asarray(extras["subset"] == 0)
    keep = complete(everything.values(), rows) & ~is_outside
    outside = int(is_outside.sum())
    missing = rows - outside - int(keep.sum())
    if not keep.any():
        worst = max(everything, key=lambda name: everything[name].isna().sum())
        raise ValueError(
            f"No rows are left after dropping missing values: {worst!r} is missing in "
            f"{everything[worst].isna().sum():,} of {rows:,}. Remove it or fill it in."
        )
    is_complete = keep.copy()
    for name, column in weights.items():
        values = numbers(take(column, keep, name), str(column.name))
        if (values < 0).any():
            raise ValueError(
                f"{name} is negative in {counted((values < 0).sum(), 'row')}. "
                "Weights must be zero or more."
            )
        if not values.any():
            raise ValueError(f"{name} is zero in all rows used. Some must be positive.")
        keep[keep] = values > 0
    weightless = np.flatnonzero(is_complete & ~keep)
    sets = [
        take(column, keep, role) for role, column in extras.items() if role.startswith(ABSORBED)
    ]
    if sets:
        keep[keep] = _without_singletons(sets)
    elif "unit" in extras:
        keep[keep] = _in_long_units(take(extras["unit"], keep, "unit"))
    short = rows - outside - missing - len(weightless) - int(keep.sum())
    return Selection(keep, missing, weightless, outside, short, bool(sets))


def eligible(extras: dict[str, pd.Series], rows: int) -> Array:
    """Return a mask of the rows that neither a subset nor a weight of zero leaves out."""
    keep = np.ones(rows, bool)
    for role in extras.keys() & {"subset", "weights", "freq_weights"}:
        keep &= np.asarray(extras[role] != 0)
    return keep & extras["subset"].notna().to_numpy() if "subset" in extras else keep


def _in_long_units(column: pd.Series) -> Array:
    """Return a mask of the rows whose unit has at least ``MIN_UNIT_ROWS`` rows."""
    unit = as_labels(column, column.name).codes
    is_long = np.bincount(unit) >= MIN_UNIT_ROWS
    if is_long.sum() < 2:
        raise ValueError(
            f"Fixed effects need two or more units of at least {MIN_UNIT_ROWS} complete rows, and "
            f"{column.name!r} has {is_long.sum()}. Drop the '|' and use cluster={column.name!r}."
        )
    return is_long[unit]


def _without_singletons(sets: list[pd.Series]) -> Array:
    """Return a mask of the rows that remain once none is alone in a level of any set of effects.

    A row that is alone in a level says nothing about the slopes. Dropping it may leave another row
    alone, so the step is repeated.
    """
    codes = np.array([as_labels(column, column.name).codes for column in sets])
    rows = np.arange(len(sets[0]))
    while not (kept := np.all([np.bincount(level)[level] > 1 for level in codes], axis=0)).all():
        codes, rows = codes[:, kept], rows[kept]
    if not len(rows):
        raise ValueError(
            "No rows are left once those alone in a level of "
            f"{quoted(column.name for column in sets)} are dropped. "
            "Fixed effects need several rows to a level: use fewer or coarser ones."
        )
    return np.bincount(rows, minlength=len(sets[0])) > 0


def condition(column: pd.Series, argument: str) -> pd.Series:
    """Return a True/False column as ones and zeros, with NaN where it is missing.

    It is an error if the column holds anything else, or is True in no row.
    """
    if odd := [
        value for value in column.dropna().unique() if isinstance(value, str) or value not in (0, 1)
    ]:
        raise ValueError(
            f"{argument} must be True or False for each row, but holds {quoted(odd, 3)}. Give a "
            f"condition, such as {argument}=data.age >= 65."
        )
    column = pd.Series(column.to_numpy(dtype=float, na_value=np.nan), column.index)
    if len(column) and not (column == 1).any():
        raise ValueError(f"{argument} is True in no row. Check its condition.")
    return column


def whole_counts(extras: dict[str, pd.Series]) -> Array | None:
    """Return the frequency weights, checked to be whole numbers, or None if there are none."""
    if "freq_weights" not in extras:
        return None
    values = np.array(extras["freq_weights"], dtype=float)
    if (values % 1 != 0).any():
        raise ValueError(
            f"freq_weights must be whole counts, but holds {quoted(values[values % 1 != 0], 3)}. "
            "For sampling weights use weights=."
        )
    return values
