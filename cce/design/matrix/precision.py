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
    """Return the (r, q) factor of the rounding errors in the q columns of X.

    There is a row for each of the r covariates that were stored in single precision. It holds how
    far that covariate's typical rounding error moves each column.
    """
    subsample = slice(None, None, len(X) // _ROWS + 1)
    noise = []
    numbers = {
        name: column.to_numpy()[subsample]
        for name, column in rows.columns.items()
        if column.dtype == float
    }
    # A number that serves as a factor's level may be infinite.
    numbers = {name: values for name, values in numbers.items() if np.isfinite(values).all()}
    for name, values in numbers.items():
        is_exact = (values == values.round()) & (np.abs(values) < 2**24)
        if is_exact.all() or not is_single_precision(values):
            continue
        error = np.finfo(np.float32).eps * np.sqrt(np.square(values * ~is_exact).mean())
        variables = {recipe.bound.text: recipe.bound.columns for recipe in encoder.recipes}
        variables = {text: columns for text, columns in variables.items() if name in columns}
        is_used_by = [
            any(part.variable in variables for part in term.parts) for term in encoder.named
        ]
        # The slope of X on the covariate is found by a regression that also holds any columns that
        # the covariate is combined with, as in I(age - tenure).
        beside = {
            other for columns in variables.values() for other in columns if other in numbers
        } - {name}
        sources = np.column_stack([values, *(numbers[other] for other in sorted(beside))])
        slopes = np.linalg.lstsq(sources - sources.mean(axis=0), X[subsample] - X[0], rcond=None)[0]
        noise.append(error * slopes[0] * is_used_by)
    return np.reshape(noise, (-1, X.shape[1]))
