"""A column compared with a value that it never takes: in a formula, an event or new data.

Python answers False for every row, so a slip in a label would pass unseen.
"""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cce.core.options import quoted
from cce.design.columns.labels import as_labels, with_labels
from cce.design.columns.values import is_factor
from cce.exceptions import SuspectValuesWarning, warn


def equated(operands: Sequence[Any]) -> tuple[pd.Series, list[Any]] | None:
    """The column, and the one or more values that it is tested for; if that is what these are."""
    columns = [each for each in operands if isinstance(each, pd.Series)]
    if len(operands) != 2 or len(columns) != 1:
        return None
    other = operands[operands[0] is columns[0]]
    if isinstance(other, np.ndarray) and other.shape == columns[0].shape:
        return None
    values = list(other) if isinstance(other, list | tuple | set | np.ndarray) else [other]
    return (columns[0], values) if all(isinstance(x, str | Real) for x in values) else None


def check_fitted(column: pd.Series, values: list[Any]) -> list[Any] | None:
    """Refuse or warn of values that it never takes. Return a factor's labels, for ``check_new``."""
    if column.dtype.kind in "mM":  # a date may be written as text
        return None
    if not is_factor(column) and all((column == value).any() for value in values):
        return None
    name, present = column.name or "it", column.dropna()
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    known = list(column.cat.categories if is_categorical else pd.unique(present))
    seen = set(known)
    if known and (absent := [value for value in values if value not in seen]):
        shown = known if is_factor(column) else [int(x) if x % 1 == 0 else x for x in sorted(known)]
        finding = f"{name!r} is compared with {quoted(absent)}, but its values are {quoted(shown)}"
        if {isinstance(x, str) for x in known}.isdisjoint(isinstance(x, str) for x in values):
            raise ValueError(
                f"{finding}. Compare it with one of those. For the codes behind a Stata file's "
                "labels, read it with convert_categoricals=False"
            )
        warn(f"{finding}. Check the value, and its spelling.", SuspectValuesWarning)
    return list(dict.fromkeys([*known, *values])) if is_factor(column) else None


def check_new(column: pd.Series, labels: list[Any]) -> None:
    """The error that a factor gives for a level which the fit never saw."""
    name = str(column.name or "it")
    with_labels(as_labels(column.dropna(), name), labels, name)
