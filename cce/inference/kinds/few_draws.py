"""Standard errors for very large tied samples, where all the draws would take many minutes.

So large a sample is seldom near a kink, and the sandwich holds wherever it is not. A few draws are
enough to show where it is. Each standard error is the larger of the two.
"""

from functools import partial

import numpy as np

from cce.core.arrays import Array, blocks
from cce.core.fitted_grid import FittedGrid
from cce.core.integrals import COEFFICIENTS, components, with_total
from cce.core.sample import Sample
from cce.inference.draws.bootstrap import Bootstrap
from cce.inference.kinds.uncertainty import Formula
from cce.inference.sandwich.covariance import Covariance
from cce.simplex.merging import merge_rows

# From this many distinct rows, one draw in so many is made, but no fewer than the last number.
LEAST_DISTINCT_ROWS, _THINNING, _LEAST_DRAWS = 250_000, 8, 25


def is_very_large(sample: Sample) -> bool:
    """Whether it has so many distinct rows."""
    if len(sample.y) < LEAST_DISTINCT_ROWS:
        return False
    return len(merge_rows(sample.X, sample.y, sample.weights)[1]) >= LEAST_DISTINCT_ROWS


def beside(sandwich: Formula, bootstrap: Bootstrap) -> Formula:
    """The sandwich, widened where a few of these draws show that it must be."""
    few = bootstrap.first(min(max(bootstrap.count // _THINNING, _LEAST_DRAWS), bootstrap.count))
    return Formula(
        f"the larger of the sandwich's and that of {few.count:,} bootstrap draws (seed {few.seed})",
        "sandwich and bootstrap",
        partial(_Larger, sandwich, few),
        holds_on_ties=True,
    )


class _Larger(Covariance):
    def __init__(self, sandwich: Formula, few: Bootstrap, fitted: FittedGrid) -> None:
        super().__init__(fitted)
        self._sandwich = sandwich.covariance(fitted)
        draws = few.of_curves(fitted.edges, COEFFICIENTS)
        self.failures = draws.failure_notes()
        shifts = draws.parts.net - components(fitted.process, fitted.edges)
        self._shifts = with_total(shifts) * draws.inflation**0.5

    def variances(self, contrasts: Array) -> Array:
        """A kink cuts the draws short on one side, so the wider side stands for both."""
        result = self._sandwich.variances(contrasts)
        for block in blocks(0, len(contrasts), self._shifts[..., 0].size):
            shifts = self._shifts @ contrasts[block].T
            for side in (np.maximum(shifts, 0), np.minimum(shifts, 0)):
                result[:, block] = np.maximum(result[:, block], 2 * np.square(side).mean(axis=0))
        return result

    def joint(self, contrasts: Array) -> Array:
        matrix = self._sandwich.joint(contrasts)
        np.fill_diagonal(matrix, self.variances(contrasts)[:-1].ravel())
        return matrix
