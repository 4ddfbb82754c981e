"""Reading a formula: its two sides, its variables, and its terms.

Each variable is cut out and given a safe name, so that formulaic sees only the algebra of terms.
"""

import ast
import re
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass

from formulaic import Formula
from formulaic.errors import FormulaicError

from cce.design.formula.expressions import (
    STRING,
    Expression,
    free_names,
    function_name,
    spelling_hint,
    written,
)

_QUOTED = re.compile(rf"{STRING}|`[^`]*`")
_TOKEN = re.compile(
    r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.]))"
    r"|(?P<name>`_*`|[\w.]+(?![\w.(\[]))"
    r"|(?P<code>\{_*\}|[\w.]+(?:\(_*\)|\[_*\])(?:\(_*\)|\[_*\]|\.\w+)*)"
    r"|(?P<operator>\*\*|%in%|[-+*/^()|]|:(?!:))"
    r"|(?P<other>\S)"
)
_VARIABLE = r"v\d+"
_NUMBER = r"(?<![\w.])[\d.][\w.]*(?:(?<=[eE])[-+]\d+)?"
# Arithmetic that the algebra of terms would accept, and read as something else.
_FORGOTTEN_I = re.compile(
    rf"\((?:{_VARIABLE}[-+*/]{_NUMBER}|{_NUMBER}[-*/]{_VARIABLE}|(?:{_VARIABLE})?-{_VARIABLE})\)"
    rf"(?:\^{_NUMBER})?"
    rf"|(?:{_VARIABLE}|\({_VARIABLE}\))\^{_NUMBER}"
    rf"|{_VARIABLE}[*/:]{_NUMBER}|(?<!\^){_NUMBER}[*/:]{_VARIABLE}"
    rf"|(?:{_VARIABLE}[-+])?(?<![\^\w.])(?![01](?![\w.])){_NUMBER}"
)


@dataclass(frozen=True, eq=False)
class ParsedFormula:
    """The variables of both sides, and the terms.

    Attributes
    ----------
    left : the outcome, and then the event indicator if it is censored.
    variables : those that the terms use, in their order; and then so many ``offsets``.
    terms : each as the positions of its variables; the intercept has none.
    effects : the sets of fixed effects after a ``|``, each as its columns.
    unused : variables that were written only to be removed, as in ``. - id``.
    """

    left: tuple[Expression, ...]
    variables: tuple[Expression, ...]
    terms: tuple[tuple[int, ...], ...]
    effects: tuple[tuple[str, ...], ...]
    unused: tuple[Expression, ...]
    offsets: int


def parse_formula(
    formula: str, columns: Sequence[str], reserved: Sequence[str], defined: Container[str] = ()
) -> ParsedFormula:
    """Parse ``outcome ~ terms``. A dot is the columns not in the outcome or ``reserved``.

    A function that the user has ``defined`` keeps its meaning, though it is named as one of ours.
    """
    if not isinstance(formula, str):
        raise TypeError(
            f"formula must be a string such as 'los ~ age + sex'; got {type(formula).__name__}."
        )
    sides = _masked(formula).split("~")
    if len(sides) > 2 and re.search(r"[|(\[]", sides[1]):
        raise ValueError(
            f"The formula {formula!r} has a second '~', but instruments are not supported. To see "
            "their own effect, put them among the terms."
        )
    if len(sides) != 2 or not all(side.strip() for side in sides):
        raise ValueError(
            f"The formula {formula!r} needs an outcome, one '~' and terms, as in 'los ~ age + sex'."
        )
    left = _left_side(formula[: len(sides[0])].strip(), columns)
    right, effects = _split_effects(formula[len(sides[0]) + 1 :], formula)
    taken = {name.id for side in left for name in free_names(side.tree)} | {
        *reserved,
        *sum(effects, ()),
    }
    algebra = _Algebra(formula, columns, [name for name in columns if name not in taken])
    terms, variables = algebra.terms(right), algebra.variables
    unused = [each for i, each in enumerate(variables) if not any(i in term for term in terms)]
    offsets = [] if "offset" in defined else _take_offsets(terms, variables)
    used = list(dict.fromkeys(i for term in terms for i in term))
    return ParsedFormula(
        left,
        (*(variables[i] for i in used), *offsets),
        tuple(tuple(map(used.index, term)) for term in terms),
        effects,
        tuple(unused),
        len(offsets),
    )


