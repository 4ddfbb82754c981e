"""What each name in a formula means: a column, or an object of the caller's."""

import ast
import builtins
from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from cce.design.formula import Expression, function_name
from cce.design.frames import Frame, as_column
from cce.design.values import refuse_times


def resolve(
    expressions: Iterable[Expression], frame: Frame, context: Mapping[str, Any]
) -> tuple[dict[str, pd.Series], dict[str, Any]]:
    """The columns that the expressions use, and the caller's objects that they need."""
    columns: dict[str, pd.Series] = {}
    objects: dict[str, Any] = {}
    functions, in_frame = set(), set(frame.names)
    for expression in expressions:
        bare = isinstance(expression.tree, ast.Name)
        for name, called in expression.names():
            outside = context.get(name, TRANSFORMS.get(name, getattr(builtins, name, _ABSENT)))
            if called:
                functions.add(name)
                if not callable(outside) and name in TRANSFORMS:
                    continue  # a variable of the caller's that happens to be called C or scale
                if not callable(outside):
                    raise ValueError(
                        f"The formula calls {name}(), which is not a known function. Define it, or "
                        "pass it in context=. For a factor use C(), for a spline bs() or cr()."
                    )
            elif name in columns:
                continue
            elif name not in in_frame and _is_column(outside, len(frame)):
                columns[name] = frame.beside(outside, name)
                continue
            elif (
                bare
                or outside is _ABSENT
                or (name in in_frame and not _is_prefix(name, outside, expression))
            ):
                columns[name] = frame[name]
                continue
            if name in context:
                objects[name] = outside
    for name in functions & set(columns):
        raise ValueError(
            f"The column {name!r} clashes with the function {name}() in the formula. "
            "Rename the column."
        )
    return columns, objects


_ABSENT = object()


def _is_column(value: Any, rows: int) -> bool:
    return getattr(value, "shape", None) == (rows,) or (
        isinstance(value, list) and len(value) == rows
    )


def _is_prefix(name: str, value: Any, expression: Expression) -> bool:
    """Whether a name stands for a module, as np does in np.log."""
    return isinstance(value, ModuleType) and f"{name}." in expression.text


def refuse_silent_casts(expression: Expression, columns: Mapping[str, pd.Series]) -> None:
    """Refuse code that would run, but not mean what it says."""

    def is_logical(node: ast.AST) -> bool:
        if isinstance(node, ast.Name):
            return node.id in columns and columns[node.id].dtype == bool
        return isinstance(node, ast.Compare)

    for node in ast.walk(expression.tree):
        adds = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add)
        if adds and all(
            is_logical(side) for side in ast.iter_child_nodes(node) if isinstance(side, ast.expr)
        ):
            raise ValueError(
                f"In {expression.text!r}, + between booleans means 'or', not a count. Write "
                "1 * a + b to count, or a | b for 'or'."
            )
        if isinstance(node, ast.Call) and function_name(node) in set(TRANSFORMS) - {"C", "I"}:
            for argument in node.args:
                if isinstance(argument, ast.Name) and argument.id in columns:
                    refuse_times(columns[argument.id], argument.id)


def evaluate(
    expression: Expression, columns: Mapping[str, pd.Series], objects: Mapping[str, Any], rows: int
) -> pd.Series:
    """A variable of the left-hand side as a standard column."""
    if isinstance(expression.tree, ast.Name):
        return columns[expression.text]
    try:
        with np.errstate(all="ignore"):
            values = stateful_eval(
                expression.text, {**TRANSFORMS, **objects, **columns}, {}, {}, None
            )
    except Exception as error:
        raise evaluation_error(expression, columns, error) from error
    return one_per_row(getattr(values, "__wrapped__", values), expression.text, rows)


def one_per_row(values: Any, name: str, rows: int) -> pd.Series:
    """The result of an expression as a standard column."""
    column = as_column(values, name)
    if len(column) != rows:
        raise ValueError(
            f"{name!r} gives {len(column):,} values for {rows:,} complete rows. "
            "Build it from columns of the data."
        )
    return column


def evaluation_error(
    expression: Expression, columns: Mapping[str, pd.Series], error: BaseException
) -> ValueError:
    """Say why code in the formula failed, and name the usual culprit."""
    text = [n for n, _ in expression.names() if n in columns and columns[n].dtype == object]
    cure = f" {text[0]!r} holds text; if it should be numeric, use pd.to_numeric." if text else ""
    return ValueError(
        f"{expression.text!r} could not be evaluated ({type(error).__name__}: {error}).{cure}"
    )
