"""Parts of an expression that depend on the order of the rows, such as lags and running sums.

They are computed before any row is dropped, as if they had been made into columns beforehand. They
are told by what they do, not by their names: they give other values when the rows are shuffled.
"""

import ast
import copy
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from cce.core.arrays import Array
from cce.design.formula import vocabulary
from cce.design.formula.evaluation import COMPARING
from cce.design.formula.expressions import function_name, written
from cce.design.formula.recipes import Rows, are_close
from cce.design.formula.scope import Bound
from cce.exceptions import SuspectValuesWarning, warn
from cce.runtime.portable import Portable

# The methods that pandas can apply within groups, and the functions that stand for them.
_GROUPED = {
    "shift",
    "diff",
    "pct_change",
    "cumsum",
    "cumprod",
    "cummin",
    "cummax",
    "ffill",
    "bfill",
}
_AS_METHODS = {"lag()": "shift", "np.cumsum": "cumsum", "np.cumprod": "cumprod"}
# Names that no formula can hold.
_UNIT, _WITHIN = "`unit`", "`within`()"


def compares(bound: Bound) -> bool:
    """Whether it may hide a missing lag behind True or False."""
    return any(map(vocabulary.chooses, bound.functions())) or any(
        isinstance(node, ast.Compare) or getattr(node, "attr", "") in (*COMPARING, "where")
        for node in ast.walk(bound.tree)
    )


@dataclass
class Lags(ast.NodeTransformer):
    """Takes the largest such parts that hold no factor, and no function that learns.

    Attributes
    ----------
    groups : a panel's units, within which they are computed; or else clusters, to warn of.
    found : their columns.
    within : the names of those that had to be kept within the units.
    """

    rows: Rows
    groups: pd.Series | None
    is_panel: bool
    found: dict[str, pd.Series] = field(default_factory=dict)
    within: list[str] = field(default_factory=list)

    def taken_from(self, bound: Bound) -> Bound:
        """The expression with each such part replaced by a column."""
        if bound.is_known:
            return bound
        self._bound = bound
        tree = self.visit(copy.deepcopy(bound.tree))
        return bound if ast.dump(tree) == ast.dump(bound.tree) else bound.part(tree)

    def generic_visit(self, node: ast.AST) -> ast.AST:
        if not isinstance(node, ast.expr) or (part := self._bound.part(node)).is_known:
            return node if isinstance(node, ast.expr) else super().generic_visit(node)
        if any(vocabulary.learns(f) or vocabulary.declares(f) for f in part.functions()):
            return super().generic_visit(node)
        n, name = len(self.rows), written(node)
        try:
            column = self.rows.with_gaps(part)
            orders = np.arange(n)[::-1], np.random.default_rng(0).permutation(n)
            if _is_unmoved(self.rows, part, column, orders):
                return node
        except ValueError:  # it is no column, or needs complete rows
            return node
        self.found[name] = column if self.groups is None else self._in_groups(part, column, name)
        return ast.Name(name, ast.Load())

    def _in_groups(self, part: Bound, column: pd.Series, name: str) -> pd.Series:
        assert self.groups is not None
        unit, group = pd.Series(pd.factorize(self.groups)[0]), self.groups.name
        # Each keeps the order of the rows within every unit.
        orders = [
            np.argsort(x.to_numpy(), kind="stable") for x in (-unit, unit.groupby(unit).cumcount())
        ]
        if _is_unmoved(self.rows, part, column, orders):
            return column
        cure = f"Use groupby, as in I(x.groupby({group}).shift()), or make it a column of the data."
        if not self.is_panel:
            warn(f"{name!r} runs on from one {group!r} to the next. {cure}", SuspectValuesWarning)
            return column
        rows = Rows({**self.rows.columns, _UNIT: unit}, self.rows.index)
        objects = part.objects | {_WITHIN: Portable("groupby", _within)}
        grouped = replace(part, objects=objects).part(_Grouped().visit(copy.deepcopy(part.tree)))
        column = rows.with_gaps(grouped)
        if not _is_unmoved(rows, grouped, column, orders):
            raise ValueError(f"{name!r} runs on from one {group!r} to the next. {cure}")
        self.within.append(name)
        return column


class _Grouped(ast.NodeTransformer):
    """From ``x.diff(2)`` to ``_within(x, unit, "diff", 2)``."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if (method := _AS_METHODS.get(function_name(node) or ast.unparse(node.func))) and node.args:
            column, *args = node.args
        elif isinstance(node.func, ast.Attribute) and (method := node.func.attr) in _GROUPED:
            column, args = node.func.value, node.args
        else:
            return node
        unit, function = ast.Name(_UNIT, ast.Load()), ast.Name(_WITHIN, ast.Load())
        return ast.Call(function, [column, unit, ast.Constant(method), *args], node.keywords)


def _within(column: Any, unit: pd.Series, method: str, *args: Any, **options: Any) -> Any:
    if "offset" in options:  # lag's name for it
        options["periods"] = options.pop("offset")
    grouped = column.groupby(unit.to_numpy()) if isinstance(column, pd.Series) else column
    return getattr(grouped, method)(*args, **options)


def _is_unmoved(rows: Rows, part: Bound, column: pd.Series, orders: Iterable[Array]) -> bool:
    """Whether each row keeps its value when the rows come in these orders."""
    return all(
        _are_same(column.take(o), rows.take(part.columns, o).with_gaps(part)) for o in orders
    )


def _are_same(a: pd.Series, b: pd.Series) -> bool:
    if a.dtype == float and b.dtype == float:
        return are_close(a.to_numpy(), b.to_numpy())
    return bool(pd.Series(a.array, dtype=object).equals(pd.Series(b.array, dtype=object)))
