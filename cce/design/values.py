"""What a variable may hold: finite numbers, or the levels of a factor."""

import re
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from cce.arrays import Array
from cce.exceptions import SimilarLevelsWarning, warn
from cce.options import counted, quoted

# A number as people type it: "12", " 1,5", "<1", "$1,200", "12%".
_NUMBER_LIKE = re.compile(r"\s*[<>=~$]*\s*[-+]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?\s*%?\s*")
_MISSING_LIKE = re.compile(r"\s*(\.[a-z]?|-|\?|n/?a|nan|null|none|missing)?\s*", re.IGNORECASE)


def is_factor(column: pd.Series) -> bool:
    """Whether a standard column holds levels rather than numbers or times."""
    return bool(column.dtype == object or isinstance(column.dtype, pd.CategoricalDtype))


def numbers(column: pd.Series, name: str) -> Array:
    """A standard column as finite doubles, or an error that says how to get there."""
    refuse_times(column, name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        raise ValueError(
            f"{name!r} is categorical, but must be numeric. Convert it with pd.to_numeric, or "
            "read Stata files with convert_categoricals=False."
        )
    if column.dtype == object:
        raise ValueError(
            f"{name!r} holds text, but must be numeric.{_not_numbers(column.unique())} "
            f"Convert it with pd.to_numeric(data[{name!r}])."
        )
    return finite(column.to_numpy(dtype=float), name)


def finite(values: Array, name: str) -> Array:
    """``values``, (n,) or (n, columns), if none is NaN or infinite."""
    if not np.isfinite(values).all():
        rows = (~np.isfinite(values.reshape(len(values), -1))).any(axis=1).sum()
        raise ValueError(
            f"{name!r} is not finite (infinite or undefined) in {counted(rows, 'row')}. Remove or "
            "correct those rows, or change the transformation."
        )
    return values


def refuse_times(column: pd.Series, name: str) -> None:
    """Dates and durations have no natural unit, so the user must choose one."""
    if column.dtype.kind == "m":
        raise ValueError(
            f"{name!r} is a timedelta. Turn it into days first: "
            "data['days'] = duration / pd.Timedelta(days=1)."
        )
    if column.dtype.kind == "M":
        raise ValueError(
            f"{name!r} is a datetime. Turn it into days since a start date first: "
            f"data['days'] = (data[{name!r}] - pd.Timestamp('2020-01-01')) / pd.Timedelta(days=1)."
        )


def levels_of(column: pd.Series, name: str) -> pd.Categorical:
    """The column as a factor with no unused level: in its own order, or else sorted."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        factor = column.array.remove_unused_categories()
        codes, levels = factor.codes, list(factor.categories)
    else:
        codes, uniques = pd.factorize(column)
        levels = list(uniques)
        try:
            order = sorted(range(len(levels)), key=levels.__getitem__)
        except TypeError:  # text beside numbers
            order = sorted(range(len(levels)), key=lambda i: str(levels[i]))
        codes, levels = np.append(np.argsort(order), -1)[codes], [levels[i] for i in order]
    if (codes < 0).any():
        raise ValueError(
            f"{name!r} is undefined in {counted((codes < 0).sum(), 'row')}. Give every row a "
            "level, or remove those rows."
        )
    # A code reads the same whether it was stored as 2 or as 2.0.
    levels = [int(x) if isinstance(x, float | np.floating) and x % 1 == 0 else x for x in levels]
    return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object, tupleize_cols=False))


def refuse_numbers_as_text(factor: pd.Categorical, name: str) -> None:
    """Numbers that were read as text must never turn into dummies unasked."""
    levels = [str(level) for level in factor.categories]
    rows = np.bincount(factor.codes, minlength=len(levels))
    numeric = np.array([bool(_NUMBER_LIKE.fullmatch(level)) for level in levels])
    words = ~numeric & [not _MISSING_LIKE.fullmatch(level) for level in levels]
    if numeric.any() and (rows[numeric].sum() >= rows[words].sum() or numeric.mean() > 0.8):
        raise ValueError(
            f"{name!r} holds numbers as text.{_not_numbers(factor.categories)} Convert it with "
            f"pd.to_numeric(data[{name!r}]), or write C({name}) to use it as a factor."
        )


def warn_of_similar_levels(levels: list[Any], name: str) -> None:
    """Warn of levels that are probably one level typed in two ways, or a missing value."""
    spellings = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            spellings["".join(level.split()).casefold()].append(level)
    for key, alike in spellings.items():
        if not key:
            warn(
                f"{name!r} has the blank level {quoted(alike)}, which is fitted like any other. "
                "If it means missing, replace it with None.",
                SimilarLevelsWarning,
            )
        elif len(alike) > 1:
            warn(
                f"The levels {quoted(alike)} of {name!r} differ only in case or spaces, and are "
                "fitted as different. To merge them, use .str.strip().str.lower().",
                SimilarLevelsWarning,
            )


def _not_numbers(distinct: Any) -> str:
    values = pd.Series(list(distinct), dtype=object)
    bad = values[pd.to_numeric(values.astype(str).str.strip(), errors="coerce").isna()]
    return f" These values are not numbers: {quoted(bad)}." if len(bad) else ""
