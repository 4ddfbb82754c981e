"""Any stored column in, a standard one out.

A standard column has a default index, and is one of: float64, bool, object (text), categorical,
datetime or timedelta; or integers, where doubles would run them together. So no later stage depends
on how the data was stored.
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

# From here on, doubles cannot hold every whole number.
LARGEST_EXACT = 2**53


def as_column(values: Any, name: str) -> pd.Series:
    """Any one-dimensional sequence as a standard column."""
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
    """The rows kept, with a type that no longer has to allow for missing values."""
    return column if keep.all() else _standardise(column[keep], name).rename(column.name)


def _standardise(column: pd.Series, name: str) -> pd.Series:
    """The result may share memory with the user's data: never write to it."""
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
            return pd.Series(_as_typed(column.to_numpy(dtype=stored, na_value=np.nan)), copy=False)
        # Doubles, so that int8 ages can be squared.
        doubles = column.to_numpy(dtype=float, na_value=np.nan)
        if dtype.kind == "f" or not (np.abs(doubles) >= LARGEST_EXACT).any():
            return pd.Series(doubles, copy=False)
    return _from_objects(column.astype(object).to_numpy(), name)


def is_single_precision(values: Array) -> bool:
    """Whether float32 holds all their digits, as it does if they were ever stored that way."""
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return bool(((single == values) | (_as_typed(single) == values)).all())


def _as_typed(stored: Array) -> Array:
    """Single precision as the short decimals that were typed: 0.2, and not 0.20000000298."""
    values = stored.astype(float)
    with np.errstate(all="ignore"):
        exponent = np.floor(np.log10(np.abs(values)))
        result, most = values, np.finfo(stored.dtype).precision + 1
        for digits in (most, most - 1):
            scale = 10.0 ** np.maximum(digits - 1 - exponent, 0)
            short = np.round(values * scale) / scale
            result = np.where(short.astype(stored.dtype) == stored, short, result)
    return result


def _from_objects(values: Array, name: str) -> pd.Series:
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
    if all(issubclass(each, Real | Decimal) for each in set(map(type, present))):
        doubles = column.mask(missing, np.nan).astype(float)
        is_long = (doubles.abs() >= LARGEST_EXACT).any()
        if not is_long or any(isinstance(x, float) or x != int(x) for x in present):
            return doubles
        whole = [None if gap else int(x) for x, gap in zip(column, missing, strict=True)]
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
    native = series.to_native()
    if series.dtype == nw.Enum:
        return pd.Series(pd.Categorical(series.to_list(), list(native.dtype.categories), True))
    if series.dtype == nw.Categorical:
        if hasattr(native, "chunks"):  # Arrow keeps an order of its levels; polars sorts them
            return native.to_pandas()
        return pd.Series(pd.Categorical(series.to_list(), ordered=True))
    if zone := getattr(series.dtype, "time_zone", None):  # numpy's times are in UTC
        return pd.Series(series.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(zone)
    is_wide = str(getattr(native, "dtype", "")) in ("Int128", "UInt128")
    if is_wide or (
        series.dtype in (nw.Int64, nw.UInt64) and series.null_count() and _is_long(series)
    ):
        return pd.Series(series.to_list(), dtype=object)  # numpy would hold them as doubles
    return pd.Series(series.to_numpy())


def _is_long(series: Any) -> bool:
    return any(abs(end or 0) >= LARGEST_EXACT for end in (series.min(), series.max()))
