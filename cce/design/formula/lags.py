"""Parts of an expression that depend on the order of the rows, such as lags and running sums.

They are computed before any row is dropped, as if they had been made into columns beforehand. They
are told by what they do, not by their names: they give other values when the rows are shuffled.
A ``lag`` that names its time or its unit is taken out too, though it does not.
"""

import ast
import copy
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from cce.core.arrays import Array
from cce.design.columns.labels import crossed
from cce.design.formula import vocabulary
from cce.design.formula.evaluation import COMPARING
from cce.design.formula.expressions import function_name, written
from cce.design.formula.periods import is_named_as_time, is_time, lag, lead, steps_between_rows
from cce.design.formula.recipes import Rows, are_close
from cce.design.formula.scope import Bound
from cce.exceptions import SuspectValuesWarning, warn
from cce.runtime.portable import Portable
from cce.samples.within import lies_within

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
_OF_ONE_PERIOD = re.compile(r"\b(lag|lead|shift|diff|pct_change)\(")
_LOOKS_BACK = re.compile(rf"\b(lag|lead|rolling|expanding|{'|'.join(_GROUPED)})\(")
# Names that no formula can hold.
_UNIT, _WITHIN = "`unit`", "`within`()"


def compares(bound: Bound) -> bool:
    """Whether it may hide a missing lag behind True or False."""
    return any(map(vocabulary.chooses, bound.functions())) or any(
        isinstance(node, ast.Compare) or getattr(node, "attr", "") in (*COMPARING, "where")
        for node in ast.walk(bound.tree)
    )


def looks_back(bound: Bound) -> bool:
    """Whether it calls one of the usual functions of earlier rows."""
    return bool(_LOOKS_BACK.search(written(bound.tree)))


def unit_like(factors: list[pd.Series]) -> pd.Series | None:
    """The factor with most levels, of those that may well label a panel's units."""

    def is_one(factor: pd.Series) -> bool:
        codes, levels = pd.factorize(factor)
        is_in_runs = np.count_nonzero(np.diff(codes)) < len(levels)
        return len(levels) >= (3 if is_in_runs else 5) and not is_named_as_time(str(factor.name))

    return max(filter(is_one, factors), key=pd.Series.nunique, default=None)


def unit_among(sets: list[list[pd.Series]]) -> pd.Series | None:
    """Of the sets of fixed effects, less their times: the first that no other divides."""
    each = [[x for x in columns if not is_time(x.name, x)] for columns in sets]
    units = [crossed(x, "^").rename("^".join(y.name for y in x)) for x in each if x]
    codes = [pd.factorize(unit)[0] + 1 for unit in units]
    for unit, own in zip(units, codes, strict=True):
        if not any(x.max() > own.max() and lies_within(x, own) for x in codes):
            return unit
    return None


