"""The test that a described variable has the same mean in every fraction.

Wald's test rejects too often for a rare level or a skewed variable, because a fraction whose mean
is low by chance also has too small a standard error. So the test takes its variances from the
hypothesis, as a score test does. A proportion's variance follows from the common proportion. A
number's may differ by fraction, so it is only raised to what it would be if the number were
unrelated to the outcome.
"""

import numpy as np

from cce.core.arrays import Array
from cce.description.quantities import FractionMeans
from cce.description.tables import Tabulated
from cce.inference.hypotheses.wald import WaldTest, quiet_test
from cce.inference.intervals.degrees import MOST_DEGREES


def equal_means_test(table: Tabulated, columns: list[int], subject: str) -> WaldTest:
    """Test these lines of a table of means. ``subject`` begins the hypothesis, as "'age' is"."""
    inference = table.inference
    fractions = inference.analysis.fractions
    if len(fractions) == 1:
        raise ValueError("test_constant compares fractions, and this grid has one. Give more.")
    means = inference.singles[0].quantity
    assert isinstance(means, FractionMeans)
    names = [f"{means.model.lines[j].term.name} in {row}" for row in fractions for j in columns]
    cells = inference.cells(columns, names)

    values = table.values.columns(columns)
    rows = np.where(values.effective_rows > 0, values.effective_rows, np.nan)[:-1]
    under_null = (np.array([_variance(means, j) for j in columns]) / rows).ravel()
    is_proportion = np.tile(values.is_proportion, len(fractions))
    binomial = cells.estimate * (1 - cells.estimate) / rows.ravel()
    # What a proportion's variance has beyond the binomial, from clusters and edges, is kept.
    observed = np.where(is_proportion, binomial, np.diag(cells.covariance))
    is_lowered = is_proportion & (observed > under_null)
    factors = np.sqrt(np.divide(under_null, observed, out=np.ones(len(observed)), where=is_lowered))
    shortfall = np.maximum(under_null - observed, 0)
    cells = cells._replace(
        covariance=cells.covariance * np.outer(factors, factors) + np.diag(shortfall),
        df=np.where(is_proportion | (shortfall > 0), MOST_DEGREES, cells.df),
    )
    R = np.kron(np.diff(np.eye(len(fractions)), axis=0), np.eye(len(columns)))
    return quiet_test(f"{subject} the same in every fraction", R, np.zeros(1), cells)


def _variance(means: FractionMeans, j: int) -> Array:
    """Return the weighted variance of line j, among the rows of the grid that have a value."""
    line, partition = means.model.lines[j], means.partition
    weights = partition.sample.weights * partition.membership[partition.segment, -1]
    if line.is_missing is not None:
        weights = weights * ~line.is_missing
    squares = np.square(line.values() - means.estimate[-1, j])
    return weights @ squares / (weights.sum() or np.nan)
