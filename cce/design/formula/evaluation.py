"""Evaluating an expression step by step, and remembering what it learns from the fitted rows.

In ``I(age - mean(age))``, new rows must be centred on the mean of the fitted rows, and not on their
own mean. So each node of the syntax tree, or "step", is evaluated by itself. A step whose value
belongs to no row in particular, such as a mean, is a "summary". Summaries are kept in a "memory",
and are used again for new rows.
"""

import ast
import copy
import re
from collections.abc import Mapping
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd

from cce.design.columns.typed_numbers import holds_typed_numbers, how_to_convert
from cce.design.columns.values import refuse_times
from cce.design.formula import comparisons, vocabulary
from cce.design.formula.expressions import function_name

# These kinds of node bind names or choose what to evaluate, so Python runs each one whole.
NATIVE = (
    *(ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp),
    *(ast.IfExp, ast.BoolOp, ast.JoinedStr),
)
_COLLECTIONS = (np.ndarray, pd.Series, pd.DataFrame, pd.Index, pd.Categorical, list, dict)
# The functions that declare a factor, as a bound expression names them.
DECLARING = ("C()", "factor()", "as.factor()")
_LOGICAL = (ast.BitAnd, ast.BitOr, ast.Invert)
# The methods of a column that test for equality.
_EQUATING = ("eq", "ne", "isin")
# All the methods that compare. Where the column is missing they give a boolean, which hides that.
COMPARING = (*_EQUATING, "lt", "le", "gt", "ge", "between")

# What an expression learnt from the fitted rows. A step's position in the tree makes its key:
#   position              holds the step's value, if that is a summary;
#   ("state", position)   holds the state of a function that learns;
#   ("labels", position)  holds the labels of a factor that is compared with a value.
Memory = dict[Any, Any]


