"""Reading one variable of a formula as Python code, with R's names and R's order of operations.

Python's parser refuses or misreads names such as ``ph.ecog`` and those in backticks. So each is
replaced by a "stand-in", such as ``_name_0_``, and is put back once the code is a syntax tree.
"""

import ast
import copy
import keyword
import re
import unicodedata
from collections.abc import Container, Iterator
from dataclasses import dataclass
from functools import reduce

STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
# This matches a string (group 1), a name in backticks (2), or a name that may hold dots (3).
# Group 4 is the "=" that follows if the name is that of a keyword argument.
_WORD = re.compile(rf"({STRING})|`([^`]*)`|(?<![\w.])([^\W\d]\w*(?:\.\w+)*)(?=(\s*=(?!=))?)")
_KEYWORDS_OF_EXPRESSIONS = {"and", "or", "not", "in", "is", "if", "else", "for", "lambda"}
# Each pattern is R syntax that does not parse here, and its hint says what to write instead.
_R_SPELLINGS = {
    r"%in%": "For %in%, write x.isin([1, 2]).",
    r"!(?!=)": "For !x, write ~x.",
    r"&&|\|\|": "Write & and | once.",
    r"\$": "Write the column's name alone, with backticks if it has punctuation.",
    r"::": "Write the function's name without its package.",
    r"%%|%/%": "For %% and %/%, write % and //.",
    r"lag\(.*\d\s*:\s*\d": "Give each lag a term of its own: lag(x, 1) + lag(x, 2).",
    r"\d\s*:\s*\d": "For 1:3, write c(1, 2, 3).",
}


@dataclass(frozen=True, eq=False)
class Expression:
    """One variable of a formula, as text and as a syntax tree: a column, or code over columns.

    The names in ``tree`` need not be Python identifiers.
    """

    text: str  # as tables show it
    tree: ast.expr

    @classmethod
    def column(cls, name: str) -> "Expression":
        """Return the expression for a bare name, which is looked up and never evaluated."""
        return cls(name, ast.Name(name, ast.Load()))

    @classmethod
    def code(cls, text: str, columns: Container[str]) -> "Expression":
        """Parse code in which backticks quote names, and a column's name may hold dots."""
        stand_ins = _StandIns(columns)
        source = " ".join(_WORD.sub(stand_ins, text).strip().splitlines())
        try:
            tree = _RPrecedence(source).visit(ast.parse(source, mode="eval").body)
        except SyntaxError:
            raise ValueError(
                f"{text!r} in the formula is not valid. {spelling_hint(text)}"
            ) from None
        shown = stand_ins.as_typed(ast.unparse(tree))
        for node in ast.walk(tree):
            if isinstance(node, ast.Name):
                node.id = stand_ins.names.get(node.id, node.id)
            elif isinstance(node, ast.keyword) and node.arg in stand_ins.names:
                node.arg = stand_ins.names[node.arg].replace(".", "_")
            elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
                raise ValueError(
                    f"In {text!r}, ^ is Python's exclusive or. Write powers with **: I(age**2)."
                )
        return cls(tree.id if isinstance(tree, ast.Name) else shown, tree)


def spelling_hint(text: str) -> str:
    """Return a sentence of advice on how to rewrite text that would not parse."""
    hints = (hint for pattern, hint in _R_SPELLINGS.items() if re.search(pattern, text))
    return next(hints, "Put backticks around a column name that has spaces or punctuation.")


def free_names(tree: ast.AST) -> Iterator[ast.Name]:
    """Yield each use of a name, except the arguments of lambdas and targets of comprehensions."""
    nodes = list(ast.walk(tree))
    names = [node for node in nodes if isinstance(node, ast.Name)]
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {name.id for name in names if isinstance(name.ctx, ast.Store)}
    return (name for name in names if name.id not in local)


def function_name(node: ast.AST) -> str | None:
    """Return the name of the function that a node calls, or None unless it calls a bare name.

    Once ``Scope`` has bound the expression, the name ends in "()", as in "log()".
    """
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def written(node: ast.expr) -> str:
    """Return part of an expression as text that could be typed in a formula.

    A function's name loses the "()" that ``Scope`` added when it bound the expression.
    """
    if isinstance(node, ast.Name):
        return node.id
    node = copy.deepcopy(node)
    for name in free_names(node):
        name.id = name.id.removesuffix("()")
        name.id = name.id if all(map(_is_plain, name.id.split("."))) else f"`{name.id}`"
    return ast.unparse(node)


