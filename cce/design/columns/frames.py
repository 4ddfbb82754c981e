"""Reading the user's data, in whatever kind of frame it comes, as standard columns.

The data may be a pandas or polars frame, an Arrow table, a dict of columns or a list of records. A
"standard column" is a pandas Series of one of the few types that ``storage.py`` lists.
"""

import copy
import re
import warnings
from collections.abc import Collection, Container, Mapping
from contextlib import nullcontext
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from cce.core.arrays import Array
from cce.core.options import quoted, suggestion
from cce.design.columns.storage import as_column
from cce.design.columns.values import warn_of_false_zeros, warn_of_integer_bits

# A pandas frame with at most this many entries (rows times columns) is cheap enough to copy.
_CHEAP_TO_COPY = 10**6
# A header that was read as data is looked for in this many rows.
_TITLE_ROWS = 20
# R's NA among integers, which reticulate hands over as a number.
_R_MISSING = -(2**31)


class Frame:
    """A read-only view of the user's data, which converts only the columns asked for.

    ``argument`` is the name by which errors refer to the data. ``has_labels`` says whether the data
    came as a pandas frame, whose index labels the rows.
    """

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
        return read_column(self._stored(self.names.index(name)), name)

    def _stored(self, place: int) -> Any:
        """Return the column at a position, as the user's library stores it."""
        if self._is_pandas:
            return self._data.iloc[:, place]
        return self._data[self.names[place]].to_native()

    def detached(self) -> "Frame":
        """Return a copy of the frame that is less exposed to later changes in the user's object.

        A large frame still shares its memory with that object.
        """
        duplicate = copy.copy(self)
        if self._is_pandas:
            duplicate._data = self._data.copy(deep=self._data.size <= _CHEAP_TO_COPY)
        else:
            duplicate._data = self._data.select(nw.all())
        return duplicate

    def without_columns(self) -> "Frame":
        """Return a frame with only the index, which serves to match other columns to its rows."""
        empty = copy.copy(self)
        empty._data = pd.DataFrame(index=self.index)
        empty._is_pandas = True
        empty.names = []
        return empty

    def for_function(self, function: Any, keep: Array | slice = slice(None)) -> pd.DataFrame:
        """Return the rows ``keep`` as a pandas frame that a user's function is free to change.

        Every column is there, but only those that the function's code names can raise a warning.
        """
        code = getattr(function, "__code__", None)
        columns = {}
        for place, name in enumerate(self.names):
            is_named = code is None or name in (*code.co_names, *code.co_consts)
            with nullcontext() if is_named else warnings.catch_warnings(action="ignore"):
                columns[place] = _column_for_function(self._stored(place), name).iloc[keep]
        frame = pd.DataFrame(columns, pd.RangeIndex(len(self))[keep])
        return frame.set_axis(self.index[keep]).set_axis(self._data.columns, axis=1)

    def no_column(self, name: str) -> ValueError:
        """Return the error for a column's name that the frame lacks, with those that it has."""
        lacks = f"{self._argument} has no column {name!r}."
        if name in self.index.names:
            return ValueError(f"{lacks} It is in the index: call reset_index() first.")
        listed = f" It has {quoted(self.names, 12)}." if self.names else ""
        return ValueError(lacks + (self._misread(name) or suggestion(name, self.names)) + listed)

    def _misread(self, name: str) -> str:
        """Return advice if a name is part of a header that was not split, or was read as data."""
        for header in self.names:
            for separator in re.findall(r"[;,\t|]", header)[:1]:
                parts = [part.strip(' "') for part in header.split(separator)]
                if name in parts and len(self.names) == 1:
                    return f" The header was not split: read the file with sep={separator!r}."
        if not self._is_pandas:
            return ""
        top = self._data.head(_TITLE_ROWS)
        # Under a title of one cell, pandas takes all the columns but the last for an index.
        for row, cells in enumerate(top.itertuples(name=None)):
            labels = cells[0] if isinstance(cells[0], tuple) else cells[:1]
            if any(isinstance(cell, str) and cell == name for cell in (*labels, *cells[1:])):
                header_row = row + (self._data.columns.dtype.kind != "i")
                return (
                    f" That name stands in row {row + 1}. If the header is there, read the file "
                    f"with header={header_row}."
                )
        return ""

    def beside(self, values: Any, name: str, *, among_others: bool = False) -> pd.Series:
        """Return values given apart from the frame as a standard column, in the frame's row order.

        Rows are matched by label if both have labels, and otherwise by position. With
        ``among_others``, a Series may have further rows.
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


def lists_names(given: Any, lengths: Container[int], names: Collection[str]) -> bool:
    """Return whether an argument is a list of columns' names, and not a label for each row.

    A list of text holds labels if it is as long as the rows, whose number is one of ``lengths``.
    The exception is a list whose items are all different, and all among the data's ``names``.
    """
    is_list = isinstance(given, list | tuple | pd.Index) and len(given) > 0
    if not (is_list and all(isinstance(item, str) for item in given)):
        return False
    return len(given) not in lengths or len(set(given) & set(names)) == len(given)


def several_columns(given: Any, lengths: Container[int], names: Collection[str]) -> list[Any]:
    """Return the columns that an argument gives, as a list.

    A list of names, arrays and functions is split into its items. Anything else is one column.
    ``lengths`` and ``names`` are as in ``lists_names``.
    """
    if lists_names(given, lengths, names):
        return list(dict.fromkeys(given))
    is_list = isinstance(given, list | tuple | pd.Index)
    if not is_list or all(isinstance(label, str) for label in given):
        return [given]
    are_columns = all(
        isinstance(entry, str) or callable(entry) or np.ndim(entry) == 1 for entry in given
    )
    are_rows = len(given) in lengths and isinstance(given[0], tuple)
    return list(given) if are_columns and not are_rows else [given]


def read_column(values: Any, name: str) -> pd.Series:
    """Return a user's column as a standard one, and deal with what SAS and R leave behind.

    R's integer NA becomes missing. SAS's false zeros and R's integer64 are warned of.
    """
    column = as_column(values, name)
    warn_of_false_zeros(column, name)
    warn_of_integer_bits(column, name)
    if column.dtype == float and (is_missing := column.to_numpy() == _R_MISSING).any():
        return column.mask(is_missing)
    return column


def _column_for_function(stored: Any, name: str) -> pd.Series:
    """Return the standard column, but keep those types that a user's function may rely on.

    Whole numbers stay whole. A pandas column keeps ``pd.NA``, with which every comparison is
    missing too, and keeps its own kind of dates and times.
    """
    try:
        column = read_column(stored, name)
    except (TypeError, ValueError):  # no model could use it, but it may not be wanted
        return pd.Series(list(stored), dtype=object)
    if column.dtype == float and column.notna().all() and _has_integer_type(stored):
        return column.astype(np.int64)
    if not isinstance(stored, pd.Series):
        return column
    if column.dtype.kind in "mM":
        return stored.reset_index(drop=True)
    has_na = getattr(stored.dtype, "na_value", None) is pd.NA and stored.isna().any()
    return column.convert_dtypes() if has_na else column


def _has_integer_type(stored: Any) -> bool:
    if isinstance(stored, pd.Series):
        return bool(stored.dtype.kind in "iu")
    dtype = nw.from_native(stored, series_only=True).dtype
    return str(dtype).startswith(("Int", "UInt"))  # narwhals 1.20 has no is_integer


def _as_frame(data: Any, argument: str) -> Any:
    """Return the user's data as a pandas or narwhals frame, or raise an error if it is no table."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):  # one row
        return pd.DataFrame([data.to_dict()], index=[0 if data.name is None else data.name])
    if isinstance(data, Mapping):
        one_row = all(np.ndim(values) == 0 for values in data.values())
        try:
            if one_row:
                return pd.DataFrame([dict(data)])
            return pd.DataFrame({name: _without_rounding(values) for name, values in data.items()})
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


def _without_rounding(values: Any) -> Any:
    """Return one column of a dict in a form that ``pd.DataFrame`` will take without rounding.

    pandas would turn long integers beside a missing value into doubles.
    """
    if isinstance(values, list | tuple):
        return pd.Series(values, dtype=object).to_numpy()
    is_foreign = isinstance(nw.from_native(values, series_only=True, pass_through=True), nw.Series)
    if is_foreign and not isinstance(values, pd.Series):
        return as_column(values, "").array
    return values