def _take_offsets(terms: list[tuple[int, ...]], variables: list[Expression]) -> list[Expression]:
    """Remove each ``offset(x)`` from the terms, and give its x."""
    found = []
    for term in [x for x in terms if any(function_name(variables[i].tree) == "offset" for i in x)]:
        call = variables[term[0]].tree
        if len(term) > 1 or not isinstance(call, ast.Call) or len(call.args) != 1 or call.keywords:
            raise ValueError(
                "offset() takes one argument, and stands alone: y ~ x + offset(log(years))."
            )
        terms.remove(term)
        found.append(Expression(written(call.args[0]), call.args[0]))
    if not terms:
        raise ValueError("The formula has only an offset. Give it an Intercept too.")
    return found


def _split_effects(right: str, formula: str) -> tuple[str, tuple[tuple[str, ...], ...]]:
    """The terms, and the sets that follow a bar outside all brackets: ``a + b^c``."""
    terms, bar, _ = _masked(right).partition("|")
    if not bar or terms.count("(") > terms.count(")"):
        return right, ()
    name, after = r"\s*(?:[\w.]+|`[^`]*`)\s*", right[len(terms) + 1 :]
    if slopes := re.search(r"([\w.]+)\s*\[+\s*([\w.]+)", after):
        raise ValueError(
            f"In {formula!r}, varying slopes cannot be absorbed. Put them among the terms, as in "
            f"'+ C({slopes[1]}):{slopes[2]}'."
        )
    if not re.fullmatch(rf"{name}(?:[+^]{name})*", after):
        raise ValueError(
            f"In {formula!r}, the '|' must be followed by columns, as in 'y ~ x | firm + year'. "
            "Write 'industry^year' for one effect for each pair. Instruments are not supported."
        )
    sets: list[list[str]] = []
    for sign, word, ticked in re.findall(r"([+^])\s*(?:([\w.]+)|`([^`]*)`)", f"+{after}"):
        sets += [[]] if sign == "+" else []
        sets[-1].append(word or ticked)
    return right[: len(terms)], tuple(dict.fromkeys(map(tuple, sets)))


def _left_side(text: str, columns: Sequence[str]) -> tuple[Expression, ...]:
    """As in R, the left-hand side is arithmetic: ``after - before ~ x`` fits the difference."""
    if text in columns and re.fullmatch(r"[\w.]+", text):
        return (Expression.column(text),)
    text = text[1:-1] if text[0] + text[-1] == "{}" else text
    whole = Expression.code(text, columns)
    if function_name(whole.tree) != "Surv":
        return (whole if isinstance(whole.tree, ast.Name) else Expression(text, whole.tree),)
    assert isinstance(whole.tree, ast.Call)
    named = {keyword.arg: keyword.value for keyword in whole.tree.keywords}
    parts = whole.tree.args + [named.pop(key) for key in ("time", "event") if key in named]
    if len(parts) != 2 or named:
        raise ValueError(
            f"{text!r} must be Surv(time, event): only right-censored outcomes are supported."
        )
    return tuple(Expression(written(part), part) for part in parts)


