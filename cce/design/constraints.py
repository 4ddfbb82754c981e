"""Linear constraints written with the names of terms."""

import re
from collections.abc import Sequence

import numpy as np
from formulaic.utils.constraints import LinearConstraints

from cce.arrays import Array
from cce.options import quoted


def inequalities(constraints: Sequence[str], terms: Sequence[str]) -> tuple[Array, Array]:
    """A and c of ``A @ b >= c``, from strings such as ``"age >= 0"``."""
    # Longest first, so that "age" is not found inside "I(age ** 2)".
    names = "|".join(map(re.escape, sorted(terms, key=len, reverse=True)))
    pattern = re.compile(rf"`?(?<![\w.])({names})(?![\w.\[(])`?")
    stand_ins = [f"b{j}_" for j in range(len(terms))]
    rows, bounds = [], []
    for text in constraints:
        plain = pattern.sub(lambda match: stand_ins[list(terms).index(match[1])], text)
        try:
            left, relation, right = re.split(r"(>=|<=|==?)", plain)
            parsed = LinearConstraints.from_spec(f"({left}) = ({right})", stand_ins)
            (row,), (bound,) = parsed.constraint_matrix, parsed.constraint_values
        except Exception as error:  # formulaic raises many types here
            raise ValueError(
                f"The constraint {text!r} could not be read. Write one linear relation with >=, "
                f"<= or ==, such as '{terms[-1]} >= 0', in the terms {quoted(terms)}."
            ) from error
        for sign in {">=": [1], "<=": [-1]}.get(relation, [1, -1]):
            rows.append(sign * row)
            bounds.append(sign * bound)
    return np.array(rows, dtype=float).reshape(-1, len(terms)), np.array(bounds, dtype=float)
