"""Linear constraints written with the names of terms."""

import ast
import re
from collections.abc import Sequence

import numpy as np

from cce.core.arrays import Array
from cce.core.options import quoted


def inequalities(constraints: Sequence[str], terms: Sequence[str]) -> tuple[Array, Array]:
    """A and c of ``A @ b >= c``, from strings such as ``"age >= 0"``."""
    # Longest first, so that "age" is not found inside "I(age ** 2)".
    names = "|".join(map(re.escape, sorted(terms, key=len, reverse=True)))
    pattern = re.compile(rf"`?(?<![\w.])({names})(?![\w.\[(])`?")
    rows = []
    for text in constraints:
        plain = pattern.sub(lambda match: f"b[{list(terms).index(match[1])}]", text)
        try:
            left, relation, right = re.split(r"(>=|<=|==?)", plain)
            row = _linear(ast.parse(f"({left}) - ({right})", mode="eval").body, len(terms))
        except (SyntaxError, ValueError):
            raise ValueError(
                f"The constraint {text!r} could not be read. Write one linear relation with >=, "
                f"<= or ==, such as '{terms[-1]} >= 0', in the terms {quoted(terms)}."
            ) from None
        rows += [sign * row for sign in {">=": [1], "<=": [-1]}.get(relation, [1, -1])]
    table = np.reshape(rows, (-1, len(terms) + 1))
    return table[:, :-1], -table[:, -1]


def _linear(node: ast.expr, terms: int) -> Array:
    """The factor of each coefficient in an expression, and then its constant."""
    match node:
        case ast.Constant(int(value) | float(value)):
            return np.append(np.zeros(terms), value)
        case ast.Subscript(ast.Name("b"), ast.Constant(int(position))):
            return 1.0 * (np.arange(terms + 1) == position)
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            return _linear(operand, terms) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left, operator, right):
            a, b = _linear(left, terms), _linear(right, terms)
            if isinstance(operator, ast.Add | ast.Sub):
                return a + b if isinstance(operator, ast.Add) else a - b
            if isinstance(operator, ast.Mult) and not (a[:-1].any() and b[:-1].any()):
                return a * b[-1] if a[:-1].any() else b * a[-1]
            if isinstance(operator, ast.Div) and b[-1] and not b[:-1].any():
                return a / b[-1]
    raise ValueError("not linear")
