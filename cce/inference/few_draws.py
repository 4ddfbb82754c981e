"""Standard errors for very large tied samples, where all the draws would take many minutes.

So large a sample is seldom near a kink, and the sandwich holds wherever it is not. A few draws are
enough to show where it is. Each standard error is the larger of the two.
"""

from functools import partial

import numpy as np

from cce.core.arrays import Array
from cce.inference.draws.bootstrap import Bootstrap
from cce.inference.fitted_grid import FittedGrid
from cce.inference.intervals.percentiles import one_sided_variance
from cce.inference.sandwich.covariance import Analytic, Covariance
from cce.quantiles.integrals import COEFFICIENTS, with_total
from cce.samples.sample import Sample

# From this many distinct rows, one draw in so many is made, but no fewer than the last number.
LEAST_DISTINCT_ROWS, _THINNING, _LEAST_DRAWS = 250_000, 8, 25


def is_very_large(sample: Sample) -> bool:
    """Whether it has so many distinct rows."""
    from cce.simplex.merging import merge_rows  # it loads numba, which one sample does not need

    if len(sample.y) < LEAST_DISTINCT_ROWS:
        return False
    return len(merge_rows(sample.X, sample.y, sample.weights)[1]) >= LEAST_DISTINCT_ROWS


def beside(sandwich: Analytic, bootstrap: Bootstrap) -> Analytic:
    """The sandwich, widened where a few of these draws show that it must be."""
    few = bootstrap.first(min(max(bootstrap.count // _THINNING, _LEAST_DRAWS), bootstrap.count))
    return Analytic(
        f"the larger of the sandwich's and that of {few.count:,} bootstrap draws (seed {few.seed})",
        "sandwich and bootstrap",
        partial(_Larger, sandwich, few),
        holds_on_ties=True,
    )


class _Larger(Covariance):
    """The sandwich, plus the draws' mean square, scaled in each cell to what the sandwich lacks.

    A kink cuts the draws short on one side, so the wider side says how much that is.
    """

    def __init__(self, sandwich: Analytic, few: Bootstrap, fitted: FittedGrid) -> None:
        super().__init__(fitted)
        self._sandwich = sandwich.covariance(fitted)
        draws = few.of_curves(fitted.edges, COEFFICIENTS)
        self.notes = draws.failure_notes()
        shifts = draws.parts.net - fitted.components(COEFFICIENTS).net
        shifts *= draws.scatter.inflation**0.5
        wider = np.maximum(one_sided_variance(shifts), one_sided_variance(-shifts))
        lack = np.maximum(wider - self._sandwich.variances(np.eye(shifts.shape[-1]))[:-1], 0)
        squares = np.square(shifts).sum(axis=0)
        self._added = shifts * np.sqrt(lack / np.where(squares > 0, squares, 1.0))

    def variances(self, contrasts: Array) -> Array:
        result = self._sandwich.variances(contrasts)
        for added in with_total(self._added):
            result += np.square(added @ contrasts.T)
        return result

    def joint(self, contrasts: Array) -> Array:
        added = (self._added @ contrasts.T).reshape(len(self._added), -1)
        return self._sandwich.joint(contrasts) + added.T @ added
