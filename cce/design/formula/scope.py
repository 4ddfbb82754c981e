"""Deciding what each name in a formula means.

A name is a column if the data has one. Otherwise it is an object of the caller's, or else a word of
cce's vocabulary, or else one of Python's builtins. To "bind" an expression is to settle this for
all its names.
"""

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
    """An expression whose every name is resolved, to one of ``columns`` or one of ``objects``.

    The objects are functions, modules and constants. A function's name ends in "()".
    """

    text: str
    tree: ast.expr
    columns: tuple[str, ...]
    objects: dict[str, Portable[Any]]

    def functions(self) -> list[Any]:
        """Return the functions that the expression calls.

        The list has None for each step that only running it would reveal, such as a method.
        """
        functions = []
        for node in ast.walk(self.tree):
            if (name := function_name(node)) in self.objects:
                functions.append(self.objects[name].get())
            elif isinstance(node, (ast.Call, ast.Attribute, ast.Subscript, *NATIVE)):
                functions.append(None)
        return functions

    def part(self, tree: ast.expr) -> "Bound":
        """Return the bound expression for a piece of this tree, or for a tree made from it."""
        used = dict.fromkeys(name.id for name in free_names(tree))
        return replace(
            self, tree=tree, columns=tuple(name for name in used if name not in self.objects)
        )

    @property
    def is_column(self) -> bool:
        """Whether the expression is just the name of a column."""
        return not self.objects and self.columns == (self.text,)

    @property
    def is_row_by_row(self) -> bool:
        """Whether each row's value is known to depend on that row alone."""
        return all(map(vocabulary.is_row_by_row, self.functions()))

    @property
    def is_known(self) -> bool:
        """Whether the expression works row by row, once it has learnt from the fitted rows."""
        return all(
            vocabulary.is_row_by_row(function) or vocabulary.learns(function)
            for function in self.functions()
        )


class Scope:
    """The names that a formula can use: the frame's columns, and the caller's ``context``.

    As it binds expressions, it gathers in ``columns`` every column that they use, for all rows of
    the frame.
    """

    def __init__(self, frame: Frame, context: Mapping[str, Any]) -> None:
        self.frame, self.context = frame, context
        self.columns: dict[str, pd.Series] = {}
        # A column from outside the frame, such as d["trt"], has another name in new data: trt.
        self.aliases: dict[str, str] = {}
        self.called: set[str] = set()  # the names of the functions that the formula calls

    def bind(self, expression: Expression) -> Bound:
        """Resolve an expression's names, and compute once each part that involves no column."""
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
        return Bound(
            expression.text, tree, tuple(name for name in used if name not in objects), objects
        )

    def take_column(self, name: str) -> bool:
        """Add the column of this name to ``columns``, and return whether there is one.

        It is the frame's column, or else a variable of the caller's with a value for each row.
        """
        if name not in self.columns:
            if name in self.frame.names:
                self.columns[name] = self.frame[name]
            elif _has_length(self.context.get(name), len(self.frame)):
                self.columns[name] = self.frame.beside(self.context[name], name)
        return name in self.columns


class _Binder(ast.NodeTransformer):
    """A transformer that binds one expression, and gathers in ``objects`` what is not a column.

    A function is kept under "name()", so that a column may share its name.
    """

    def __init__(self, scope: Scope, text: str) -> None:
        self._scope, self._text = scope, text
        self.objects: dict[str, Any] = {}
        self._tables: set[ast.AST] = set()  # the arguments of the methods in _LOOKUPS

    def bind(self, tree: ast.expr) -> ast.expr:
        """Return the tree with its names resolved, and its constant parts replaced by names."""
        tree = _PatsyQuotes().visit(tree)
        parents = {child: node for node in ast.walk(tree) for child in ast.iter_child_nodes(node)}
        for node in parents.values():
            if isinstance(node, ast.Call) and getattr(node.func, "attr", "") in _LOOKUPS:
                self._tables.update(node.args)
        for name in free_names(tree):
            self._resolve(name, parents.get(name))
        folded: ast.expr = self.visit(tree)
        return folded

    def _resolve(self, node: ast.Name, parent: ast.AST | None) -> None:
        """Record what one name means, and rename the node if a column may share that name."""
        name = node.id
        scope = self._scope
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
        name = written(node)
        frame = self._scope.frame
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
            self._scope.aliases[name] = _selected_name(node) or name
        return ast.Name(name, ast.Load())

    def _is_row_by_row(self, node: ast.expr) -> bool:
        """Return whether a node's outermost operation treats each row by itself."""
        if isinstance(node, ast.Call):
            return vocabulary.is_row_by_row(run_natively(node.func, self.objects))
        return isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare)

    def _is_constant(self, node: ast.expr) -> bool:
        """Return whether a node involves no column, and so can be computed once, now.

        A call to a function that learns, or that declares a factor, is left for later.
        """
        if isinstance(node, ast.Slice | ast.Starred | ast.Tuple | ast.Constant):
            return False  # nothing to gain, or no value of its own
        values = [self.objects.get(name.id, _ABSENT) for name in free_names(node)]
        is_call = not isinstance(node, ast.Name)
        return not any(
            value is _ABSENT
            or (is_call and (vocabulary.learns(value) or vocabulary.declares(value)))
            for value in values
        )


class _PatsyQuotes(ast.NodeTransformer):
    """A transformer of ``Q("name")``, patsy's way to write a name in backticks, into that name."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Return the bare name for a call ``Q("name")``, and search inside any other call."""
        if function_name(node) == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return ast.Name(str(node.args[0].value), ast.Load())
        return self.generic_visit(node)


def _has_length(value: Any, rows: int) -> bool:
    """Return whether a value is a list or a one-dimensional array with ``rows`` entries."""
    shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", None)
    return isinstance(shape, tuple) and shape == (rows,)


def _is_column(value: Any, frame: Frame) -> bool:
    """Return whether a value has an entry for each row: by position, or by label among others."""
    is_labelled = isinstance(value, pd.Series) and frame.has_labels and value.index.is_unique
    return _has_length(value, len(frame)) or (is_labelled and frame.index.isin(value.index).all())


def _selected_name(node: ast.expr) -> Any:
    """Return the name "trt" from ``d["trt"]`` or ``d.trt``, or None for any other kind of node."""
    if isinstance(node, ast.Subscript) and isinstance(getattr(node.slice, "value", 0), str):
        return ast.literal_eval(node.slice)
    return node.attr if isinstance(node, ast.Attribute) and node.attr != "values" else None


def _unknown_function(name: str, call: ast.Call) -> ValueError:
    """Return the error for a formula that calls an unknown function, with advice."""
    advice = vocabulary.ADVICE.get(
        name, "Define it, or pass it in context=. For a factor use C(), for a spline ns() or bs()."
    )
    first = written(call.args[0]) if call.args else "x"
    return ValueError(
        f"The formula calls {name}(), which is not a known function. {advice.format(x=first)}"
    )
