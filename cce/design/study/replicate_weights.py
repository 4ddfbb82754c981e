"""Reading a survey's replicate weights, and checking that they are what they seem."""

import numpy as np
import pandas as pd

from cce.core.arrays import Array
from cce.core.options import counted, quoted
from cce.design.columns.frames import Frame
from cce.design.columns.storage import take
from cce.design.columns.values import numbers
from cce.design.study.replicates import Replicates, column_names
from cce.exceptions import SuspectValuesWarning, warn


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
