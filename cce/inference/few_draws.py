"""Standard errors for very large tied samples, where all the draws would take many minutes.

On tied outcomes the fitted plane can stick to one value. The estimate then has a *kink*: it is not
smooth in the data, and the sandwich fails. So large a sample is seldom near a kink, and the
sandwich holds wherever it is not. A few bootstrap draws are enough to show where it is. Each
standard error is the larger of the sandwich's and the draws'.

There are K fractions and q terms. A *cell* is one fraction of one term.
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

# A sample with at least this many distinct rows is very large.
LEAST_DISTINCT_ROWS = 250_000
# The number of draws that the user asked for is divided by this.
_THINNING = 8
# Thinning leaves no fewer draws than this.
_LEAST_DRAWS = 25


def is_very_large(sample: Sample) -> bool:
    """Return whether the sample has at least ``LEAST_DISTINCT_ROWS`` distinct rows."""
    # This import loads numba, which the analysis of one sample does not need.
    from cce.simplex.merging import merge_rows

    if len(sample.y) < LEAST_DISTINCT_ROWS:
        return False
    return len(merge_rows(sample.X, sample.y, sample.weights)[1]) >= LEAST_DISTINCT_ROWS


def beside(sandwich: Analytic, bootstrap: Bootstrap) -> Analytic:
    """Return the sandwich, widened where a few of the bootstrap's draws show that it must be."""
    few = bootstrap.first(min(max(bootstrap.count // _THINNING, _LEAST_DRAWS), bootstrap.count))
    return Analytic(
        f"the larger of the sandwich's and that of {few.count:,} bootstrap draws (seed {few.seed})",
        "sandwich and bootstrap",
        partial(_WidenedSandwich, sandwich, few),
        holds_on_ties=True,
    )


class _WidenedSandwich(Covariance):
    """The sandwich, plus the draws' mean square, scaled in each cell to what the sandwich lacks.

    A kink cuts the draws short on one side, so their wider side says how much variance is lacking.
    The added covariance is the cross-product of the (draws, K, q) array ``_added_root``.
    """

    def __init__(self, sandwich: Analytic, few: Bootstrap, fitted: FittedGrid) -> None:
        super().__init__(fitted)
        self._sandwich = sandwich.covariance(fitted)
        draws = few.of_curves(fitted.edges, COEFFICIENTS)
        self.notes = draws.failure_notes()
        shifts = draws.parts.net - fitted.components(COEFFICIENTS).net
        shifts *= draws.scatter.inflation**0.5
        wider_variance = np.maximum(one_sided_variance(shifts), one_sided_variance(-shifts))
        lacking_variance = np.maximum(
            wider_variance - self._sandwich.variances(np.eye(shifts.shape[-1]))[:-1], 0
        )
        squares = np.square(shifts).sum(axis=0)
        self._added_root = shifts * np.sqrt(lacking_variance / np.where(squares > 0, squares, 1.0))

    def variances(self, contrasts: Array) -> Array:
        """Return the (K + 1, m) variances of m contrasts: the sandwich's, plus the draws' part."""
        variances = self._sandwich.variances(contrasts)
        for added in with_total(self._added_root):
            variances += np.square(added @ contrasts.T)
        return variances

    def joint(self, contrasts: Array) -> Array:
        """Return the (K m, K m) covariance of m contrasts: the sandwich, plus the draws' part."""
        added = (self._added_root @ contrasts.T).reshape(len(self._added_root), -1)
        return self._sandwich.joint(contrasts) + added.T @ added
