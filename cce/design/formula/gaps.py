"""Rows that are dropped for a missing value which the formula does not need."""

import ast
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from cce.core.arrays import Array
from cce.core.options import counted, quoted
from cce.design.formula import vocabulary
from cce.design.formula.expressions import free_names, written
from cce.design.formula.recipes import Rows
from cce.design.formula.scope import Bound
from cce.exceptions import SuspectValuesWarning, warn

_FILLING = {"fillna", "where", "mask", "isna", "notna", "isnull", "notnull", "isnan", "nan_to_num"}


def warn_of_needless_drops(
    bound: Sequence[Bound], columns: Mapping[str, pd.Series], index: pd.Index, wanted: Array
) -> None:
    """As with ``ifelse(smoker, packs, 0)``. ``wanted`` marks the rows that lack nothing else."""
    rows, is_whole, culprits = Rows(columns, index), wanted.copy(), list[Bound]()
    for each in bound:
        filling = [each.part(node) for node in _filling(each, each.tree)]
        inside = {node for part in filling for node in ast.walk(part.tree)}
        for name in {x.id for x in free_names(each.tree) if x not in inside} & set(each.columns):
            is_whole &= columns[name].notna().to_numpy()
        for part in filling:
            try:
                is_whole &= rows.with_gaps(part).notna().to_numpy()
            except ValueError:
                return
        culprits += filling
    for part in culprits:
        gaps = {name: is_whole & columns[name].isna().to_numpy() for name in part.columns}
        if names := [name for name, gap in gaps.items() if gap.any()]:
            count = np.any(list(gaps.values()), axis=0).sum()
            warn(
                f"{counted(count, 'row')} had to be dropped for "
                f"a missing {quoted(names)}, though {written(part.tree)!r} has a value there. To "
                f"keep them, fill it in first: data[{names[0]!r}].fillna(0), or compute a column.",
                SuspectValuesWarning,
            )


def _filling(bound: Bound, node: ast.AST) -> Iterator[ast.expr]:
    """The largest calls that can have a value where one of their columns has none."""
    if isinstance(node, ast.Call) and _fills(bound, node):
        yield node
    else:
        for child in ast.iter_child_nodes(node):
            yield from _filling(bound, child)


def _fills(bound: Bound, call: ast.Call) -> bool:
    if isinstance(call.func, ast.Name):
        held = bound.objects.get(call.func.id)
        return held is not None and vocabulary.chooses(held.get())
    return written(call.func).rpartition(".")[2] in _FILLING