class _StandIns:
    """A replacer, for ``_WORD.sub``, of each name that Python would refuse or alter."""

    def __init__(self, columns: Container[str]) -> None:
        self._columns = columns
        self.names: dict[str, str] = {}  # for each stand-in, the name that it replaces
        self._typed: dict[str, str] = {}  # that name as it was typed, with any backticks

    def __call__(self, match: re.Match[str]) -> str:
        """Return the matched word, with a stand-in for any name in it that needs one."""
        string, quoted, word, is_argument = match.groups()
        if string:
            return string
        if quoted is not None:
            return f" {self._add(quoted, match[0])} "
        parts = word.split(".")
        # R has dots in the names of arguments and functions, as in include.lowest= and as.factor.
        if len(parts) > 1 and (is_argument or parts[0] in ("as", "is")):
            return self._add(word, word)
        is_called = match.string[match.end() :].lstrip().startswith("(")
        for length in range(len(parts) - is_called, 0, -1):
            name = ".".join(parts[:length])
            if name in self._columns and not (_is_plain(name) or name in _KEYWORDS_OF_EXPRESSIONS):
                return ".".join([self._add(name, name), *parts[length:]])
        return str(word)

    def as_typed(self, source: str) -> str:
        """Replace each stand-in in ``source`` by the name as it was typed."""
        return re.sub(r"_name_\d+_", lambda match: self._typed.get(match[0], match[0]), source)

    def _add(self, name: str, typed: str) -> str:
        """Record a new stand-in for a name, and return the stand-in."""
        stand_in = f"_name_{len(self.names)}_"
        self.names[stand_in], self._typed[stand_in] = name, typed
        return stand_in


def _is_plain(name: str) -> bool:
    """Return whether Python would read a name as an identifier, and leave it unchanged."""
    is_kept = unicodedata.normalize("NFKC", name) == name  # Python reads the micro sign as mu
    return name.isidentifier() and is_kept and not keyword.iskeyword(name)


class _RPrecedence(ast.NodeTransformer):
    """A transformer that regroups a tree so that comparisons come before ``&`` and ``|``.

    Python reads ``a == 1 & b`` as ``a == (1 & b)``. R, and every reader, compares first.
    """

    def __init__(self, source: str) -> None:
        self._source = source.encode()  # offsets count bytes

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        """Return a comparison regrouped as R would, so that a < b & c < d is (a < b) & (c < d)."""
        sequence = self._flattened(node.left)
        for operator, operand in zip(node.ops, node.comparators, strict=True):
            sequence += [operator, *self._flattened(operand)]
        return _grouped(sequence, (ast.BitOr, ast.BitAnd))

    def _flattened(self, node: ast.expr) -> list[ast.AST]:
        """Split a node at each ``&`` and ``|`` outside parentheses, into operands and operators."""
        before = self._source[: node.col_offset]
        after = self._source[node.end_col_offset :]
        is_enclosed = before.rstrip().endswith(b"(") and after.lstrip().startswith(b")")
        is_logical = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)
        if is_enclosed or not is_logical:
            return [self.visit(node)]
        assert isinstance(node, ast.BinOp)
        return [*self._flattened(node.left), node.op, *self._flattened(node.right)]


def _grouped(sequence: list, loosest_first: tuple[type[ast.operator], ...]) -> ast.expr:
    """Build a tree from a list in which operands and operators alternate.

    The list is split at each kind of operator in ``loosest_first``, in turn. The operators that
    remain are comparisons, which therefore bind most tightly.
    """
    if not loosest_first:
        first, *rest = sequence
        return ast.Compare(first, rest[::2], rest[1::2]) if rest else first
    kind, *tighter = loosest_first
    groups: list[list[ast.AST]] = [[]]
    for node in sequence:
        if isinstance(node, kind):
            groups.append([])
        else:
            groups[-1].append(node)
    parts = [_grouped(group, tuple(tighter)) for group in groups]
    return reduce(lambda left, right: ast.BinOp(left, kind(), right), parts)