class Evaluation:
    """One evaluation of an expression, over rows that are labelled by ``index``.

    With no ``memory``, the rows are the fitted ones. Then each summary that is computed from a
    column, such as its mean, is remembered, and so is the state of each function such as ``scale``.
    ``objects`` holds the value of every name that is not a column.
    """

    def __init__(
        self,
        columns: Mapping[str, pd.Series],
        objects: Mapping[str, Any],
        index: pd.Index,
        memory: Memory | None = None,
    ) -> None:
        self._columns = columns
        self._index = index
        self._is_learning = memory is None
        labelled = {
            name: pd.Series(column.array, index, column.dtype, name)
            for name, column in columns.items()
        }
        self._names = {**objects, **labelled}
        self.memory: Memory = copy.deepcopy(memory or {})
        self._position: dict[ast.AST, int] = {}
        self.undefined = np.zeros(len(index), bool)  # the rows where a missing value was compared

    def run(self, tree: ast.expr, text: str) -> Any:
        """Return the value of the expression ``tree``, which errors refer to as ``text``."""
        self._position = {node: i for i, node in enumerate(ast.walk(tree))}
        try:
            with np.errstate(all="ignore"):
                return self._in_row_order(self._value(tree))
        except Warning:  # the user has made it an error
            raise
        except Exception as error:
            raise failure(text, error, self._columns) from error

    def _value(self, node: ast.expr) -> Any:
        """Return a step's value: from the memory if it is there, or else by evaluating the step."""
        if (position := self._position[node]) in self.memory:
            return self.memory[position]
        if isinstance(node, ast.Name):
            value = self._names[node.id]
            # The copy keeps a function that works in place away from the user's data.
            return value.copy() if node.id in self._columns else value
        if isinstance(node, ast.Constant):
            return node.value
        parts: list[Any] = []
        if isinstance(node, NATIVE):
            value = run_natively(node, self._names)
        elif isinstance(node, ast.Call):
            value, parts = self._call(node)
        else:
            value, parts = self._operation(node)
        if self._is_learning and not isinstance(node, ast.List | ast.Tuple | ast.Dict):
            self._learn(node, value, parts)
        return value

    def _learn(self, node: ast.expr, value: Any, parts: list[Any]) -> None:
        """Remember a step's value if it is a summary, in place of what its inner steps learnt.

        ``parts`` are the values that the step was computed from.
        """
        is_summary = self._is_summary(value)
        # np.zeros(len(x)) makes rows from a summary, and must make as many as new data has.
        is_new_column = isinstance(node, ast.Call) and self._has_rows(value)
        if is_summary or (is_new_column and all(map(self._is_summary, parts))):
            for inner in ast.walk(node):
                self.memory.pop(self._position[inner], None)
        if is_summary:
            self.memory[self._position[node]] = value

    def _call(self, node: ast.Call) -> tuple[Any, list[Any]]:
        """Evaluate a call, and return its value and the values that went into it."""
        function = self._value(node.func)
        args = self._unpacked_values(node.args)
        options: dict[str, Any] = {}
        for keyword in node.keywords:
            value = self._value(keyword.value)
            options.update({keyword.arg: value} if keyword.arg else value)
        parts = [*args, *options.values()]
        if isinstance(node.func, ast.Attribute):
            parts.append(function)
        method = getattr(node.func, "attr", "")
        owner = getattr(function, "__self__", None)
        if method in COMPARING and isinstance(owner, pd.Series):
            self._check_comparison(node, [owner, *args[:1]], method in _EQUATING)
        elif function is np.isin:
            self._check_comparison(node, args[:2], is_for_equality=True)
        elif vocabulary.chooses(function):
            self._check_comparison(node, args[:1], is_for_equality=False)
        if vocabulary.learns(function):
            for column in [] if vocabulary.takes_labels(function) else args[:1]:
                refuse_times(column, getattr(column, "name", None) or "x")
            options["_state"] = self.memory.setdefault(("state", self._position[node]), {})
        elif getattr(function, "__name__", "") in ("add", "radd"):  # numpy's, or a method
            _refuse_boolean_sum([*args, owner] if isinstance(owner, pd.Series) else args)
        elif isinstance(function, np.ufunc) and "?" not in function.types[0]:
            args = [_as_number(arg) for arg in args]  # or numpy would use half precision
        value = function(*args, **options)
        if self._has_default_labels(value) and self._ignores_labels(function, args, options, value):
            value = value.set_axis(self._index)
        return self._in_row_order(value), parts

    def _operation(self, node: ast.expr) -> tuple[Any, list[Any]]:
        """Evaluate a step that is not a call, and return its value and the values of its parts.

        An operator has Python's meaning, except with booleans, where it has R's. A sum of booleans,
        on which the two disagree, is refused.
        """
        if isinstance(node, ast.Tuple | ast.List):
            items = self._unpacked_values(node.elts)
            return (items if isinstance(node, ast.List) else tuple(items)), items
        if isinstance(node, ast.Slice):
            ends = [end and self._value(end) for end in (node.lower, node.upper, node.step)]
            return slice(*ends), ends
        values: dict[str, Any] = {}

        def stand_in(part: Any) -> Any:
            """Evaluate a child node into ``values``, and return a name to take its place."""
            if isinstance(part, list):
                return [stand_in(element) for element in part]
            if not isinstance(part, ast.expr):
                return part
            value = self._value(part)
            name = f"part{len(values)}"
            values[name] = value
            return ast.Name(name, ast.Load())

        step = type(node)(**{field: stand_in(part) for field, part in ast.iter_fields(node)})
        operator = getattr(node, "op", None)
        if isinstance(node, ast.BinOp | ast.Compare):
            self._refuse_other_labels(list(values.values()))
        if isinstance(node, ast.Compare):
            self._check_comparison(
                node, list(values.values()), isinstance(node.ops[0], ast.Eq | ast.NotEq)
            )
        if isinstance(operator, ast.Add | ast.Mult):
            self._refuse_sum_of_text(list(values.values()))
        if isinstance(operator, ast.Add):
            _refuse_boolean_sum(list(values.values()))
        elif isinstance(operator, _LOGICAL):
            values = {name: _as_boolean(value) for name, value in values.items()}
        elif isinstance(operator, ast.USub | ast.Sub):
            values = {name: _as_number(value) for name, value in values.items()}
        return run_natively(step, values), list(values.values())

    def _check_comparison(self, node: ast.expr, operands: list[Any], is_for_equality: bool) -> None:
        """Mark the rows where an operand is missing, and check the values tested for equality."""
        for operand in filter(self._has_rows, operands):
            if isinstance(operand, pd.Series | np.ndarray) and operand.ndim == 1:
                self.undefined |= np.asarray(pd.isna(operand))
        if not is_for_equality or (equated := comparisons.equated(operands)) is None:
            return
        column, values = equated
        key = ("labels", self._position[node])
        if not self._is_learning:
            if key in self.memory:
                comparisons.check_new(column, self.memory[key])
        elif self._has_rows(column) and (labels := comparisons.check_fitted(column, values)):
            self.memory[key] = labels

    def _refuse_sum_of_text(self, operands: list[Any]) -> None:
        """Raise an error if + or * would join or repeat numbers that are held as text.

        Codes may be joined on purpose: to other text, or inside a call such as ``C()``.
        """
        texts = [part for part in operands if getattr(part, "dtype", None) == np.dtype(object)]
        if not texts or any(isinstance(part, str) for part in operands):
            return
        is_declared = any(function_name(node) in DECLARING for node in self._position)
        if not is_declared and all(holds_typed_numbers(pd.Series(t, dtype=object)) for t in texts):
            raise TypeError("arithmetic needs numbers, and not text")

    def _refuse_other_labels(self, operands: list[Any]) -> None:
        """Raise an error if a column meets a Series that has none of the data's row labels."""
        indexes = [operand.index for operand in operands if isinstance(operand, pd.Series)]
        others = [index for index in indexes if not index.equals(self._index)]
        if others and len(others) < len(indexes) and not self._index.isin(others[0]).any():
            raise ValueError(
                "the index of one of its parts does not match the data's. Make that part a column"
            )

    def _unpacked_values(self, nodes: list[ast.expr]) -> list[Any]:
        """Return the values of a call's arguments or a list's items, with each ``*x`` unpacked."""
        starred = (
            self._value(node.value) if isinstance(node, ast.Starred) else [self._value(node)]
            for node in nodes
        )
        return [item for items in starred for item in items]

    def _has_rows(self, value: Any) -> bool:
        """Return whether a value has one entry for each row, or is a dict that holds such a one."""
        if isinstance(value, dict):
            return any(map(self._has_rows, value.values()))
        shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", ())
        return isinstance(value, _COLLECTIONS) and shape[:1] == (len(self._index),)

    def _is_summary(self, value: Any) -> bool:
        """Return whether a value is data that belongs to no row in particular, such as a mean."""
        if isinstance(value, tuple):
            return all(map(self._is_summary, value))
        if isinstance(value, pd.Series | pd.DataFrame) and value.index.names == self._index.names:
            return not (value.index.equals(self._index) or value.index.isin(self._index).all())
        if isinstance(value, _COLLECTIONS):
            return not self._has_rows(value)
        return bool(np.isscalar(value)) or isinstance(value, date | timedelta)

    def _has_default_labels(self, value: Any) -> bool:
        """Return whether a pandas result is labelled 0, 1, ..., where the data's rows are not."""
        is_labelled = isinstance(value, pd.Series | pd.DataFrame)
        if not is_labelled or value.index.equals(self._index):
            return False
        return bool(value.index.equals(pd.RangeIndex(len(self._index))))

    def _ignores_labels(self, function: Any, args: list[Any], options: Any, value: Any) -> bool:
        """Return whether a function numbered its rows afresh, rather than sorted them by label.

        Either could give a result that is labelled 0, 1, .... If nothing else settles it, the
        function is called again with other labels, to see whether its result stays the same.
        """
        if "_state" in options or vocabulary.is_row_by_row(function):
            return True
        if not value.index.isin(self._index).all():
            return True
        negative_labels = -1 - np.arange(len(value))
        relabelled = [
            arg.set_axis(negative_labels) if self._has_rows(arg) and hasattr(arg, "iloc") else arg
            for arg in args
        ]
        is_method = hasattr(getattr(function, "__self__", None), "iloc")
        try:
            return not is_method and bool(function(*relabelled, **options).equals(value))
        except Exception:  # the user's function may raise anything
            return False

    def _in_row_order(self, value: Any) -> Any:
        """Match a result to the rows by label, if pandas has reordered it or added other rows."""
        if not isinstance(value, pd.Series | pd.DataFrame) or value.index.equals(self._index):
            return value
        is_like_data = value.index.names == self._index.names and value.index.is_unique
        if is_like_data and self._index.isin(value.index).all() and len(value) >= len(self._index):
            return value.reindex(self._index)
        return value


