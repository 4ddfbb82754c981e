"""What each name in a formula means: a column, an object of the caller's, or a word of ours."""

import ast
import builtins
import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import pandas as pd

from cce.design.columns.frames import Frame
from cce.design.formula import vocabulary
from cce.design.formula.evaluation import NATIVE, failure, run_natively
from cce.design.formula.expressions import Expression, free_names, function_name, written
from cce.runtime.portable import Portable

_ABSENT = object()
# The argument of these methods is a table to look values up in, whatever its length.
_LOOKUPS = {"map", "isin", "replace"}


@dataclass(frozen=True, eq=False)
class Bound:
    """An expression whose every name is one of ``columns`` or of ``objects``."""

    text: str
    tree: ast.expr
    columns: tuple[str, ...]
    objects: dict[str, Portable[Any]]

    def functions(self) -> list[Any]:
        """What it calls, with None for each step that only running it would reveal."""
        found = []
        for node in ast.walk(self.tree):
            if (name := function_name(node)) in self.objects:
                found.append(self.objects[name].get())
            elif isinstance(node, (ast.Call, ast.Attribute, ast.Subscript, *NATIVE)):
                found.append(None)
        return found

    def part(self, tree: ast.expr) -> "Bound":
        """With a piece of its tree, or another made from it."""
        used = dict.fromkeys(name.id for name in free_names(tree))
        return replace(self, tree=tree, columns=tuple(n for n in used if n not in self.objects))

    @property
    def is_column(self) -> bool:
        """Whether it is just the name of one."""
        return not self.objects and self.columns == (self.text,)

    @property
    def is_row_by_row(self) -> bool:
        """Whether each row's value is known to depend on that row alone."""
        return all(map(vocabulary.is_row_by_row, self.functions()))

    @property
    def is_known(self) -> bool:
        """Whether that is so once its functions have learnt from the fitted rows."""
        return all(vocabulary.is_row_by_row(f) or vocabulary.learns(f) for f in self.functions())


class Scope:
    """Binds expressions, and gathers every column that they use, for all rows of the frame."""

    def __init__(self, frame: Frame, context: Mapping[str, Any]) -> None:
        self.frame, self.context = frame, context
        self.columns: dict[str, pd.Series] = {}
        # For a column such as d["trt"], from outside the frame: its name in new data.
        self.aliases: dict[str, str] = {}
        self.called: set[str] = set()

    def bind(self, expression: Expression) -> Bound:
        """Resolve its names, and compute once each part that involves no column."""
        if isinstance(expression.tree, ast.Name):
            if not self.take_column(expression.text):
                raise self.frame.no_column(expression.text)
            return Bound(expression.text, expression.tree, (expression.text,), {})
        binder = _Binder(self, expression.text)
        tree = binder.bind(copy.deepcopy(expression.tree))
        if clashes := self.called & set(self.columns) - set(vocabulary.R_WORDS):
            name = min(clashes)
            raise ValueError(
                f"The column {name!r} clashes with the function {name}() in the formula. "
                "Rename the column."
            )
        used = dict.fromkeys(name.id for name in free_names(tree))
        objects = {
            name: Portable(f"{name.removesuffix('()')!r} in the formula", value)
            for name, value in binder.objects.items()
            if name in used
        }
        return Bound(expression.text, tree, tuple(n for n in used if n not in objects), objects)

    def take_column(self, name: str) -> bool:
        """Keep the frame's column of this name, or else the caller's, if there is one."""
        if name not in self.columns:
            if name in self.frame.names:
                self.columns[name] = self.frame[name]
            elif _has_length(self.context.get(name), len(self.frame)):
                self.columns[name] = self.frame.beside(self.context[name], name)
        return name in self.columns


