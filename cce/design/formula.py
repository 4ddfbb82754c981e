"""Reading a formula: its two sides, the names it uses, and the slips that R users make."""

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser.algos import tokenize

_QUOTED = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`""")


@dataclass(frozen=True)
class Expression:
    """A variable of the model: a column, or Python code over columns."""

    text: str
    tree: ast.expr

    @classmethod
    def column(cls, name: str) -> "Expression":
        """A bare name, which is looked up and never evaluated."""
        return cls(name, ast.Name(name))

    @classmethod
    def code(cls, text: str) -> "Expression":
        """Python code, in which backticks quote names."""
        quoted: dict[str, str] = {}

        def stand_in(match: re.Match[str]) -> str:
            if match[1]:
                return match[1]
            quoted[key := f"_quoted_{len(quoted)}_"] = match[2]
            return key

        try:
            tree = ast.parse(_QUOTED.sub(stand_in, text).strip(), mode="eval").body
        except SyntaxError:
            raise ValueError(
                f"{text!r} in the formula is not valid. Put backticks around a column name that "
                "has spaces or punctuation."
            ) from None
        for node in ast.walk(tree):
            if isinstance(node, ast.Name):
                node.id = quoted.get(node.id, node.id)
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
                raise ValueError(
                    f"In {text!r}, ^ is Python's exclusive or. Write powers with **: I(age**2)."
                )
        return cls(tree.id if isinstance(tree, ast.Name) else text, tree)

    def names(self) -> Iterator[tuple[str, bool]]:
        """Each name used, and whether it is called as a function."""
        nodes = list(ast.walk(self.tree))
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        called = {id(call.func) for call in calls}
        # Arguments of lambdas and targets of comprehensions are not variables.
        local = {node.arg for node in nodes if isinstance(node, ast.arg)}
        for node in nodes:
            if isinstance(node, ast.comprehension):
                local |= {name.id for name in ast.walk(node.target) if isinstance(name, ast.Name)}
        for node in nodes:
            if isinstance(node, ast.Name) and node.id not in local:
                yield node.id, id(node) in called
        for call in calls:
            if function_name(call) == "Q" and call.args and isinstance(call.args[0], ast.Constant):
                yield str(call.args[0].value), False


@dataclass(frozen=True)
class ParsedFormula:
    """The outcome, the event indicator if it is censored, and the right-hand side."""

    outcome: Expression
    event: Expression | None
    terms: Formula
    factors: tuple[Expression, ...]

    @property
    def left(self) -> list[Expression]:
        """The variables of the left-hand side."""
        return [self.outcome] if self.event is None else [self.outcome, self.event]


def function_name(node: ast.AST) -> str | None:
    """The name of the function that a node calls, if it is such a call."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def parse_formula(formula: str, columns: list[str]) -> ParsedFormula:
    """Parse ``outcome ~ terms``. A dot stands for those ``columns`` not in the outcome."""
    if not isinstance(formula, str):
        raise TypeError(
            f"formula must be a string such as 'los ~ age + sex'; got {type(formula).__name__}."
        )
    try:
        left, right = _split(formula)
        outcome, event = _left_side(left, columns)
        taken = {name for side in (outcome, event) if side for name, _ in side.names()}
        _refuse_bare_powers(right)
        available = [name for name in columns if name not in taken]
        context = {"__formulaic_variables_available__": available}
        terms = Formula(f"_ ~ {right}", _context=context).rhs
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"The formula {formula!r} could not be read: {reason}") from None
    if isinstance(terms, tuple):
        raise ValueError(f"The formula {formula!r} has a '|'. For clusters, use cluster=.")
    if len(terms) == 0:
        raise ValueError(
            f"The formula {formula!r} has no terms. For an intercept alone, use '~ 1'."
        )
    factors = {
        factor.expr: (Expression.column if method == "lookup" else Expression.code)(factor.expr)
        for term in terms
        for factor in term.factors
        if (method := factor.eval_method.value) != "literal"
    }
    return ParsedFormula(outcome, event, terms, tuple(factors.values()))


def _split(formula: str) -> tuple[str, str]:
    tildes = [
        formula.index("~", token.source_start)
        for token in tokenize(formula)
        if token.kind.value == "operator" and "~" in token.token
    ]
    if len(tildes) != 1 or not formula[: tildes[0]].strip() or not formula[tildes[0] + 1 :].strip():
        raise ValueError(
            f"The formula {formula!r} needs an outcome, one '~' and terms, as in 'los ~ age + sex'."
        )
    return formula[: tildes[0]].strip(), formula[tildes[0] + 1 :]


def _left_side(text: str, columns: list[str]) -> tuple[Expression, Expression | None]:
    """As in R, the left-hand side is arithmetic: ``after - before ~ x`` fits the difference."""
    if text in columns and re.fullmatch(r"[\w.]+", text):
        return Expression.column(text), None
    whole = Expression.code(text[1:-1] if text[0] + text[-1] == "{}" else text)
    if function_name(whole.tree) != "Surv":
        return whole, None
    assert isinstance(whole.tree, ast.Call)
    named = {keyword.arg: keyword.value for keyword in whole.tree.keywords}
    parts = whole.tree.args + [named.pop(key) for key in ("time", "event") if key in named]
    if len(parts) != 2 or named:
        raise ValueError(
            f"{text!r} must be Surv(time, event): only right-censored outcomes are supported."
        )
    for node in ast.walk(whole.tree):
        if isinstance(node, ast.Name) and not node.id.isidentifier():
            node.id = f"`{node.id}`"
    time, event = (_left_side(ast.unparse(part), columns)[0] for part in parts)
    return time, event


def _refuse_bare_powers(right: str) -> None:
    """Outside I(), ``age**2`` means age crossed with itself, which is just age."""
    for before, token in pairwise(tokenize(right)):
        if token.token in ("^", "**") and before.kind.value in ("name", "python"):
            raise ValueError(
                f"In a formula, {before.token}{token.token} does not raise to a power. "
                f"Write I({before.token}**2)."
            )