def run_natively(node: ast.expr, names: Mapping[str, Any]) -> Any:
    """Evaluate a whole tree with Python's ``eval``, taking the values of names from ``names``."""
    code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
    return eval(code, dict(names))


def failure(text: str, error: Exception, columns: Mapping[str, pd.Series]) -> ValueError:
    """Return an error that says why code in the formula failed, and names the usual culprit."""
    reason = re.sub(r"^_(?=\w+\(\))", "", str(error).rstrip("."))  # the formula's cut is _cut
    if "truth value" in reason:
        reason = "'and', 'or', 'not' and 'if' take one value. For columns use &, |, ~ and ifelse()"
    elif not isinstance(error, ValueError):
        reason = f"{type(error).__name__}: {reason}"
    mentions_text = re.search(r"\b(str|string|object)\b", reason)
    text_columns = [name for name, column in columns.items() if column.dtype == object]
    suspects = text_columns if mentions_text or isinstance(error, TypeError) else []
    cure = "".join(
        f" {name!r} holds text. {how_to_convert(columns[name].unique(), name)}"
        for name in suspects
        if holds_typed_numbers(columns[name])
    )
    if cure and "multiply sequence" in reason:
        reason = "it needs numbers"
    elif text_columns and mentions_text and not cure:
        cure = f" {text_columns[0]!r} holds text; if it should be numeric, use pd.to_numeric."
    return ValueError(f"{text!r} could not be evaluated: {reason}.{cure}")


def _is_boolean(value: Any) -> bool:
    return getattr(getattr(value, "dtype", None), "kind", "") == "b"


def _as_number(value: Any) -> Any:
    """Convert booleans to doubles, and return anything else as it is."""
    return value.astype(float) if _is_boolean(value) else value


def _as_boolean(value: Any) -> Any:
    """Convert doubles that are all 0 or 1 to booleans, and return anything else as it is."""
    is_float = getattr(getattr(value, "dtype", None), "kind", "") == "f"
    return value == 1 if is_float and np.isin(value, (0, 1)).all() else value


def _refuse_boolean_sum(operands: list[Any]) -> None:
    """Raise an error if all the operands of + are boolean, since numpy would take their "or"."""
    if all(map(_is_boolean, operands)):
        raise ValueError(
            "+ between booleans means 'or', not a count. Write 1 * a + b to count, or else a | b"
        )
