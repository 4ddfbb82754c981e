"""Reading a formula: its two sides, its variables, and its terms.

A "variable" is a column, or code such as ``log(cost)``. A "term" is a product of variables, such as
``a:b``. The "algebra of terms" is the set of rules by which ``a * b`` becomes ``a + b + a:b``. Each
variable is cut out and given a safe name, v0, v1, ..., so that formulaic sees only that algebra.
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
# This matches arithmetic written without I(), such as age^2 or (age - 65). The algebra of terms
# would accept it, and read it as something else.
_FORGOTTEN_I = re.compile(
    rf"\((?:{_VARIABLE}[-+*/]{_NUMBER}|{_NUMBER}[-*/]{_VARIABLE}|(?:{_VARIABLE})?-{_VARIABLE})\)"
    rf"(?:\^{_NUMBER})?"
    rf"|(?:{_VARIABLE}|\({_VARIABLE}\))\^{_NUMBER}"
    rf"|{_VARIABLE}[*/:]{_NUMBER}|(?<!\^){_NUMBER}[*/:]{_VARIABLE}"
    rf"|(?:{_VARIABLE}[-+])?(?<![\^\w.])(?![01](?![\w.])){_NUMBER}"
)


@dataclass(frozen=True, eq=False)
class ParsedFormula:
    """The variables of both sides of a formula, and its terms.

    Attributes
    ----------
    left : the outcome, and then the event indicator if it is censored.
    variables : the variables that the terms use, in their order, and then the offsets.
    terms : for each term, the positions of its variables. The intercept has none.
    effects : the sets of fixed effects after a ``|``, each as the names of its columns.
    unused : variables that were written only to be removed, as in ``. - id``.
    offsets : how many of the ``variables``, at the end, are offsets.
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
    """Parse a formula of the form ``outcome ~ terms``.

    A dot stands for all the ``columns`` that are not in the outcome, the fixed effects or
    ``reserved``. ``defined`` holds the user's own names: if "offset" is among them, that function
    keeps the user's meaning.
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
    outcome_names = {name.id for side in left for name in free_names(side.tree)}
    taken = outcome_names | {*reserved, *sum(effects, ())}
    algebra = _TermAlgebra(formula, columns, [name for name in columns if name not in taken])
    terms = algebra.terms(right)
    variables = algebra.variables
    unused = [
        variable for i, variable in enumerate(variables) if not any(i in term for term in terms)
    ]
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
    """Remove each ``offset(x)`` from ``terms``, in place, and return the expressions x."""
    offsets = []
    offset_terms = [
        term for term in terms if any(function_name(variables[i].tree) == "offset" for i in term)
    ]
    for term in offset_terms:
        call = variables[term[0]].tree
        if len(term) > 1 or not isinstance(call, ast.Call) or len(call.args) != 1 or call.keywords:
            raise ValueError(
                "offset() takes one argument, and stands alone: y ~ x + offset(log(years))."
            )
        terms.remove(term)
        offsets.append(Expression(written(call.args[0]), call.args[0]))
    if not terms:
        raise ValueError("The formula has only an offset. Give it an Intercept too.")
    return offsets


def _split_effects(right: str, formula: str) -> tuple[str, tuple[tuple[str, ...], ...]]:
    """Split the right-hand side into the text of its terms and its sets of fixed effects.

    The sets follow a bar that is outside all brackets. ``x | a + b^c`` has (a,) and (b, c).
    """
    terms, bar, _ = _masked(right).partition("|")
    if not bar or terms.count("(") > terms.count(")"):
        return right, ()
    name_pattern = r"\s*(?:[\w.]+|`[^`]*`)\s*"
    after = right[len(terms) + 1 :]
    if slopes := re.search(r"([\w.]+)\s*\[+\s*([\w.]+)", after):
        raise ValueError(
            f"In {formula!r}, varying slopes cannot be absorbed. Put them among the terms, as in "
            f"'+ C({slopes[1]}):{slopes[2]}'."
        )
    if not re.fullmatch(rf"{name_pattern}(?:[+^]{name_pattern})*", after):
        raise ValueError(
            f"In {formula!r}, the '|' must be followed by columns, as in 'y ~ x | firm + year'. "
            "Write 'industry^year' for one effect for each pair. Instruments are not supported."
        )
    sets: list[list[str]] = []
    for sign, word, ticked in re.findall(r"([+^])\s*(?:([\w.]+)|`([^`]*)`)", f"+{after}"):
        if sign == "+":
            sets.append([])
        sets[-1].append(word or ticked)
    return right[: len(terms)], tuple(dict.fromkeys(map(tuple, sets)))


def _left_side(text: str, columns: Sequence[str]) -> tuple[Expression, ...]:
    """Return the outcome's expression; or for ``Surv(time, event)``, the time's and the event's.

    As in R, the left-hand side is arithmetic: ``after - before ~ x`` fits the difference.
    """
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
    """Return the text with underscores in place of all that is inside quotes, braces and calls.

    Only the algebra of terms is left to search. The length is unchanged, so a position in the
    result is also a position in ``text``.
    """
    masked = list(_QUOTED.sub(lambda m: m[0][0] + "_" * (len(m[0]) - 2) + m[0][-1], text))
    depth = 0
    previous = " "
    for i, character in enumerate(masked):
        follows_code = re.match(r"[\w.\]]", previous) or (previous == ")" and masked[i - 2] in "_(")
        if character == "{" or (character in "([" and (depth or follows_code)):
            depth += 1
            masked[i] = character if depth == 1 else "_"
        elif depth:
            depth -= character in ")]}"
            masked[i] = "_" if depth else character
        previous = character
    return "".join(masked)


class _TermAlgebra:
    """A reader of the right-hand side, which hands it to formulaic with v0, v1, ... as variables.

    ``others`` are the columns that a dot stands for. ``variables`` gathers the variables as they
    are met, so that v0 is the first of them.
    """

    def __init__(self, formula: str, columns: Sequence[str], others: list[str]) -> None:
        self._formula, self._columns, self._others = formula, columns, others
        self.variables: list[Expression] = []
        self._positions: dict[tuple[str, bool], int] = {}

    def terms(self, right: str) -> list[tuple[int, ...]]:
        """Expand the right-hand side, and return each term as the positions of its variables."""
        unquoted = _QUOTED.sub("", right)
        if any(
            unquoted.count(opening) != unquoted.count(closing)
            for opening, closing in ("()", "[]", "{}")
        ):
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
        return [
            tuple(int(factor.expr[1:]) for factor in term.factors if factor.expr != "1")
            for term in terms
        ]

    def _tokens(self, right: str) -> Iterator[str]:
        """Yield the operators and numbers of the right-hand side, and safe names for variables."""
        if re.search(r"%in%\s*\(", _masked(right)):
            raise self._unreadable("%in% takes one variable on its right. Write a:b:c instead.")
        for match in _TOKEN.finditer(_masked(right)):
            kind = match.lastgroup
            text = right[match.start() : match.end()]
            if text == "|":
                raise ValueError(
                    f"The formula {self._formula!r} has a random effect, and cce has none. For "
                    "dependent rows use cluster='id', or for fixed effects 'y ~ x | id'."
                )
            if text == ".":
                names = [self._safe_name(Expression.column(name)) for name in self._others]
                yield f"({'+'.join(names) or '1-1'})"
            elif kind == "name":
                yield self._safe_name(Expression.column(text[1:-1] if text[0] == "`" else text))
            elif kind == "code":
                code = text[1:-1] if text[0] == "{" else text
                yield self._safe_name(Expression.code(code, self._columns))
            elif kind == "other":
                cure = "Put a comparison inside I(...)." if text in "<>=&" else spelling_hint(right)
                raise self._unreadable(f"{text!r} has no meaning there. {cure}")
            else:
                yield ":" if text == "%in%" else text  # formulaic's own would add a main effect

    def _safe_name(self, variable: Expression) -> str:
        """Return a variable's safe name, such as "v0", and record the variable if it is new."""
        key = (variable.text, isinstance(variable.tree, ast.Name))
        if key not in self._positions:
            self._positions[key] = len(self.variables)
            self.variables.append(variable)
        return f"v{self._positions[key]}"

    def _refuse_arithmetic(self, algebra: str) -> None:
        """Raise an error for arithmetic that was written without ``I()``, such as ``age^2``."""
        if slip := _FORGOTTEN_I.search(algebra):
            meant = re.sub(r"(?<![eE(])[-+*/:]", r" \g<0> ", slip[0]).replace(":", "*")
            meant = self._restored(re.sub(r"^\((.*)\)$", r"\1", meant).replace("^", "**"))
            raise ValueError(
                f"In the formula {self._formula!r}, operators combine terms and do no arithmetic. "
                f"To compute {meant}, write I({meant})."
            )

    def _restored(self, text: str) -> str:
        """Replace each safe name in the text by the variable as the user wrote it."""
        return re.sub(r"\bv(\d+)\b", lambda match: self.variables[int(match[1])].text, text)

    def _unreadable(self, reason: str) -> ValueError:
        """Return the error that says that the formula could not be read, and why."""
        return ValueError(f"The formula {self._formula!r} could not be read: {reason}")
