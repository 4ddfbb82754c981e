"""Converting a column to a standard form, so that no later stage depends on how it was stored.

A "standard column" is a pandas Series with a default index. Its type is float64, bool, object
(text), categorical, datetime or timedelta. Integers are kept only where they are so long that
doubles would run different ones together.
"""

import sys
from decimal import Decimal
from numbers import Real
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from pandas.api import types
from pandas.io.stata import StataMissingValue

from cce.core.arrays import Array

# Beyond this size, doubles cannot hold every whole number.
LARGEST_EXACT = 2**53
# The name given to a categorical's levels if they compare as text, in an order that nobody chose.
ALPHABETICAL = "alphabetical order"


def as_column(values: Any, name: str) -> pd.Series:
    """Return any one-dimensional sequence as a standard column. ``name`` is for errors."""
    if hasattr(values, "__arrow_c_array__") and hasattr(values, "null_count"):
        values = sys.modules["pyarrow"].chunked_array([values])  # narwhals takes no bare array
    if not isinstance(values, pd.Series):
        series = nw.from_native(values, series_only=True, pass_through=True)
        if isinstance(series, nw.Series):
            values = _from_narwhals(series)
        elif np.ndim(values) != 1:
            raise ValueError(
                f"{name} must be one-dimensional, with one value for each row; got "
                f"{type(values).__name__} of shape {np.shape(values)}."
            )
        elif isinstance(values, np.ndarray) and values.dtype.kind in "fiu":
            values = pd.Series(values.astype(values.dtype.newbyteorder("="), copy=False))
        else:
            values = pd.Series(values, dtype=object if isinstance(values, list | tuple) else None)
    return _standardise(values, name)


def take(column: pd.Series, keep: Array, name: str) -> pd.Series:
    """Return the rows of a standard column where the boolean ``keep`` is True.

    The type is chosen afresh, since it may no longer have to allow for missing values.
    """
    return column if keep.all() else _standardise(column[keep], name).rename(column.name)


def _standardise(column: pd.Series, name: str) -> pd.Series:
    """Return a pandas Series as a standard column.

    The result may share memory with the user's data: never write to it.
    """
    dtype = column.dtype
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        return _standardise(column.array.__arrow_array__().to_pandas(), name)
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind in "mM":
        return column.array.__arrow_array__().to_pandas(date_as_object=False)
    if isinstance(dtype, pd.CategoricalDtype):
        levels = dtype.categories
        if levels.dtype == np.float32 or levels.inferred_type in ("bytes", "decimal", "date"):
            column = column.cat.rename_categories(_standardise(pd.Series(levels), name).array)
        return pd.Series(column.array)
    if types.is_complex_dtype(dtype):
        raise ValueError(f"{name!r} holds complex numbers. Use real ones.")
    if types.is_bool_dtype(dtype) and not column.isna().any():
        return pd.Series(column.to_numpy(dtype=bool))
    if dtype.kind in "mM":
        return pd.Series(column.array)
    if dtype.kind in "fiu":
        stored = getattr(dtype, "numpy_dtype", dtype)
        if dtype.kind == "f" and getattr(stored, "itemsize", 8) < 8:
            return pd.Series(
                _as_short_decimals(column.to_numpy(dtype=stored, na_value=np.nan)), copy=False
            )
        # Integers become doubles, so that int8 ages can be squared without overflow.
        doubles = column.to_numpy(dtype=float, na_value=np.nan)
        if dtype.kind == "f" or not (np.abs(doubles) >= LARGEST_EXACT).any():
            return pd.Series(doubles, copy=False)
    return _from_objects(column.astype(object).to_numpy(), name)


def is_single_precision(values: Array) -> bool:
    """Return whether float32 holds all the digits of the values, as if they were once stored so."""
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return bool(((single == values) | (_as_short_decimals(single) == values)).all())


def _as_short_decimals(stored: Array) -> Array:
    """Return low-precision numbers as doubles that hold the short decimals which were typed.

    For example, the float32 nearest to 0.2 becomes 0.2, and not 0.20000000298.
    """
    values = stored.astype(float)
    with np.errstate(all="ignore"):
        exponent = np.floor(np.log10(np.abs(values)))
        decimals = values
        max_digits = np.finfo(stored.dtype).precision + 1
        for digits in (max_digits, max_digits - 1):
            scale = 10.0 ** np.maximum(digits - 1 - exponent, 0)
            short = np.round(values * scale) / scale
            decimals = np.where(short.astype(stored.dtype) == stored, short, decimals)
    return decimals


def _from_objects(values: Array, name: str) -> pd.Series:
    """Return an array of Python objects as a standard column, of the type that suits them."""
    column = pd.Series(values, dtype=object)
    if types.infer_dtype(values, skipna=True) == "string":
        return column
    if StataMissingValue in set(map(type, values)):
        column = column.mask([isinstance(value, StataMissingValue) for value in values], None)
    missing = column.isna()
    present = column[~missing].to_numpy()
    kind = types.infer_dtype(present)
    if kind == "boolean":
        return column if missing.any() else column.astype(bool)
    if all(issubclass(value_type, Real | Decimal) for value_type in set(map(type, present))):
        doubles = column.mask(missing, np.nan).astype(float)
        is_long = (doubles.abs() >= LARGEST_EXACT).any()
        if not is_long or any(
            isinstance(number, float) or number != int(number) for number in present
        ):
            return doubles
        whole = [
            None if is_missing else int(number)
            for number, is_missing in zip(column, missing, strict=True)
        ]
        return pd.Series(whole, dtype=object if missing.any() else None)
    if kind in ("date", "datetime", "datetime64"):
        return pd.to_datetime(column)
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(column)
    if kind == "bytes":
        try:
            return column.str.decode("utf-8").astype(object)
        except UnicodeDecodeError:
            raise ValueError(
                f"{name!r} holds bytes that are not UTF-8 text. Give the file's encoding when you "
                "read it, as in pd.read_sas(path, encoding='latin-1')."
            ) from None
    return column


def _from_narwhals(series: Any) -> pd.Series:
    """Convert a polars or Arrow column to pandas, keeping levels, time zones and long integers."""
    native = series.to_native()
    if series.dtype == nw.Enum:
        return pd.Series(pd.Categorical(series.to_list(), list(native.dtype.categories), True))
    if series.dtype == nw.Categorical:
        if hasattr(native, "chunks"):  # Arrow keeps an order of its levels; polars sorts them
            return native.to_pandas()
        factor = pd.Categorical(series.to_list(), ordered=True)
        return pd.Series(factor.rename_categories(factor.categories.rename(ALPHABETICAL)))
    if zone := getattr(series.dtype, "time_zone", None):  # numpy's times are in UTC
        return pd.Series(series.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(zone)
    is_wide = str(getattr(native, "dtype", "")) in ("Int128", "UInt128")
    if is_wide or (
        series.dtype in (nw.Int64, nw.UInt64) and series.null_count() and _has_long_integers(series)
    ):
        return pd.Series(series.to_list(), dtype=object)  # numpy would hold them as doubles
    return pd.Series(series.to_numpy())


def _has_long_integers(series: Any) -> bool:
    """Return whether a narwhals column has an integer that a double might not hold exactly."""
    return any(abs(end or 0) >= LARGEST_EXACT for end in (series.min(), series.max()))
