"""Parts of an expression that depend on the order of the rows, such as lags and running sums.

If incomplete rows were dropped first, a lag would reach across the gap to the wrong row. So these
parts are taken out, and computed before any row is dropped, as if they had been made into columns
beforehand. They are recognised by what they do, and not by their names: they give other values when
the rows are shuffled. A ``lag`` that names its time or its unit is taken out too, even if shuffling
does not change it.

A "unit" is a panel's subject. A lag should not run on from one unit's last row to the next unit's
first.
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

# The methods that pandas can apply within groups.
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
# Functions that do the same as one of those methods, each with the method's name.
_AS_METHODS = {"lag()": "shift", "np.cumsum": "cumsum", "np.cumprod": "cumprod"}
# Calls that take each row to be one period after the last, so that an absent period matters.
_OF_ONE_PERIOD = re.compile(r"\b(lag|lead|shift|diff|pct_change)\(")
_LOOKS_BACK = re.compile(rf"\b(lag|lead|rolling|expanding|{'|'.join(_GROUPED)})\(")
# The name of the column of units in a rewritten expression. No formula can hold this name.
_UNIT = "`unit`"
# The name of the function ``_within`` there. No formula can hold this one either.
_WITHIN = "`within`()"


def compares(bound: Bound) -> bool:
    """Return whether an expression compares or chooses, and so may hide a missing lag.

    For example, ``lag(x) > 0`` is False where the lag is missing.
    """
    return any(map(vocabulary.chooses, bound.functions())) or any(
        isinstance(node, ast.Compare) or getattr(node, "attr", "") in (*COMPARING, "where")
        for node in ast.walk(bound.tree)
    )


def looks_back(bound: Bound) -> bool:
    """Return whether an expression calls one of the usual functions of earlier or later rows."""
    return bool(_LOOKS_BACK.search(written(bound.tree)))


def unit_like(factors: list[pd.Series]) -> pd.Series | None:
    """Return the factor with most levels among those that could label a panel's units, or None.

    Such a factor is not named as a time. It has at least five levels, or at least three if each
    level's rows are adjacent.
    """

    def could_be_unit(factor: pd.Series) -> bool:
        codes, levels = pd.factorize(factor)
        is_in_runs = np.count_nonzero(np.diff(codes)) < len(levels)
        return len(levels) >= (3 if is_in_runs else 5) and not is_named_as_time(str(factor.name))

    return max(filter(could_be_unit, factors), key=pd.Series.nunique, default=None)


def unit_among(sets: list[list[pd.Series]]) -> pd.Series | None:
    """Return the labels of a panel's units, from its sets of fixed effects.

    The times are removed from each set, and its other columns are crossed. The units are the first
    such set that no other divides more finely. If every column is a time, return None.
    """
    without_times = [
        [column for column in columns if not is_time(column.name, column)] for columns in sets
    ]
    units = [
        crossed(columns, "^").rename("^".join(column.name for column in columns))
        for columns in without_times
        if columns
    ]
    codes = [pd.factorize(unit)[0] + 1 for unit in units]
    for unit, unit_codes in zip(units, codes, strict=True):
        if not any(
            other.max() > unit_codes.max() and lies_within(other, unit_codes) for other in codes
        ):
            return unit
    return None


@dataclass
class Lags(ast.NodeTransformer):
    """A transformer that replaces the order-dependent parts of expressions by computed columns.

    It takes the largest such parts that declare no factor, and hold no function that learns from
    the fitted rows. Each new column is named by the text of its part.

    Attributes
    ----------
    rows : all the rows of the data, with the new columns added as they are made.
    groups : a panel's units, within which the parts are computed; or else the clusters, so that a
        part which runs on from one to the next is warned of.
    is_panel : whether the formula has fixed effects.
    factors : the factors among the terms. With no ``groups``, one of them may hold the units.
    columns : the new columns, by name.
    sources : for each new column, the names of the columns that it is made from.
    by_row : for each new column that goes by the order of the rows, the units that it was meant
        for, or None.
    within : a phrase for each new column that was computed within units.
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
        """Return the expression with each order-dependent part replaced by a new column's name."""
        if bound.is_known:
            return bound
        self._bound = bound
        tree = self.visit(
            _TimedLagReplacer(bound, self._take_timed_lag).visit(copy.deepcopy(bound.tree))
        )
        return bound if ast.dump(tree) == ast.dump(bound.tree) else bound.part(tree)

    def generic_visit(self, node: ast.AST) -> ast.AST:
        """Replace a node by a new column, if its values change when the rows are reordered."""
        if not isinstance(node, ast.expr) or (part := self._bound.part(node)).is_known:
            return node if isinstance(node, ast.expr) else super().generic_visit(node)
        if any(
            vocabulary.learns(function) or vocabulary.declares(function)
            for function in part.functions()
        ):
            return super().generic_visit(node)
        n = len(self.rows)
        name = written(node)
        try:
            column = self.rows.evaluate_with_missing(part)
            orders = np.arange(n)[::-1], np.random.default_rng(0).permutation(n)
            if _is_order_invariant(self.rows, part, column, orders):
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
        return self._store_column(
            name, part, column if groups is None else self._within_groups(groups, part, column)
        )

    def warn_of_disorder(self, times: Mapping[str, pd.Series]) -> None:
        """Warn of each part that goes by the order of the rows, if that is not the order in time.

        ``times`` holds the columns that might be the time. The warning comes if some of them look
        like a time, and the rows follow none of those.
        """
        for name, groups in self.by_row.items():
            unit = np.zeros(len(self.rows), int) if groups is None else pd.factorize(groups)[0]
            candidates = ((key, steps_between_rows(time, unit)) for key, time in times.items())
            steps_by_time = {
                key: steps
                for key, steps in candidates
                if steps is not None and key not in self.sources[name]
            }
            longest = 1 if _OF_ONE_PERIOD.search(name) else np.inf
            if steps_by_time and not any(
                ((steps > 0) & (steps <= longest)).all() for steps in steps_by_time.values()
            ):
                time, steps = next(iter(steps_by_time.items()))
                fault = "they are out of order" if (steps < 0).any() else "some periods are absent"
                warn(
                    f"{name!r} goes by the order of the rows, but {time!r} shows that {fault}. "
                    f"Name the time, as in lag(x, time={time}).",
                    SuspectValuesWarning,
                )

    def _store_column(self, name: str, part: Bound, column: pd.Series) -> ast.Name:
        """Record the column computed for a part, and return the name that replaces the part."""
        self.columns[name] = column
        self.sources[name] = part.columns
        self.rows = Rows({**self.rows.columns, name: column}, self.rows.index)
        return ast.Name(name, ast.Load())

    def _take_timed_lag(self, node: ast.Call) -> ast.Name:
        """Compute a lag that names its time or its unit, and return the name that replaces it.

        If it names no unit, it takes the panel's. Failing that, and if times repeat, it takes the
        first of the clusters and the factors within whose levels no time repeats.
        """
        name = written(node)
        given = {keyword.arg: keyword.value for keyword in node.keywords}
        part = self._bound.part(node)
        rows = self.rows
        unit = self.groups if self.is_panel else None
        if "unit" in given:
            return self._store_column(name, part, rows.evaluate_with_missing(part))
        if unit is None and not isinstance(given["time"], ast.Constant):
            time = rows.evaluate_with_missing(part.part(given["time"]))
            candidates = [factor for factor in (self.groups, *self.factors) if factor is not None]
            suitable = (
                factor
                for factor in candidates
                if not pd.concat([factor, time], axis=1).dropna().duplicated().any()
            )
            unit = next(suitable, None) if time.dropna().duplicated().any() else None
        if unit is None:
            return self._store_column(name, part, rows.evaluate_with_missing(part))
        self.within.append(f"{name} (in each {unit.name})")
        rows = Rows({**rows.columns, _UNIT: unit}, rows.index)
        return self._store_column(
            name, part, rows.evaluate_with_missing(part.part(_with_unit(node)))
        )

    def _within_groups(self, groups: pd.Series, part: Bound, column: pd.Series) -> pd.Series:
        """Return a part's column, computed afresh within units if it runs on from one to the next.

        That is done only in a panel, and a part that cannot be kept within units raises an error.
        Outside a panel, ``column`` is returned as it is, with a warning if it runs on.
        """
        unit = pd.Series(pd.factorize(groups)[0])
        group = groups.name
        name = written(part.tree)
        # One order reverses the units, and the other interleaves them. Both keep the order of the
        # rows within every unit, so they change only a part that crosses from one unit to the next.
        orders = [
            np.argsort(key.to_numpy(), kind="stable")
            for key in (-unit, unit.groupby(unit).cumcount())
        ]
        if _is_order_invariant(self.rows, part, column, orders):
            return column
        cure = f"Use groupby, as in I(x.groupby({group}).shift()), or make it a column of the data."
        if not self.is_panel:
            warn(f"{name!r} runs on from one {group!r} to the next. {cure}", SuspectValuesWarning)
            return column
        rows = Rows({**self.rows.columns, _UNIT: unit}, self.rows.index)
        objects = part.objects | {_WITHIN: Portable("groupby", _within)}
        grouped = replace(part, objects=objects).part(
            _WithinUnits(part).visit(copy.deepcopy(part.tree))
        )
        column = rows.evaluate_with_missing(grouped)
        if not _is_order_invariant(rows, grouped, column, orders):
            raise ValueError(f"{name!r} runs on from one {group!r} to the next. {cure}")
        self.within.append(f"{name} (in the order of the rows)")
        return column


