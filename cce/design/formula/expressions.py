"""One variable of a formula, read as Python code with R's names and R's order of operations."""

import ast
import copy
import keyword
import re
import unicodedata
from collections.abc import Container, Iterator
from dataclasses import dataclass
from functools import reduce

STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
# A string; a name in backticks; or a name that may hold dots, and may be that of an argument.
_WORD = re.compile(rf"({STRING})|`([^`]*)`|(?<![\w.])([^\W\d]\w*(?:\.\w+)*)(?=(\s*=(?!=))?)")
_KEYWORDS_OF_EXPRESSIONS = {"and", "or", "not", "in", "is", "if", "else", "for", "lambda"}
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
    """A column, or code over columns. The names in ``tree`` need not be identifiers."""

    text: str  # as tables show it
    tree: ast.expr

    @classmethod
    def column(cls, name: str) -> "Expression":
        """A bare name, which is looked up and never evaluated."""
        return cls(name, ast.Name(name, ast.Load()))

    @classmethod
    def code(cls, text: str, columns: Container[str]) -> "Expression":
        """Code in which backticks quote names, and a column's name may hold dots."""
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
    """How to write here what would not parse."""
    hints = (hint for pattern, hint in _R_SPELLINGS.items() if re.search(pattern, text))
    return next(hints, "Put backticks around a column name that has spaces or punctuation.")


def free_names(tree: ast.AST) -> Iterator[ast.Name]:
    """Each use of a name, but for the arguments of lambdas and the targets of comprehensions."""
    nodes = list(ast.walk(tree))
    names = [node for node in nodes if isinstance(node, ast.Name)]
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {name.id for name in names if isinstance(name.ctx, ast.Store)}
    return (name for name in names if name.id not in local)


def function_name(node: ast.AST) -> str | None:
    """The name of the function that a node calls, if it is such a call."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def written(node: ast.expr) -> str:
    """Part of an expression as it could be typed. A bound function's name loses its "()"."""
    if isinstance(node, ast.Name):
        return node.id
    node = copy.deepcopy(node)
    for name in free_names(node):
        name.id = name.id.removesuffix("()")
        name.id = name.id if all(map(_is_plain, name.id.split("."))) else f"`{name.id}`"
    return ast.unparse(node)


class _StandIns:
    """Replaces each name that Python would refuse or alter by one that it will not."""

    def __init__(self, columns: Container[str]) -> None:
        self._columns = columns
        self.names: dict[str, str] = {}
        self._typed: dict[str, str] = {}

    def __call__(self, match: re.Match[str]) -> str:
        string, quoted, word, is_argument = match.groups()
        if string:
            return string
        if quoted is not None:
            return f" {self._new(quoted, match[0])} "
        parts = word.split(".")
        if len(parts) > 1 and (
            is_argument or parts[0] in ("as", "is")
        ):  # include.lowest=, as.factor
            return self._new(word, word)
        is_called = match.string[match.end() :].lstrip().startswith("(")
        for length in range(len(parts) - is_called, 0, -1):
            name = ".".join(parts[:length])
            if name in self._columns and not (_is_plain(name) or name in _KEYWORDS_OF_EXPRESSIONS):
                return ".".join([self._new(name, name), *parts[length:]])
        return str(word)

    def as_typed(self, source: str) -> str:
        return re.sub(r"_name_\d+_", lambda match: self._typed.get(match[0], match[0]), source)

    def _new(self, name: str, typed: str) -> str:
        key = f"_name_{len(self.names)}_"
        self.names[key], self._typed[key] = name, typed
        return key


def _is_plain(name: str) -> bool:
    is_kept = unicodedata.normalize("NFKC", name) == name  # Python reads the micro sign as mu
    return name.isidentifier() and is_kept and not keyword.iskeyword(name)


class _RPrecedence(ast.NodeTransformer):
    """Python reads ``a == 1 & b`` as ``a == (1 & b)``. R, and every reader, compares first."""

    def __init__(self, source: str) -> None:
        self._source = source.encode()  # offsets count bytes

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sequence = self._flattened(node.left)
        for operator, operand in zip(node.ops, node.comparators, strict=True):
            sequence += [operator, *self._flattened(operand)]
        return _grouped(sequence, (ast.BitOr, ast.BitAnd))

    def _flattened(self, node: ast.expr) -> list[ast.AST]:
        before, after = self._source[: node.col_offset], self._source[node.end_col_offset :]
        is_enclosed = before.rstrip().endswith(b"(") and after.lstrip().startswith(b")")
        is_logical = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)
        if is_enclosed or not is_logical:
            return [self.visit(node)]
        assert isinstance(node, ast.BinOp)
        return [*self._flattened(node.left), node.op, *self._flattened(node.right)]


def _grouped(sequence: list, loosest_first: tuple[type[ast.operator], ...]) -> ast.expr:
    """A tree from operands and operators in turn."""
    if not loosest_first:
        first, *rest = sequence
        return ast.Compare(first, rest[::2], rest[1::2]) if rest else first
    kind, *tighter = loosest_first
    groups: list[list[ast.AST]] = [[]]
    for item in sequence:
        if isinstance(item, kind):
            groups.append([])
        else:
            groups[-1].append(item)
    parts = [_grouped(group, tuple(tighter)) for group in groups]
    return reduce(lambda left, right: ast.BinOp(left, kind(), right), parts)
