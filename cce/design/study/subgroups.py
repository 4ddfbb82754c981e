"""The arguments ``among`` and ``by``: which of the fitted rows a result is averaged over."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cce.core.arrays import Array
from cce.core.note import Fact
from cce.core.options import MAX_GROUPS, counted
from cce.design.columns.labels import as_labels, warn_of_slips
from cce.design.study.rows import condition


@dataclass(frozen=True, eq=False)
class Subgroups:
    """One or more groups of the sample's rows.

    Attributes
    ----------
    rows : for each group, (n,) True for its rows; or None for all of them.
    levels : the values of ``by``, if that was given.
    names : one for each group, such as "sex = male".
    facts : lines above a table.
    """

    rows: list[Array | None]
    levels: list[Any]
    names: list[str]
    facts: list[Fact]


def find_subgroups(read: Callable[[Any, str], pd.Series], among: Any, by: Any) -> Subgroups:
    """``read(value, argument)`` gives a column of the sample's rows."""
    picked, source, facts = None, "", []
    if among is not None:
        column = condition(read(among, "among"), "among")
        picked = np.asarray(column == 1)
        source = among if isinstance(among, str) else "the chosen rows"
        value = f"{source} ({_rows(picked.sum(), column.isna().sum())})"
        facts.append(Fact("Among", value, f"Among {value}"))
    if by is None:
        return Subgroups([picked], [], [source], facts)
    column, name = read(by, "by"), by if isinstance(by, str) else "group"
    picked = np.ones(len(column), bool) if picked is None else picked
    known = picked & column.notna().to_numpy()
    labels = as_labels(column[known], name)
    if not 2 <= (count := len(labels.categories)) <= MAX_GROUPS:
        cure = "Leave by= out." if count < 2 else "Merge levels, or cut a number with pd.qcut."
        raise ValueError(
            f"by= takes 2 to {MAX_GROUPS} groups, and {name!r} has {counted(count, 'level')} in "
            f"the rows to average over. {cure}"
        )
    warn_of_slips(column, labels.categories, name)
    group, levels = np.full(len(column), -1), list(labels.categories)
    group[known] = labels.codes
    sizes = zip(levels, np.bincount(labels.codes), strict=True)
    listed = "; ".join(f"{level}: {counted(size, 'row')}" for level, size in sizes)
    if missing := (picked & ~known).sum():
        listed += f"; {missing:,} missing, and in no group"
    names = [f"{name} = {level}" for level in levels]
    facts.append(Fact("By", f"{name} ({listed})", f"By {name} ({listed})"))
    return Subgroups([group == j for j in range(count)], levels, names, facts)


def _rows(count: int, missing: int) -> str:
    return counted(count, "row") + (f"; {missing:,} missing, and left out" if missing else "")
