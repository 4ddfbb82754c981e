"""Catching a column that is compared with a value which it never takes.

Python answers False for every row, so a slip such as ``sex == "Male"`` for "male" would pass
unseen. So would the rows in which "male" was typed as "Male". The comparison may be in a term or in
a survival time's event, and is checked again in new data.
"""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cce.core.options import quoted
from cce.design.columns.labels import as_labels, spelling, warn_of_slips, with_labels
from cce.design.columns.values import is_factor
from cce.exceptions import SuspectValuesWarning, warn


def equated(operands: Sequence[Any]) -> tuple[pd.Series, list[Any]] | None:
    """Split the operands of a test for equality into the column and the values it is tested for.

    Return None unless there are two operands: one Series, and one or more strings or numbers. An
    array with a value for each row counts as a second column.
    """
    columns = [operand for operand in operands if isinstance(operand, pd.Series)]
    if len(operands) != 2 or len(columns) != 1:
        return None
    other = operands[operands[0] is columns[0]]
    if isinstance(other, np.ndarray) and other.shape == columns[0].shape:
        return None
    values = list(other) if isinstance(other, list | tuple | set | np.ndarray) else [other]
    return (columns[0], values) if all(isinstance(value, str | Real) for value in values) else None


def check_fitted(column: pd.Series, values: list[Any]) -> list[Any] | None:
    """Warn if a column of the fitted rows is compared with a value that it lacks, or spells twice.

    If text is compared with numbers, raise an error instead. For a factor, return the labels that
    ``check_new`` should accept: the column's labels, and the values compared. Otherwise return
    None.
    """
    if column.dtype.kind in "mM":  # a date may be written as text
        return None
    if not is_factor(column) and all((column == value).any() for value in values):
        return None
    name = column.name or "it"
    present = column.dropna()
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    known = list(column.cat.categories if is_categorical else pd.unique(present))
    seen = set(known)
    if is_factor(column):
        _warn_of_other_spellings(present, values, name)
    if known and (absent := [value for value in values if value not in seen]):
        shown = (
            known
            if is_factor(column)
            else [int(level) if level % 1 == 0 else level for level in sorted(known)]
        )
        finding = f"{name!r} is compared with {quoted(absent)}, but its values are {quoted(shown)}"
        if {isinstance(level, str) for level in known}.isdisjoint(
            isinstance(level, str) for level in values
        ):
            raise ValueError(
                f"{finding}. Compare it with one of those. For the codes behind a Stata file's "
                "labels, read it with convert_categoricals=False"
            )
        warn(f"{finding}. Check the value, and its spelling.", SuspectValuesWarning)
    return list(dict.fromkeys([*known, *values])) if is_factor(column) else None


def _warn_of_other_spellings(column: pd.Series, values: list[Any], name: str) -> None:
    """Give a factor's warnings on its labels, for those labels that could change a comparison.

    They are the other spellings of the values compared, and the labels that may mean missing.
    """
    relevant = {"", *(spelling(value) for value in values if isinstance(value, str))}
    texts = (label for label in column.unique() if isinstance(label, str))
    labels = [text for text in texts if text == "NA" or spelling(text) in relevant]
    warn_of_slips(column, pd.Index(sorted(labels), object), name)


def check_new(column: pd.Series, labels: list[Any]) -> None:
    """Raise an error if a compared column of new data has a value that is not among ``labels``.

    The error is the one that a factor gives for a level which the fit never saw.
    """
    name = str(column.name or "it")
    with_labels(as_labels(column.dropna(), name), labels, name)
