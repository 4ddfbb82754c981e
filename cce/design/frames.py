"""Any frame in, plain pandas columns out.

Every column leaves here with a default index and as one of: float64, bool, object (text),
categorical, datetime or timedelta. So no later stage depends on how the data was stored.
"""

from collections.abc import Mapping
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from pandas.api import types

from cce.options import suggestion

_NUMBER_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}


class Frame:
    """A read-only view of the user's data, which converts only the columns asked for."""

    def __init__(self, data: Any, argument: str = "data") -> None:
        self._argument = argument
        self._data = _as_frame(data, argument)
        self._is_pandas = isinstance(self._data, pd.DataFrame)
        self.has_labels = isinstance(data, pd.DataFrame)
        self.is_simulated = self.has_labels and data.attrs.get("simulated") is True
        self.index = self._data.index if self._is_pandas else pd.RangeIndex(len(self._data))
        self.names: list[str] = [name for name in self._data.columns if isinstance(name, str)]

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, name: str) -> pd.Series:
        if name not in self.names:
            hint = suggestion(name, self.names)
            if name in self.index.names:
                hint = " It is in the index: call reset_index() first."
            raise ValueError(f"{self._argument} has no column {name!r}.{hint}")
        if self.names.count(name) > 1:
            raise ValueError(
                f"{self._argument} has {self.names.count(name)} columns named {name!r}. "
                "Rename or drop the duplicates."
            )
        column = self._data[name]
        return standardise(column if self._is_pandas else _from_narwhals(column), name)

    def beside(self, values: Any, name: str) -> pd.Series:
        """A column given apart from the frame: by label if both have labels, else by position."""
        column = as_column(values, name)
        if len(column) != len(self):
            raise ValueError(
                f"{name} has length {len(column):,}, but the data has {len(self):,} rows. "
                "Give one value for each row."
            )
        if (
            self.has_labels
            and isinstance(values, pd.Series)
            and not values.index.equals(self.index)
        ):
            unique = values.index.is_unique and self.index.is_unique
            order = values.index.get_indexer(self.index) if unique else np.array([-1])
            if (order < 0).any():
                raise ValueError(
                    f"The index of {name} does not match the data's. Make it a column of the "
                    "data, or pass .to_numpy() to match rows by position."
                )
            column = column.iloc[order].reset_index(drop=True)
        return column


def as_column(values: Any, name: str) -> pd.Series:
    """Any one-dimensional sequence as a standard column."""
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
            values = pd.Series(values)
    return standardise(values, name)


def standardise(column: pd.Series, name: str) -> pd.Series:
    """Convert to one of the standard types. The result may share memory: never write to it."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return pd.Series(column.array)
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        return pd.Series(column.array.__arrow_array__().to_pandas().array)
    if types.is_complex_dtype(dtype):
        raise ValueError(f"{name!r} holds complex numbers. Use real ones.")
    if types.is_bool_dtype(dtype) and not column.isna().any():
        return pd.Series(column.to_numpy(dtype=bool))
    if types.is_integer_dtype(dtype) and _has_long_integers(column):
        # Identifiers, which doubles would run together.
        return pd.Series(
            column.dropna().to_numpy() if not column.hasnans else column.astype(object).to_numpy()
        )
    if types.is_numeric_dtype(dtype) and not types.is_bool_dtype(dtype):
        # Doubles, so that int8 ages can be squared.
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), copy=False)
    if dtype.kind in "mM":
        return pd.Series(column.array)
    return _from_objects(column.to_numpy(dtype=object), name)


def take(column: pd.Series, keep: Any, name: str) -> pd.Series:
    """The rows kept, with a type that no longer has to allow for missing values."""
    return column if keep.all() else standardise(column[keep], name)


def _has_long_integers(column: pd.Series) -> bool:
    return bool((np.abs(column.to_numpy(dtype=float, na_value=np.nan)) >= 2**53).any())


def _from_objects(values: Any, name: str) -> pd.Series:
    column = pd.Series(values, dtype=object)
    kind = types.infer_dtype(values, skipna=True)
    if kind == "string":
        return column
    missing = column.isna()
    kind = types.infer_dtype(values[~missing.to_numpy()])
    if kind in _NUMBER_OBJECTS:
        numbers = column.mask(missing, np.nan).astype(float)
        if kind == "integer" and (numbers.abs() >= 2**53).any():
            return column if missing.any() else column.infer_objects()
        return numbers
    if kind == "boolean" and not missing.any():
        return column.astype(bool)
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


def _as_frame(data: Any, argument: str) -> Any:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):  # one row
        return pd.DataFrame([data.to_dict()], index=[0 if data.name is None else data.name])
    if isinstance(data, Mapping):
        one_row = all(np.ndim(values) == 0 for values in data.values())
        try:
            return pd.DataFrame([dict(data)] if one_row else dict(data))
        except ValueError as error:
            raise ValueError(f"The columns of {argument} do not form a table: {error}.") from None
    records = isinstance(data, list) and all(isinstance(row, Mapping) for row in data)
    if records or (isinstance(data, np.ndarray) and data.dtype.names):
        return pd.DataFrame(data)
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.DataFrame):
        return frame
    cure = " Collect the lazy frame first." if isinstance(frame, nw.LazyFrame) else ""
    raise TypeError(
        f"{argument} must be a pandas or polars DataFrame, an Arrow table or a dict of columns; "
        f"got {type(data).__name__}.{cure}"
    )


def _from_narwhals(series: Any) -> pd.Series:
    native = series.to_native()
    if series.dtype == nw.Enum:
        return pd.Series(pd.Categorical(series.to_list(), list(native.dtype.categories)))
    if series.dtype == nw.Categorical:
        if hasattr(native, "chunks"):  # Arrow keeps the order of its levels; polars has none
            return native.to_pandas()
        return pd.Series(pd.Categorical(series.to_list()))
    return pd.Series(series.to_numpy())