class _Binder(ast.NodeTransformer):
    """One expression. A function is kept under "name()", so that a column may share its name."""

    def __init__(self, scope: Scope, text: str) -> None:
        self._scope, self._text = scope, text
        self.objects: dict[str, Any] = {}
        self._tables: set[ast.AST] = set()

    def bind(self, tree: ast.expr) -> ast.expr:
        tree = _Quoted().visit(tree)
        parents = {child: node for node in ast.walk(tree) for child in ast.iter_child_nodes(node)}
        for node in parents.values():
            if isinstance(node, ast.Call) and getattr(node.func, "attr", "") in _LOOKUPS:
                self._tables.update(node.args)
        for name in free_names(tree):
            self._resolve(name, parents.get(name))
        folded: ast.expr = self.visit(tree)
        return folded

    def _resolve(self, node: ast.Name, parent: ast.AST | None) -> None:
        name, scope = node.id, self._scope
        sources = (scope.context, vocabulary.WORDS, vars(builtins))
        meanings = [source[name] for source in sources if name in source]
        if isinstance(parent, ast.Call) and parent.func is node:
            function = next(filter(callable, meanings), None)
            if function is None:
                raise _unknown_function(name, parent)
            scope.called.add(name)
            node.id = f"{name}()"
            self.objects[node.id] = vocabulary.own_version(function)
            return
        if isinstance(parent, ast.keyword) and name in ("T", "F"):  # R's short forms
            meanings.append(name == "T")
        outside = meanings[0] if meanings else _ABSENT
        is_module = isinstance(outside, ModuleType) and isinstance(parent, ast.Attribute)
        is_table = node in self._tables and name not in scope.frame.names
        if is_module and name in scope.frame.names:
            node.id = f"{name} (the module)"
        if is_module or is_table or not scope.take_column(name):
            if outside is _ABSENT:
                raise ValueError(
                    f"{scope.frame.no_column(name)} If it is a variable of yours, pass it in "
                    f"context={{{name!r}: {name}}}."
                )
            self.objects[node.id] = outside

    def generic_visit(self, node: ast.AST) -> ast.AST:
        """Replace the largest parts that involve no column by their values."""
        if isinstance(node, NATIVE):
            return node
        if not isinstance(node, ast.expr) or not self._is_constant(node):
            return super().generic_visit(node)
        name, frame = written(node), self._scope.frame
        try:
            value = run_natively(node, self.objects)
        except Exception as error:
            raise failure(self._text, error, {}) from error
        is_typed_out = isinstance(node, ast.List) or function_name(node) == "c()"
        if is_typed_out or node in self._tables or not _is_column(value, frame):
            self.objects[name] = value
        elif self._is_row_by_row(node):  # so that new data can give trt for log(d["trt"])
            return super().generic_visit(node)
        else:
            self.objects.pop(name, None)
            self._scope.columns[name] = frame.beside(value, name, among_others=True)
            self._scope.aliases[name] = _key(node) or name
        return ast.Name(name, ast.Load())

    def _is_row_by_row(self, node: ast.expr) -> bool:
        if isinstance(node, ast.Call):
            return vocabulary.is_row_by_row(run_natively(node.func, self.objects))
        return isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare)

    def _is_constant(self, node: ast.expr) -> bool:
        if isinstance(node, ast.Slice | ast.Starred | ast.Tuple | ast.Constant):
            return False  # nothing to gain, or no value of its own
        values = [self.objects.get(name.id, _ABSENT) for name in free_names(node)]
        is_call = not isinstance(node, ast.Name)
        return not any(
            value is _ABSENT
            or (is_call and (vocabulary.learns(value) or vocabulary.declares(value)))
            for value in values
        )


class _Quoted(ast.NodeTransformer):
    """``Q("name")`` is patsy's way to write a name in backticks."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if function_name(node) == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return ast.Name(str(node.args[0].value), ast.Load())
        return self.generic_visit(node)


def _has_length(value: Any, rows: int) -> bool:
    shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", None)
    return isinstance(shape, tuple) and shape == (rows,)


def _is_column(value: Any, frame: Frame) -> bool:
    """Whether it has a value for each row: by position, or by label among other rows."""
    is_labelled = isinstance(value, pd.Series) and frame.has_labels and value.index.is_unique
    return _has_length(value, len(frame)) or (is_labelled and frame.index.isin(value.index).all())


def _key(node: ast.expr) -> Any:
    """The name trt, from d["trt"] or d.trt."""
    if isinstance(node, ast.Subscript) and isinstance(getattr(node.slice, "value", 0), str):
        return ast.literal_eval(node.slice)
    return node.attr if isinstance(node, ast.Attribute) and node.attr != "values" else None


def _unknown_function(name: str, call: ast.Call) -> ValueError:
    advice = vocabulary.ADVICE.get(
        name, "Define it, or pass it in context=. For a factor use C(), for a spline ns() or bs()."
    )
    first = written(call.args[0]) if call.args else "x"
    return ValueError(
        f"The formula calls {name}(), which is not a known function. {advice.format(x=first)}"
    )