@dataclass
class _TimedLagReplacer(ast.NodeTransformer):
    """A transformer that replaces each lag that names its time or its unit, by calling ``take``."""

    bound: Bound
    take: Callable[[ast.Call], ast.Name]

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Return what ``take`` makes of a lag with time= or unit=, and any other call as it is."""
        self.generic_visit(node)
        is_named = any(keyword.arg in ("time", "unit") for keyword in node.keywords)
        return self.take(node) if is_named and _is_our_lag(node, self.bound) else node


def _is_our_lag(node: ast.Call, bound: Bound) -> bool:
    """Return whether a call is to cce's ``lag`` or ``lead``, and not a user's of the same name."""
    held = bound.objects.get(function_name(node) or "")
    return held is not None and held.get() in (lag, lead)


def _with_unit(node: ast.Call) -> ast.Call:
    """Return a call to ``lag`` or ``lead`` with the column of units added as ``unit=``."""
    unit = ast.keyword("unit", ast.Name(_UNIT, ast.Load()))
    return ast.Call(node.func, node.args, [*node.keywords, unit])


@dataclass
class _WithinUnits(ast.NodeTransformer):
    """A transformer that makes each lag, difference or running sum stay within units.

    For example, ``x.diff(2)`` becomes ``_within(x, unit, "diff", 2)``.
    """

    bound: Bound

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Rewrite a lag, difference or running sum to work within units, and keep other calls."""
        self.generic_visit(node)
        if _is_our_lag(node, self.bound):
            return _with_unit(node)
        if (method := _AS_METHODS.get(function_name(node) or ast.unparse(node.func))) and node.args:
            column, *args = node.args
        elif isinstance(node.func, ast.Attribute) and (method := node.func.attr) in _GROUPED:
            column, args = node.func.value, node.args
        else:
            return node
        unit = ast.Name(_UNIT, ast.Load())
        function = ast.Name(_WITHIN, ast.Load())
        return ast.Call(function, [column, unit, ast.Constant(method), *args], node.keywords)


def _within(column: Any, unit: pd.Series, method: str, *args: Any, **options: Any) -> Any:
    """Apply a pandas method, such as "diff", to each unit's rows of a column separately."""
    grouped = column.groupby(unit.to_numpy()) if isinstance(column, pd.Series) else column
    return getattr(grouped, method)(*args, **options)


def _is_order_invariant(
    rows: Rows, part: Bound, column: pd.Series, orders: Iterable[Array]
) -> bool:
    """Return whether each row keeps its value in ``column`` when the rows come in these orders."""
    return all(
        _are_same(column.take(order), rows.take(part.columns, order).evaluate_with_missing(part))
        for order in orders
    )


def _are_same(a: pd.Series, b: pd.Series) -> bool:
    """Return whether two columns are equal, allowing for rounding if both hold doubles."""
    if a.dtype == float and b.dtype == float:
        return are_close(a.to_numpy(), b.to_numpy())
    return bool(pd.Series(a.array, dtype=object).equals(pd.Series(b.array, dtype=object)))
