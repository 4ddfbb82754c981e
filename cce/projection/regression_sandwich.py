"""The sandwich of the projection's second stage, and the allowances that its first stage needs.

The sandwich takes the first stage as known. An *allowance* is added to it where that is too
hopeful. There are K fractions and q terms. A fraction's *component* is its coefficients times its
width. A *score* is the total influence of a PSU: a cluster, or else a row.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from cce.core.arrays import Array, sum_over_rows
from cce.inference.fitted_grid import FittedGrid
from cce.inference.sandwich.covariance import Blocks, Covariance
from cce.projection.second_stage.least_squares import SecondStage
from cce.runtime.work import in_batches
from cce.samples.sampling import Estimated


class RegressionSandwich(Covariance):
    """The sandwich covariance of the components, from a second stage's scores.

    A component's influences are those of the coefficients, times the fraction's width.
    """

    def __init__(
        self, fitted: FittedGrid, regression: SecondStage, scores: Sequence[Array] = ()
    ) -> None:
        """Estimate the covariance of each outcome's coefficients.

        ``scores`` holds the regression's scores, if they are already known.
        """
        super().__init__(fitted)
        self._regression, self._scores = regression, scores
        sampling = fitted.sample.sampling
        if sampling.is_by_row_alone and regression.shares_directions:
            covariances: Iterable[Estimated] = map(Estimated, self._covariances_in_one_pass())
        else:
            covariances = in_batches(sampling.estimated, self._scores_by_outcome())
        self._blocks = Blocks(covariances, fitted.sample.coordinates)
        self.notes = self._blocks.notes

    def variances(self, contrasts: Array) -> Array:
        """Return the (K + 1, m) variances of m contrasts' integrals: by fraction, then in all."""
        return self._blocks.variances(contrasts) * self.fitted.widths**2

    def joint(self, contrasts: Array) -> Array:
        """Return the (K m, K m) covariance of m contrasts' integrals, by fraction then contrast."""
        sample = self.fitted.sample
        rows = sample.coordinates.rows(contrasts).T
        by_fraction = zip(self.fitted.widths[:-1], self._scores_by_outcome(), strict=False)
        scores = np.hstack(
            [fraction_scores @ (width * rows) for width, fraction_scores in by_fraction]
        )
        # A single fraction is a plain regression. As in the usual tools, its two-way clustered
        # covariance is then clipped only if it is not positive definite.
        if len(self.fitted.edges) == 2:
            return sample.sampling.cross_product(scores)
        return sample.sampling.estimated(scores).matrix

    def _scores_by_outcome(self) -> Iterable[Array]:
        """Return each pseudo-outcome's scores by sampling unit: the stored ones, or new ones."""
        return self._scores or self._regression.scores(self.fitted.sample.sampling)

    def _covariances_in_one_pass(self) -> Array:
        """Return the (K + 1, q, q) covariances for independent rows, without storing any scores."""
        sampling = self.fitted.sample.sampling
        n, q = self.fitted.sample.X.shape
        factors = np.square(sampling.score_factors)

        def upper_triangles(rows: slice) -> Array:
            Z = self._regression.directions(rows).T
            squares = np.square(self._regression.residuals(rows)) * factors[rows]
            return np.hstack([squares @ (Z[j:] * Z[j]).T for j in range(q)])

        covariances = np.empty((len(self.fitted.edges), q, q))
        i, j = np.triu_indices(q)
        covariances[:, i, j] = covariances[:, j, i] = sum_over_rows(upper_triangles, n, min(q, 16))
        return covariances * sampling.correction


class PointMassAllowance(RegressionSandwich):
    """The allowance for noise in the first stage near a point mass.

    There the score is not orthogonal to the first stage, whose noise then matters. The
    pseudo-outcomes change between quantiles at levels below and above each edge. A share of that
    change is regressed on the terms, and the allowance is that regression's sandwich. The change
    adds up to zero over the whole distribution.
    """

    name, is_in_average = "a point mass", True


class BiasAllowance:
    """The allowance for the bias that estimated unit effects leave.

    They attenuate the slopes, and SIMEX corrects that only to first order. So the square of its
    correction is added to the variance. The correction adds up to zero over the whole distribution.
    """

    name, is_in_average = "estimated fixed effects", True

    def __init__(self, correction: Array) -> None:
        self._correction = correction  # (K + 1, q) of the components and the whole

    def variances(self, contrasts: Array) -> Array:
        """Return the (K + 1, m) variances of m contrasts: in each fraction, then in their sum."""
        return np.square(self._correction @ contrasts.T)

    def joint(self, contrasts: Array) -> Array:
        """Return the (K m, K m) covariance of m contrasts, by fraction and then by contrast."""
        return np.outer(*[self._correction[:-1] @ contrasts.T] * 2)
