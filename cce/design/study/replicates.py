"""A survey's replicate weights."""

from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cce.core.arrays import Array
from cce.core.options import choice
from cce.design.columns.frames import Frame
from cce.design.columns.storage import take
from cce.design.columns.values import numbers

# The factor on the sum of squared deviations of R replicate estimates, as in R's survey package.
_SCALES = {
    "brr": lambda count, rho: 1 / count,
    "fay": lambda count, rho: 1 / (count * (1 - rho) ** 2),
    "jk1": lambda count, rho: (count - 1) / count,
    "bootstrap": lambda count, rho: 1 / (count - 1),
    "successive": lambda count, rho: 4 / count,
}


@dataclass(frozen=True, eq=False)
class Replicates:
    """Replicate weights, for ``cce(..., weights=..., replicates=...)``.

    Parameters
    ----------
    columns : list of column names, or a frame or array with a column for each replicate
        Whole weights, on the scale of ``weights``. They may hold zeros.
    method : {"brr", "fay", "jk1", "bootstrap", "successive"}
    rho : float
        Fay's coefficient.
    scale : float, optional
        The factor on the replicate estimates' sum of squared deviations from their mean, if the
        survey's guide gives another than the method's.

    Examples
    --------
    >>> from cce import Replicates
    >>> Replicates([f"brr_{r}" for r in range(1, 33)], "fay", rho=0.5).factor(32)
    0.125
    """

    columns: Any
    method: str
    _: KW_ONLY
    rho: float = 0.0
    scale: float | None = None

    def __post_init__(self) -> None:
        choice("method", self.method, _SCALES)
        if not (isinstance(self.rho, Real) and 0 <= self.rho < 1):
            raise ValueError(f"rho must be at least 0 and below 1, such as 0.5; got {self.rho!r}.")
        if self.rho and self.method != "fay":
            raise ValueError(f"rho belongs to method='fay', not {self.method!r}.")
        if self.scale is not None and not (isinstance(self.scale, Real) and self.scale > 0):
            raise ValueError(f"scale must be a positive number; got {self.scale!r}.")
        if np.ndim(self.columns) == 0 or np.shape(self.columns)[-1] < 2:
            raise ValueError("columns must list two or more replicate weights.")

    def factor(self, count: int) -> float:
        """The scale for this many replicates."""
        return self.scale or float(_SCALES[self.method](count, self.rho))


def column_names(replicates: Any) -> list[str]:
    """Those of the data's columns that an argument ``replicates`` names."""
    if replicates is not None and not isinstance(replicates, Replicates):
        raise TypeError(
            "replicates must be cce.Replicates(columns, method), which names the method."
        )
    if replicates is None or np.ndim(replicates.columns) != 1:
        return []
    return [str(name) for name in replicates.columns]


def read_replicates(replicates: Replicates, frame: Frame, keep: Array) -> Array:
    """(replicates, rows kept)."""
    given = replicates.columns
    if names := column_names(replicates):
        columns = [frame[name] for name in names]
    else:
        table = given if isinstance(given, pd.DataFrame) else None
        parts = list(np.asarray(given).T) if table is None else [c for _, c in table.items()]
        names = [f"replicate {r + 1}" for r in range(len(parts))]
        columns = [frame.beside(part, name) for part, name in zip(parts, names, strict=True)]
    weights = np.empty((len(names), int(keep.sum())))
    for row, name, column in zip(weights, names, columns, strict=True):
        row[:] = numbers(take(column, keep, name), name)
        if row.min() < 0 or not row.any():
            raise ValueError(
                f"The replicate weight {name!r} is negative, or zero in every row used. Each must "
                "be zero or more, and positive for some of the rows."
            )
    return weights