def _masked(text: str) -> str:
    """The text with underscores inside quotes, braces and calls, leaving the algebra of terms."""
    masked = list(_QUOTED.sub(lambda m: m[0][0] + "_" * (len(m[0]) - 2) + m[0][-1], text))
    depth, before = 0, " "
    for i, character in enumerate(masked):
        follows_code = re.match(r"[\w.\]]", before) or (before == ")" and masked[i - 2] in "_(")
        if character == "{" or (character in "([" and (depth or follows_code)):
            depth += 1
            masked[i] = character if depth == 1 else "_"
        elif depth:
            depth -= character in ")]}"
            masked[i] = "_" if depth else character
        before = character
    return "".join(masked)


class _Algebra:
    """The right-hand side, with v0, v1, ... for its variables."""

    def __init__(self, formula: str, columns: Sequence[str], others: list[str]) -> None:
        self._formula, self._columns, self._others = formula, columns, others
        self.variables: list[Expression] = []
        self._positions: dict[tuple[str, bool], int] = {}

    def terms(self, right: str) -> list[tuple[int, ...]]:
        unquoted = _QUOTED.sub("", right)
        if any(unquoted.count(a) != unquoted.count(b) for a, b in ("()", "[]", "{}")):
            raise self._unreadable("its brackets do not pair up. Close each one.")
        tokens = list(self._tokens(right))
        self._refuse_arithmetic("".join(tokens).replace("**", "^"))
        try:
            terms = Formula(" ".join(tokens))
        except (FormulaicError, SyntaxError) as error:
            raise self._unreadable(self._restored(str(error).splitlines()[0])) from None
        if len(terms) == 0:
            raise ValueError(
                f"The formula {self._formula!r} has no terms. For an intercept alone, use '~ 1'."
            )
        return [tuple(int(f.expr[1:]) for f in term.factors if f.expr != "1") for term in terms]

    def _tokens(self, right: str) -> Iterator[str]:
        if re.search(r"%in%\s*\(", _masked(right)):
            raise self._unreadable("%in% takes one variable on its right. Write a:b:c instead.")
        for match in _TOKEN.finditer(_masked(right)):
            kind, text = match.lastgroup, right[match.start() : match.end()]
            if text == "|":
                raise ValueError(
                    f"The formula {self._formula!r} has a random effect, and cce has none. For "
                    "dependent rows use cluster='id', or for fixed effects 'y ~ x | id'."
                )
            if text == ".":
                names = [self._name(Expression.column(name)) for name in self._others]
                yield f"({'+'.join(names) or '1-1'})"
            elif kind == "name":
                yield self._name(Expression.column(text[1:-1] if text[0] == "`" else text))
            elif kind == "code":
                code = text[1:-1] if text[0] == "{" else text
                yield self._name(Expression.code(code, self._columns))
            elif kind == "other":
                cure = "Put a comparison inside I(...)." if text in "<>=&" else spelling_hint(right)
                raise self._unreadable(f"{text!r} has no meaning there. {cure}")
            else:
                yield ":" if text == "%in%" else text  # formulaic's own would add a main effect

    def _name(self, variable: Expression) -> str:
        key = (variable.text, isinstance(variable.tree, ast.Name))
        if key not in self._positions:
            self._positions[key] = len(self.variables)
            self.variables.append(variable)
        return f"v{self._positions[key]}"

    def _refuse_arithmetic(self, algebra: str) -> None:
        if slip := _FORGOTTEN_I.search(algebra):
            meant = re.sub(r"(?<![eE(])[-+*/:]", r" \g<0> ", slip[0]).replace(":", "*")
            meant = self._restored(re.sub(r"^\((.*)\)$", r"\1", meant).replace("^", "**"))
            raise ValueError(
                f"In the formula {self._formula!r}, operators combine terms and do no arithmetic. "
                f"To compute {meant}, write I({meant})."
            )

    def _restored(self, text: str) -> str:
        return re.sub(r"\bv(\d+)\b", lambda match: self.variables[int(match[1])].text, text)

    def _unreadable(self, reason: str) -> ValueError:
        return ValueError(f"The formula {self._formula!r} could not be read: {reason}")
