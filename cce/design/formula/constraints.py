"""Turning linear relations, written with the names of terms, into matrices.

They are constraints on a fit, or restrictions to test. There are q coefficients in each of K
fractions. A "cell" is a term in one fraction, written as in ``age[0-10%]``. Each name in the text
is replaced by b[0], b[1], ..., and Python's parser then reads the arithmetic.
"""

import ast
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from cce.core.arrays import Array
from cce.core.options import quoted
from cce.core.terms import Term, matching


def inequalities(constraints: Sequence[str], terms: Sequence[str]) -> tuple[Array, Array]:
    """Return A and c of ``A @ b >= c``, from constraints such as ``"age >= 0"``.

    b holds the q coefficients, and A is (inequalities, q). An equality makes two inequalities.
    """
    # The longest names are tried first, so that "age" is not found inside "I(age ** 2)".
    names = "|".join(map(re.escape, sorted(terms, key=len, reverse=True)))
    pattern = re.compile(rf"`?(?<![\w.])({names})(?![\w.\[(])`?")
    rows = []
    for text in constraints:
        numbered = pattern.sub(lambda match: f"b[{list(terms).index(match[1])}]", text)
        try:
            left, relation, right = re.split(r"(>=|<=|==?)", numbered)
            row = _difference(left, right, len(terms))
        except (SyntaxError, ValueError):
            raise ValueError(
                f"The constraint {text!r} could not be read. Write one linear relation with >=, "
                f"<= or ==, such as '{terms[-1]} >= 0', in the terms {quoted(terms)}."
            ) from None
        rows += [sign * row for sign in {">=": [1], "<=": [-1]}.get(relation, [1, -1])]
    table = np.reshape(rows, (-1, len(terms) + 1))
    return table[:, :-1], -table[:, -1]


def equations(
    texts: Sequence[str], terms: Sequence[Term], fractions: Mapping[str, Array]
) -> tuple[Array, Array]:
    """Return R and r of ``R @ b == r``, from strings such as ``"age[90-100%] = age[0-10%]"``.

    b holds the K q coefficients, one fraction after another. ``fractions`` gives the (K,) weights
    that each name in brackets stands for. A term with several coefficients makes an equation for
    each.
    """
    rows = []
    unit_vectors = np.eye(len(terms))
    for text in texts:
        try:
            numbered, cells = _with_numbered_cells(text, terms, fractions)
            count = max(len(columns) for _, columns in cells)
            cell_rows = [
                [np.kron(weights, unit_vectors[j]) for j in np.broadcast_to(columns, count)]
                for weights, columns in cells
            ]
            for chain in re.split("[,;]", numbered):
                for left, right in pairwise(
                    re.split("==?", chain) if "=" in chain else [chain, "0"]
                ):
                    *factors, constant = _difference(left, right, len(cells))
                    rows += [[*row, constant] for row in np.tensordot(factors, cell_rows, 1)]
        except (SyntaxError, ValueError):
            name = terms[-1].name
            first, *_, last = fractions
            raise ValueError(
                f"The restriction {text!r} could not be read. Write linear equations such as "
                f"'{name}[{first}] = {name}[{last}]'. The terms are "
                f"{quoted(term.name for term in terms)}, and the fractions {quoted(fractions, 11)}."
            ) from None
    table = np.array(rows)
    return table[:, :-1], -table[:, -1]


def _with_numbered_cells(
    text: str, terms: Sequence[Term], fractions: Mapping[str, Array]
) -> tuple[str, list[tuple[Array, list[int]]]]:
    """Replace each "term[fraction]" in the text by b[0], b[1], and so on.

    Return the new text, and for each cell the (K,) weights of its fraction and the positions of its
    term's coefficients.
    """
    labels = "|".join(map(re.escape, fractions))
    *pieces, rest = re.split(rf"\[\s*({labels})\s*\]", text)
    numbered = ""
    cells = list[tuple[Array, list[int]]]()
    for before, fraction in zip(pieces[::2], pieces[1::2], strict=True):
        # Take the longest ending that names a term, so that "age" is not found in "sex:age".
        starts = (match.start() for match in re.finditer(r"(?<![\w.])\S", before))
        start = next((i for i in starts if matching(before[i:].strip(), terms)), None)
        if start is None:
            raise ValueError("no such term")
        numbered += f"{before[:start]}b[{len(cells)}]"
        cells.append((fractions[fraction], matching(before[start:].strip(), terms)))
    return numbered + rest, cells


def _difference(left: str, right: str, unknowns: int) -> Array:
    """Return the linear form of ``left - right``, as ``_linear_form`` gives it."""
    return _linear_form(ast.parse(f"({left}) - ({right})", mode="eval").body, unknowns)


def _linear_form(node: ast.expr, unknowns: int) -> Array:
    """Return the multiplier of each of b[0], b[1], ... in an expression, and then its constant.

    The array is (unknowns + 1,). An expression that is not linear in b raises a ValueError.
    """
    match node:
        case ast.Constant(int(value) | float(value)):
            return np.append(np.zeros(unknowns), value)
        case ast.Subscript(ast.Name("b"), ast.Constant(int(position))):
            return 1.0 * (np.arange(unknowns + 1) == position)
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            return _linear_form(operand, unknowns) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left, operator, right):
            a, b = _linear_form(left, unknowns), _linear_form(right, unknowns)
            if isinstance(operator, ast.Add | ast.Sub):
                return a + b if isinstance(operator, ast.Add) else a - b
            if isinstance(operator, ast.Mult) and not (a[:-1].any() and b[:-1].any()):
                return a * b[-1] if a[:-1].any() else b * a[-1]
            if isinstance(operator, ast.Div) and b[-1] and not b[:-1].any():
                return a / b[-1]
    raise ValueError("not linear")
