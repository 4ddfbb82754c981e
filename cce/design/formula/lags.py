"""Parts of an expression that depend on the order of the rows, such as lags and running sums.

They are computed before any row is dropped, as if they had been made into columns beforehand. They
are told by what they do, not by their names: they give other values when the rows are shuffled.
"""

import ast
import copy
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from cce.design.formula import vocabulary
from cce.design.formula.expressions import free_names, written
from cce.design.formula.recipes import Rows, are_close
from cce.design.formula.scope import Bound
from cce.design.formula.variables import one_per_row


def without_lags(bound: Bound, rows: Rows) -> tuple[Bound, dict[str, pd.Series]]:
    """The expression with each such part replaced by a column, and those columns."""
    if bound.is_known:
        return bound, {}
    finder = _Finder(bound, rows)
    tree = finder.visit(copy.deepcopy(bound.tree))
    return (_part(bound, tree), finder.found) if finder.found else (bound, {})


def _part(bound: Bound, tree: ast.expr) -> Bound:
    used = dict.fromkeys(name.id for name in free_names(tree))
    columns = tuple(name for name in used if name not in bound.objects)
    return replace(bound, tree=tree, columns=columns)


class _Finder(ast.NodeTransformer):
    """Takes the largest parts that hold no factor, and no function that learns."""

    def __init__(self, bound: Bound, rows: Rows) -> None:
        self._bound, self._rows = bound, rows
        self.found: dict[str, pd.Series] = {}

    def generic_visit(self, node: ast.AST) -> ast.AST:
        if not isinstance(node, ast.expr) or (part := _part(self._bound, node)).is_known:
            return node if isinstance(node, ast.expr) else super().generic_visit(node)
        if any(vocabulary.learns(f) or vocabulary.declares(f) for f in part.functions()):
            return super().generic_visit(node)
        column = self._if_ordered(part)
        if column is None:
            return node
        name = written(node)
        self.found[name] = column
        return ast.Name(name, ast.Load())

    def _if_ordered(self, part: Bound) -> pd.Series | None:
        n = len(self._rows)
        orders = (np.arange(n), np.arange(n)[::-1], np.random.default_rng(0).permutation(n))
        try:
            with warnings.catch_warnings(action="ignore"):
                results = [self._rows.take(part.columns, o).evaluate(part)[0] for o in orders]
                column, *others = (one_per_row(result, part.text, n) for result in results)
        except ValueError:  # it is no column, or needs complete rows
            return None
        pairs = zip(orders[1:], others, strict=True)
        return None if all(_are_same(column.take(o), other) for o, other in pairs) else column


def _are_same(a: pd.Series, b: pd.Series) -> bool:
    if a.dtype == float and b.dtype == float:
        return are_close(a.to_numpy(), b.to_numpy())
    return bool(pd.Series(a.array, dtype=object).equals(pd.Series(b.array, dtype=object)))