@dataclass
class Lags(ast.NodeTransformer):
    """Takes the largest such parts that hold no factor, and no function that learns.

    Attributes
    ----------
    groups : a panel's units, within which they are computed; or else clusters, to warn of.
    factors : those among the terms. With no ``groups``, one of them may hold the units.
    found : their columns.
    sources : for each, the columns that it is made from.
    within : a phrase for each that was kept within units.
    by_row : for each that goes by the order of the rows, the units that it was meant for.
    """

    rows: Rows
    groups: pd.Series | None
    is_panel: bool
    factors: list[pd.Series]
    columns: dict[str, pd.Series] = field(default_factory=dict)
    sources: dict[str, tuple[str, ...]] = field(default_factory=dict)
    by_row: dict[str, pd.Series | None] = field(default_factory=dict)
    within: list[str] = field(default_factory=list)

    def taken_from(self, bound: Bound) -> Bound:
        """The expression with each such part replaced by a column."""
        if bound.is_known:
            return bound
        self._bound = bound
        tree = self.visit(_Timed(bound, self._timed).visit(copy.deepcopy(bound.tree)))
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
        groups = self.groups
        if groups is None and self.is_panel and "groupby" not in name:
            raise ValueError(
                f"{name!r} needs a unit, and the fixed effects are all of times. Name it, as in "
                "lag(x, time=year, unit=id)."
            )
        if groups is None and "groupby" not in name:
            groups = unit_like(self.factors)
        self.by_row[name] = groups
        return self._kept(name, part, column if groups is None else self._in(groups, part, column))

    def warn_of_disorder(self, times: Mapping[str, pd.Series]) -> None:
        """If some of these columns look like the time, and the rows follow none of them."""
        for name, groups in self.by_row.items():
            unit = np.zeros(len(self.rows), int) if groups is None else pd.factorize(groups)[0]
            each = ((key, steps_between_rows(time, unit)) for key, time in times.items())
            steps = {key: x for key, x in each if x is not None and key not in self.sources[name]}
            longest = 1 if _OF_ONE_PERIOD.search(name) else np.inf
            if steps and not any(((x > 0) & (x <= longest)).all() for x in steps.values()):
                time, own = next(iter(steps.items()))
                fault = "they are out of order" if (own < 0).any() else "some periods are absent"
                warn(
                    f"{name!r} goes by the order of the rows, but {time!r} shows that {fault}. "
                    f"Name the time, as in lag(x, time={time}).",
                    SuspectValuesWarning,
                )

    def _kept(self, name: str, part: Bound, column: pd.Series) -> ast.Name:
        self.columns[name], self.sources[name] = column, part.columns
        self.rows = Rows({**self.rows.columns, name: column}, self.rows.index)
        return ast.Name(name, ast.Load())

    def _timed(self, node: ast.Call) -> ast.Name:
        """With no unit named, it takes the panel's; or else the first that tells times apart."""
        name, given = written(node), {each.arg: each.value for each in node.keywords}
        part, rows, unit = self._bound.part(node), self.rows, self.groups if self.is_panel else None
        if "unit" in given:
            return self._kept(name, part, rows.with_gaps(part))
        if unit is None and not isinstance(given["time"], ast.Constant):
            time = rows.with_gaps(part.part(given["time"]))
            others = [x for x in (self.groups, *self.factors) if x is not None]
            fitting = (
                x for x in others if not pd.concat([x, time], axis=1).dropna().duplicated().any()
            )
            unit = next(fitting, None) if time.dropna().duplicated().any() else None
        if unit is None:
            return self._kept(name, part, rows.with_gaps(part))
        self.within.append(f"{name} (in each {unit.name})")
        rows = Rows({**rows.columns, _UNIT: unit}, rows.index)
        return self._kept(name, part, rows.with_gaps(part.part(_with_unit(node))))

    def _in(self, groups: pd.Series, part: Bound, column: pd.Series) -> pd.Series:
        unit, group, name = pd.Series(pd.factorize(groups)[0]), groups.name, written(part.tree)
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
        grouped = replace(part, objects=objects).part(
            _Grouped(part).visit(copy.deepcopy(part.tree))
        )
        column = rows.with_gaps(grouped)
        if not _is_unmoved(rows, grouped, column, orders):
            raise ValueError(f"{name!r} runs on from one {group!r} to the next. {cure}")
        self.within.append(f"{name} (in the order of the rows)")
        return column


@dataclass
class _Timed(ast.NodeTransformer):
    """Replaces each lag that names its time or its unit."""

    bound: Bound
    take: Callable[[ast.Call], ast.Name]

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        is_named = any(each.arg in ("time", "unit") for each in node.keywords)
        return self.take(node) if is_named and _is_our_lag(node, self.bound) else node


def _is_our_lag(node: ast.Call, bound: Bound) -> bool:
    held = bound.objects.get(function_name(node) or "")
    return held is not None and held.get() in (lag, lead)


def _with_unit(node: ast.Call) -> ast.Call:
    unit = ast.keyword("unit", ast.Name(_UNIT, ast.Load()))
    return ast.Call(node.func, node.args, [*node.keywords, unit])


@dataclass
class _Grouped(ast.NodeTransformer):
    """From ``x.diff(2)`` to ``_within(x, unit, "diff", 2)``."""

    bound: Bound

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if _is_our_lag(node, self.bound):
            return _with_unit(node)
        if (method := _AS_METHODS.get(function_name(node) or ast.unparse(node.func))) and node.args:
            column, *args = node.args
        elif isinstance(node.func, ast.Attribute) and (method := node.func.attr) in _GROUPED:
            column, args = node.func.value, node.args
        else:
            return node
        unit, function = ast.Name(_UNIT, ast.Load()), ast.Name(_WITHIN, ast.Load())
        return ast.Call(function, [column, unit, ast.Constant(method), *args], node.keywords)


def _within(column: Any, unit: pd.Series, method: str, *args: Any, **options: Any) -> Any:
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
