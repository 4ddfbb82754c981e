"""Any frame in, standard columns out."""

import copy
from collections.abc import Mapping
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from cce.core.arrays import Array
from cce.core.options import suggestion
from cce.design.columns.storage import as_column
from cce.design.columns.values import warn_of_false_zeros

_CHEAP_TO_COPY = 10**6  # cells
# R's NA among integers, which reticulate hands over as a number.
_R_MISSING = -(2**31)


class Frame:
    """A read-only view of the user's data, which converts only the columns asked for."""

    def __init__(self, data: Any, argument: str = "data") -> None:
        self._argument = argument
        self._data = _as_frame(data, argument)
        self._is_pandas = isinstance(self._data, pd.DataFrame)
        self.has_labels = isinstance(data, pd.DataFrame)
        self.is_simulated = self.has_labels and data.attrs.get("simulated") is True
        self.index = self._data.index if self._is_pandas else pd.RangeIndex(len(self._data))
        self.names = [str(name) for name in self._data.columns]

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, name: str) -> pd.Series:
        if name not in self.names:
            raise self.no_column(name)
        if self.names.count(name) > 1:
            raise ValueError(
                f"{self._argument} has {self.names.count(name)} columns named {name!r}. "
                "Rename or drop the duplicates."
            )
        stored = self._data.iloc[:, self.names.index(name)] if self._is_pandas else self._data[name]
        return read_column(stored if self._is_pandas else stored.to_native(), name)

    def detached(self) -> "Frame":
        """The same, less tied to the user's object. A large one still shares its memory."""
        result = copy.copy(self)
        if self._is_pandas:
            result._data = self._data.copy(deep=self._data.size <= _CHEAP_TO_COPY)
        else:
            result._data = self._data.select(nw.all())
        return result

    def rows(self, keep: Array) -> pd.DataFrame:
        """Some rows as a pandas frame of their own, with every column."""
        if self._is_pandas:
            return self._data[keep].copy()
        columns = {name: self._data[name].to_numpy() for name in self.names}
        return pd.DataFrame(columns)[keep].copy()

    def no_column(self, name: str) -> ValueError:
        """The error for a name that the frame lacks."""
        hint = suggestion(name, self.names)
        if name in self.index.names:
            hint = " It is in the index: call reset_index() first."
        return ValueError(f"{self._argument} has no column {name!r}.{hint}")

    def beside(self, values: Any, name: str, *, among_others: bool = False) -> pd.Series:
        """A column given apart from the frame: by label if both have labels, else by position.

        With ``among_others``, a Series may have further rows.
        """
        column = read_column(values, name)
        if len(column) != len(self) and not among_others:
            raise ValueError(
                f"{name} has length {len(column):,}, but the data has {len(self):,} rows. "
                "Give one value for each row."
            )
        is_labelled = self.has_labels and isinstance(values, pd.Series)
        if not is_labelled or values.index.equals(self.index):
            return column
        unique = values.index.is_unique and (self.index.is_unique or among_others)
        order = values.index.get_indexer(self.index) if unique else np.array([-1])
        if (order < 0).any():
            raise ValueError(
                f"The index of {name} does not match the data's. Make it a column of the data, or "
                "pass .to_numpy() to match rows by position."
            )
        return column.iloc[order].reset_index(drop=True)


def read_column(values: Any, name: str) -> pd.Series:
    """A column of the user's, as a standard one."""
    column = as_column(values, name)
    warn_of_false_zeros(column, name)
    if column.dtype == float and (is_missing := column.to_numpy() == _R_MISSING).any():
        return column.mask(is_missing)
    return column


def _as_frame(data: Any, argument: str) -> Any:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):  # one row
        return pd.DataFrame([data.to_dict()], index=[0 if data.name is None else data.name])
    if isinstance(data, Mapping):
        one_row = all(np.ndim(values) == 0 for values in data.values())
        try:
            if one_row:
                return pd.DataFrame([dict(data)])
            return pd.DataFrame({name: _untouched(values) for name, values in data.items()})
        except ValueError as error:
            raise ValueError(f"The columns of {argument} do not form a table: {error}.") from None
    records = isinstance(data, list) and all(isinstance(row, Mapping) for row in data)
    if records or (isinstance(data, np.ndarray) and data.dtype.names):
        return pd.DataFrame(data, dtype=object if records else None)
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.DataFrame):
        return frame
    cure = " Collect the lazy frame first." if isinstance(frame, nw.LazyFrame) else ""
    raise TypeError(
        f"{argument} must be a pandas or polars DataFrame, an Arrow table or a dict of columns; "
        f"got {type(data).__name__}.{cure}"
    )


def _untouched(values: Any) -> Any:
    """pandas would turn long integers beside a missing value into doubles."""
    if isinstance(values, list | tuple):
        return pd.Series(values, dtype=object).to_numpy()
    is_foreign = isinstance(nw.from_native(values, series_only=True, pass_through=True), nw.Series)
    return (
        as_column(values, "").array if is_foreign and not isinstance(values, pd.Series) else values
    )
