"""A survey's replicate weights."""

from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cce.core.arrays import Array
from cce.core.options import choice, counted, quoted
from cce.design.columns.frames import Frame
from cce.design.columns.storage import take
from cce.design.columns.values import numbers
from cce.exceptions import SuspectValuesWarning, warn

# The factor on the sum of squared deviations of R replicate estimates, as in R's survey package.
_SCALES: dict[str, Any] = {
    "brr": lambda count, rho: 1 / count,
    "fay": lambda count, rho: 1 / (count * (1 - rho) ** 2),
    "jk1": lambda count, rho: (count - 1) / count,
    "jk2": lambda count, rho: 1.0,
    "jkn": None,  # (n - 1) / n, for the n PSUs of each replicate's own stratum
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
    method : {"brr", "fay", "jk1", "jk2", "jkn", "bootstrap", "successive"}
    rho : float
        Fay's coefficient, which "fay" needs.
    scale : float, or one for each replicate, optional
        The factor on a replicate estimate's squared deviation, if the survey's guide gives another
        than the method's. "jkn" needs it.
    centre : {"replicates", "estimate"}
        Whether deviations are from the replicates' mean, or from the full sample's estimate, as in
        the guides of the ACS and MEPS and with R's ``mse = TRUE``.

    Examples
    --------
    >>> from cce import Replicates
    >>> Replicates([f"brr_{r}" for r in range(1, 33)], "fay", rho=0.5).factor(32)
    0.125
    """

    columns: Any
    method: str
    _: KW_ONLY
    rho: float | None = None
    scale: Any = None
    centre: str = "replicates"

    def __post_init__(self) -> None:
        choice("method", self.method, _SCALES)
        choice("centre", self.centre, ("replicates", "estimate"))
        if np.ndim(self.columns) == 0 or np.shape(self.columns)[-1] < 2:
            raise ValueError("columns must list two or more replicate weights.")
        self._check_rho()
        self._check_scale(np.shape(self.columns)[-1])

    def factor(self, count: int) -> Any:
        """The scale for this many replicates: a number, or one for each."""
        return _SCALES[self.method](count, self.rho) if self.scale is None else self.scale

    def _check_rho(self) -> None:
        if self.rho is None:
            if self.method == "fay" and self.scale is None:
                raise ValueError(
                    "method='fay' needs rho, such as rho=0.5. The survey's guide gives it, as "
                    "Fay's coefficient."
                )
        elif not (isinstance(self.rho, Real) and 0 <= self.rho < 1):
            raise ValueError(f"rho must be at least 0 and below 1, such as 0.5; got {self.rho!r}.")
        elif self.rho and self.method != "fay":
            raise ValueError(f"rho belongs to method='fay', not {self.method!r}.")

    def _check_scale(self, count: int) -> None:
        if self.scale is None:
            if self.method == "jkn":
                raise ValueError(
                    "method='jkn' needs scale=, with (n - 1) / n for each replicate, where n is "
                    "the number of PSUs in its stratum. The survey's guide lists them."
                )
            return
        scales = np.asarray(self.scale)
        is_valid = scales.dtype.kind in "fiu" and scales.shape in ((), (count,))
        if not (is_valid and np.isfinite(scales).all() and scales.min() >= 0 and scales.any()):
            raise ValueError(
                f"scale must be a positive number, or one for each of the {count} replicates; got "
                f"{self.scale!r}."
            )


def describe(replicates: Replicates) -> str:
    """The method and its settings, for tables."""
    parts, scale = [replicates.method], replicates.scale
    if replicates.method == "fay" and replicates.rho is not None:
        parts.append(f"rho {replicates.rho:g}")
    if scale is not None:
        parts.append("a scale for each" if np.ndim(scale) else f"scale {scale:g}")
    if replicates.centre == "estimate":
        parts.append("about the estimate")
    return ", ".join(parts)


def column_names(replicates: Any) -> list[str]:
    """Those of the data's columns that an argument ``replicates`` names."""
    if replicates is not None and not isinstance(replicates, Replicates):
        raise TypeError(
            "replicates must be cce.Replicates(columns, method), which names the method."
        )
    if replicates is None or np.ndim(replicates.columns) != 1:
        return []
    return [str(name) for name in replicates.columns]


def read_replicates(replicates: Replicates, frame: Frame, keep: Array) -> tuple[Array, list[str]]:
    """(replicates, rows kept), and their names."""
    given = replicates.columns
    if names := column_names(replicates):
        columns = [frame[name] for name in names]
    else:
        table = given if isinstance(given, pd.DataFrame) else None
        parts = list(np.asarray(given).T) if table is None else [c for _, c in table.items()]
        names = [f"replicate {r + 1}" for r in range(len(parts))]
        names = names if table is None else list(map(str, table.columns))
        columns = [frame.beside(part, name) for part, name in zip(parts, names, strict=True)]
    weights = np.empty((len(names), int(keep.sum())))
    for row, name, column in zip(weights, names, columns, strict=True):
        row[:] = numbers(take(column, keep, name), name)
    if (negative := np.count_nonzero(weights < 0, axis=1)).any():
        warn(
            f"{counted(negative.sum(), 'negative replicate weight')}, in "
            f"{quoted(np.array(names)[negative > 0], 4)}, had to be set to zero.",
            SuspectValuesWarning,
        )
        np.maximum(weights, 0, out=weights)
    return weights, names


def warn_of_multipliers(replicates: Array, names: list[str], full: Array) -> None:
    """A whole weight varies with the full one, and on average follows it. A flag does neither."""
    if np.ptp(full) == 0:
        return
    flags = [
        name
        for name, each in zip(names, replicates, strict=True)
        if each.any() and np.ptp(each[each > 0]) == 0 < np.ptp(full[each > 0])
    ]
    mean = replicates.mean(axis=0)
    logs, of_full = np.log(mean[mean > 0]), np.log(full[mean > 0])
    if flags and len(flags) < len(names) / 2:
        cure = "Each has one value, as a flag has. Take it out of the list."
    elif flags or (len(logs) > 1 and 2 * logs.var() < (logs - of_full).var()):
        flags, cure = names, "If they are flags or multipliers, multiply each by the full weights."
    else:
        return
    warn(
        f"The replicate weights {quoted(flags, 4)} do not follow the full weights, so the standard "
        f"errors are probably wrong. {cure}",
        SuspectValuesWarning,
    )
