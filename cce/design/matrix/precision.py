"""The rounding errors of a design whose covariates were stored in single precision.

Age in float32 differs from year less birth year by about 1e-6. That is rounding error, and a
regression on all three must not take it for information.
"""

import numpy as np

from cce.core.arrays import Array
from cce.design.columns.storage import is_single_precision
from cce.design.formula.recipes import Rows
from cce.design.matrix.encoder import Encoder

# The size of the errors is judged on about this many rows.
_ROWS = 1000


def rounding_noise(X: Array, encoder: Encoder, rows: Rows) -> Array:
    """(r, q): for each such covariate, how its rounding error moves the columns of X."""
    some, found = slice(None, None, len(X) // _ROWS + 1), []
    numbers = {k: x.to_numpy()[some] for k, x in rows.columns.items() if x.dtype == float}
    numbers = {k: x for k, x in numbers.items() if np.isfinite(x).all()}  # a level may be infinite
    for name, values in numbers.items():
        is_exact = (values == values.round()) & (np.abs(values) < 2**24)
        if is_exact.all() or not is_single_precision(values):
            continue
        error = np.finfo(np.float32).eps * np.sqrt(np.square(values * ~is_exact).mean())
        variables = {x.bound.text: x.bound.columns for x in encoder.recipes}
        variables = {text: columns for text, columns in variables.items() if name in columns}
        uses = [any(part.variable in variables for part in x.parts) for x in encoder.named]
        # Its slope is found beside any columns that it is combined with, as in I(age - tenure).
        beside = {x for columns in variables.values() for x in columns if x in numbers} - {name}
        sources = np.column_stack([values, *(numbers[x] for x in sorted(beside))])
        slopes = np.linalg.lstsq(sources - sources.mean(axis=0), X[some] - X[0], rcond=None)[0]
        found.append(error * slopes[0] * uses)
    return np.reshape(found, (-1, X.shape[1]))
