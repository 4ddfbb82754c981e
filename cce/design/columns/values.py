"""Checking that a variable which must be numeric holds finite numbers.

Each error says how to mend the column. A "standard column" is defined in ``storage.py``.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from cce.core.arrays import Array
from cce.core.options import counted
from cce.design.columns.typed_numbers import how_to_convert
from cce.exceptions import SuspectValuesWarning, warn

# What pandas reads for a zero in a SAS transport file.
_SAS_ZERO = 16.0**-65


def is_factor(column: pd.Series) -> bool:
    """Return whether a standard column holds levels, rather than numbers or times."""
    return bool(column.dtype == object or isinstance(column.dtype, pd.CategoricalDtype))


def complete(columns: Iterable[pd.Series], rows: int) -> Array:
    """Return the (rows,) mask of the rows that have a value in every column."""
    keep = np.ones(rows, bool)
    for column in columns:
        keep &= column.notna().to_numpy()
    return keep


def numbers(column: pd.Series, name: str) -> Array:
    """Return a standard column as finite doubles, or raise an error that says how to convert it."""
    refuse_times(column, name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        raise ValueError(
            f"{name!r} is categorical, but must be numeric. Convert it with pd.to_numeric, or "
            "read Stata files with convert_categoricals=False."
        )
    if column.dtype == object and pd.api.types.infer_dtype(column) != "integer":
        raise ValueError(
            f"{name!r} holds text, but must be numeric. {how_to_convert(column.unique(), name)}"
        )
    return finite(column.to_numpy(dtype=float), name)


def finite(values: Array, name: str) -> Array:
    """Return ``values``, (n,) or (n, columns), or raise an error if any is NaN or infinite."""
    if not np.isfinite(values).all():
        rows = (~np.isfinite(values.reshape(len(values), -1))).any(axis=1).sum()
        raise ValueError(
            f"{name!r} is not finite (infinite or undefined) in {counted(rows, 'row')}. Remove or "
            "correct those rows, or change the transformation."
        )
    return values


def refuse_times(column: Any, name: str) -> None:
    """Raise an error if a column holds dates or durations.

    They have no natural unit, so the user must choose one.
    """
    kind = getattr(getattr(column, "dtype", None), "kind", "")
    if kind == "m":
        raise ValueError(
            f"{name!r} is a timedelta. Turn it into days first: "
            "data['days'] = duration / pd.Timedelta(days=1). A time with horizon= may stay one, if "
            "the horizon is a duration too."
        )
    if kind == "M":
        raise ValueError(
            f"{name!r} is a datetime. Turn it into days since a start date first: "
            f"data['days'] = (data[{name!r}] - pd.Timestamp('2020-01-01')) / pd.Timedelta(days=1)."
        )


def warn_of_false_zeros(column: pd.Series, name: str) -> None:
    """Warn if a column holds the tiny number that pandas reads for a zero in a SAS file.

    A zero that is not quite zero has a logarithm, and counts as positive.
    """
    if column.dtype == float and (rows := int((column.to_numpy() == _SAS_ZERO).sum())):
        warn(
            f"{name!r} is {_SAS_ZERO:.3g} in {counted(rows, 'row')}, which is how pd.read_sas "
            f"reads zero. Restore the zeros: data[{name!r}].mask(data[{name!r}].abs() < 1e-70, 0).",
            SuspectValuesWarning,
        )


def warn_of_integer_bits(column: pd.Series, name: str) -> None:
    """Warn if a column seems to hold the bits of R's 64-bit integers, read as doubles.

    The bits of a whole number, read as a double, are a subnormal number.
    """
    if column.dtype == float and 0 < column.iloc[:1000].abs().max() < np.finfo(float).tiny:
        warn(
            f"{name!r} holds numbers under 1e-307, which is how reticulate hands over R's "
            "integer64. Load the helper cce.R, or convert the column with as.numeric().",
            SuspectValuesWarning,
        )
